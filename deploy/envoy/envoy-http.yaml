# Envoy in front of one service, asking Doorward over plain HTTP. Prefer envoy.yaml where you can.
#
#   127.0.0.1:8080  clients        127.0.0.1:3000  your service
#   127.0.0.1:9193  Doorward's `listen.http`, with `path_prefix: /check`
#   127.0.0.1:9192  Doorward's `listen.admin`
static_resources:
  listeners:
    - name: ingress
      address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      # Keep this above the largest `max_request_bytes`, or Envoy itself answers a longer body with 413.
      per_connection_buffer_limit_bytes: 2097152
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # Envoy is the edge, so the client's address and scheme come from the connection.
                use_remote_address: true
                # Doorward does not believe these here, but your service might.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: x-forwarded-host
                        - remove: x-forwarded-method
                        - remove: x-forwarded-uri
                # Without it Envoy answers a WebSocket's handshake with 403. Doorward checks the handshake.
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  virtual_hosts:
                    - name: service
                      # If the policy has several hosts, list this service's domains. With `*`, a client
                      # can name a more lenient host and still reach this service.
                      domains: ["*"]
                      routes:
                        # One like this for each route whose policy has `body`, with its `max_bytes`.
                        # Buffering anywhere else would stall streams and uploads.
                        - match:
                            safe_regex: {regex: "/orders/[^/]+/refund"}
                          route: {cluster: service}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body:
                                  max_request_bytes: 65536
                                  # Doorward refuses a cut body itself, with its own log line.
                                  allow_partial_message: true
                        # These methods rarely have a body, and Envoy gives no sign of a chunked one. One byte
                        # shows it, so that it cannot slip past the route above by another spelling of the path.
                        - match:
                            prefix: /
                            headers:
                              - name: ":method"
                                string_match:
                                  safe_regex: {regex: "GET|HEAD|DELETE|OPTIONS"}
                          route: {cluster: service}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body: {max_request_bytes: 1, allow_partial_message: true}
                        - match: {prefix: /}
                          route: {cluster: service}
                # Envoy would take a 503 for a failed check, so Doorward sends a 403. This turns it back.
                local_reply_config:
                  mappers:
                    - filter:
                        extension_filter:
                          name: envoy.access_loggers.extension_filters.cel
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                            expression: response.headers['x-doorward-status'] == '503'
                      status_code: 503
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Doorward can have a forged header removed only if it is shown it.
                      allowed_headers:
                        patterns:
                          - safe_regex: {regex: ".*"}
                      http_service:
                        # The timeout is longer than your slowest backend's.
                        server_uri: {uri: "http://doorward", cluster: doorward, timeout: 5s}
                        path_prefix: /check
                        authorization_response:
                          # A header that the policy sets and Envoy does not copy keeps the client's value.
                          # So copy all but the response's own: names that start with conn, cont, date or set.
                          allowed_upstream_headers:
                            patterns:
                              - safe_regex:
                                  regex: "([^:cds]|c[^o]|co[^n]|con[^nt]|d[^a]|da[^t]|dat[^e]|s[^e]|se[^t]).*"
                          allowed_client_headers_on_success:
                            patterns:
                              - exact: set-cookie
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: doorward
      connect_timeout: 1s
      # For several replicas, list each, or use STRICT_DNS and a name that gives all their addresses.
      type: STATIC
      load_assignment:
        cluster_name: doorward
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9193}
                  health_check_config: {port_value: 9192}
      # A stopping replica fails these during `shutdown.grace`, and leaves the rotation before it closes.
      health_checks:
        - http_health_check: {path: /readyz}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 2s
          unhealthy_threshold: 2
          healthy_threshold: 1
      # Envoy's default of 1024 would fail checks that Doorward's `limits` still have room for.
      circuit_breakers:
        thresholds:
          - {max_connections: 4096, max_requests: 20000, max_pending_requests: 20000}

    - name: service
      connect_timeout: 1s
      type: STATIC
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}
