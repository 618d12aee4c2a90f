# Envoy on 127.0.0.1:8080 in front of an MCP server on 127.0.0.1:8000, with Doorward as its external processor.
# It needs Envoy 1.34. docs/mcp.md says what happens when a setting of the filter is changed.
static_resources:
  listeners:
    - name: mcp
      address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      # Above the route's max_bytes, so that the 413 is Doorward's JSON-RPC error.
      per_connection_buffer_limit_bytes: 2097152
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: mcp
                # Without this, or with `xff_num_trusted_hops`, add peer-filter.yaml to keep the client's address known.
                use_remote_address: true
                # Without it Envoy answers a WebSocket's handshake with 403. Doorward refuses one on an MCP route.
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  virtual_hosts:
                    - name: mcp
                      # If the policy has several hosts, list this service's domains. With `*`, a client
                      # can name a more lenient host and still reach this service.
                      domains: ["*"]
                      typed_per_filter_config:
                        envoy.filters.http.cors:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy
                          # The origins of your clients that run in a browser.
                          allow_origin_string_match: [{exact: "https://app.example.com"}]
                          allow_methods: GET, POST, DELETE
                          # A wildcard does not cover `authorization`.
                          allow_headers: "authorization, *"
                          expose_headers: www-authenticate, mcp-session-id, retry-after
                      routes:
                        - match: {prefix: /}
                          # Event streams stay open.
                          route: {cluster: upstream, timeout: 0s}
                http_filters:
                  # First, so that it answers preflights, and pages can read Doorward's refusals too.
                  - name: envoy.filters.http.cors
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc: {cluster_name: doorward, authority: doorward}
                        initial_metadata:
                          # Tells Doorward the message_timeout, so that it answers first.
                          - {key: doorward.timeout, value: 60s}
                          # Set by peer-filter.yaml, and ignored without it.
                          - {key: doorward.peer, value: "%FILTER_STATE(doorward.peer:PLAIN)%"}
                      message_timeout: 60s
                      failure_mode_allow: false
                      allow_mode_override: true
                      processing_mode:
                        request_header_mode: SEND
                        request_body_mode: BUFFERED
                        request_trailer_mode: SEND
                        # Doorward asks for the replies that it must change.
                        response_header_mode: SKIP
                      request_attributes:
                        - source.address
                        - connection.uri_san_peer_certificate
                        - connection.dns_san_peer_certificate
                        - connection.subject_peer_certificate
                      metadata_options:
                        receiving_namespaces: {untyped: [doorward]}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: upstream
      connect_timeout: 5s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8000}
    - name: doorward
      connect_timeout: 5s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
      load_assignment:
        cluster_name: doorward
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9191}
      # Each open exchange counts here, and Envoy's default is 1024.
      circuit_breakers:
        thresholds:
          - {max_requests: 20000, max_pending_requests: 20000}
