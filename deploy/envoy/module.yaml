# Envoy in front of one service, with Doorward inside it. docs/envoy-module.md is the manual.
#
#   127.0.0.1:8080  clients        127.0.0.1:3000  your service
#   127.0.0.1:9192  Doorward's /readyz, /status and /metrics
#
# Start Envoy with ENVOY_DYNAMIC_MODULES_SEARCH_PATH set to the folder that holds libdoorward_envoy.so.
static_resources:
  listeners:
    - name: ingress
      address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # Envoy is the edge. Without this, or with `xff_num_trusted_hops`, add peer-filter.yaml.
                use_remote_address: true
                # A held request is idle, so this must outlast the longest `wait` of a gate.
                stream_idle_timeout: 300s
                upgrade_configs:
                  - upgrade_type: websocket
                # Doorward does not believe these here, but your service might.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: x-forwarded-host
                        - remove: x-forwarded-method
                        - remove: x-forwarded-uri
                route_config:
                  virtual_hosts:
                    - name: service
                      # If the policy has several hosts, list this service's domains. With `*`, a client
                      # can name a more lenient host and still reach this service.
                      domains: ["*"]
                      typed_per_filter_config:
                        envoy.filters.http.cors:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy
                          # The origins of your clients that run in a browser. Other origins are left to the policy.
                          allow_origin_string_match: [{exact: "https://app.example.com"}]
                          allow_methods: GET, POST, PUT, PATCH, DELETE
                          # A wildcard does not cover `authorization`.
                          allow_headers: "authorization, *"
                          expose_headers: www-authenticate, mcp-session-id, retry-after
                      routes:
                        - match: {prefix: /}
                          # Event streams, such as MCP's, stay open.
                          route: {cluster: service, timeout: 0s}
                http_filters:
                  # First, so that it answers preflights, and pages can read Doorward's refusals too.
                  - name: envoy.filters.http.cors
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
                  - name: doorward
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.dynamic_modules.v3.DynamicModuleFilter
                      dynamic_module_config: {name: doorward_envoy, do_not_close: true}
                      filter_name: doorward
                      filter_config:
                        "@type": type.googleapis.com/google.protobuf.Struct
                        value:
                          config: [/etc/doorward/policy]
                          admin: 127.0.0.1:9192
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: service
      connect_timeout: 5s
      type: STATIC
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}
