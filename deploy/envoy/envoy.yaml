# Envoy in front of one service, asking Doorward over gRPC.
#
#   127.0.0.1:8080  clients        127.0.0.1:3000  your service
#   127.0.0.1:9191  Doorward's `listen.grpc`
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
                # Envoy's default `timeout` of 15 s would cut downloads and streams. Idle ones still end after 5 minutes.
                route_config:
                  virtual_hosts:
                    - name: service
                      # If the policy has several hosts, list this service's domains. With `*`, a client
                      # can name a more lenient host and still reach this service.
                      domains: ["*"]
                      routes:
                        # One like this for each route whose policy has `body`, with its `max_bytes`.
                        # A provider's back-channel logout needs it too.
                        # Buffering anywhere else would stall streams and uploads.
                        - match:
                            safe_regex: {regex: "/orders/[^/]+/refund|/oauth2/backchannel_logout"}
                          route: {cluster: service, timeout: 0s}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                with_request_body:
                                  max_request_bytes: 65536
                                  # Doorward refuses a cut body itself, with its own log line.
                                  allow_partial_message: true
                        # These methods rarely have a body, and Envoy gives no sign of a chunked one. The filter's
                        # one byte shows it, so that it cannot slip past a rule or an approver.
                        - match:
                            prefix: /
                            headers:
                              - name: ":method"
                                string_match:
                                  safe_regex: {regex: "GET|HEAD|DELETE|OPTIONS"}
                          route: {cluster: service, timeout: 0s}
                        - match: {prefix: /}
                          route: {cluster: service, timeout: 0s}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings: {disable_request_body_buffering: true}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Envoy ignores `pack_as_bytes` on a route. Without it, a byte that is not UTF-8 is judged as `!`.
                      with_request_body: {max_request_bytes: 1, allow_partial_message: true, pack_as_bytes: true}
                      grpc_service:
                        envoy_grpc:
                          cluster_name: doorward
                          # Without it Envoy sends the cluster's name, which need not be a valid authority.
                          authority: doorward
                        # Longer than your slowest backend's `timeout`. Envoy's default is 200 ms.
                        timeout: 5s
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
                    socket_address: {address: 127.0.0.1, port_value: 9191}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
      # A stopping replica fails these during `shutdown.grace`, and leaves the rotation before it closes.
      health_checks:
        - grpc_health_check: {authority: doorward}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 2s
          unhealthy_threshold: 2
          healthy_threshold: 1
      # Envoy's default of 1024 would fail checks that Doorward's `limits` still have room for.
      circuit_breakers:
        thresholds:
          - {max_requests: 20000, max_pending_requests: 20000}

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
