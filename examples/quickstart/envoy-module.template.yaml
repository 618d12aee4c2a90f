# Envoy for `run --module`, which fills in the ports. For production, start from deploy/envoy/module.yaml.
static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: $ENVOY_PORT}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: quickstart
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: shop
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: upstream}
                http_filters:
                  - name: doorward
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.dynamic_modules.v3.DynamicModuleFilter
                      dynamic_module_config: {name: doorward_envoy, do_not_close: true}
                      filter_name: doorward
                      filter_config:
                        "@type": type.googleapis.com/google.protobuf.Struct
                        value: {config: [doorward.yaml], admin: "127.0.0.1:$ADMIN_PORT"}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: upstream
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: $UPSTREAM_PORT}}}
