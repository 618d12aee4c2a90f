# Envoy with the time and the bodies that approvals need, for policies/approvals-egress and
# policies/approvals-mcp.
#
#   127.0.0.1:8080  agents         127.0.0.1:3000  your MCP server
#   127.0.0.1:9191  Doorward's `listen.grpc`
#
# Agents reach Slack as http://slack.com with this listener as their proxy, and Envoy adds the TLS.
# They must have no other way out.
static_resources:
  listeners:
    - name: agents
      address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      # Keep this above the largest `max_request_bytes`, or Envoy itself answers a longer body with 413.
      per_connection_buffer_limit_bytes: 2097152
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: agents
                use_remote_address: true
                # A held request is idle, so this must outlast the check's timeout.
                stream_idle_timeout: 300s
                # No `upgrade_configs`: what an agent sent over a WebSocket would pass every gate unseen.
                route_config:
                  virtual_hosts:
                    - name: slack
                      domains: [slack.com]
                      routes:
                        # The route's timeout starts only when the request is let go.
                        - match: {prefix: /}
                          route: {cluster: slack, timeout: 30s}
                    - name: tools
                      domains: [tools.example.com]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: tools, timeout: 0s}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      grpc_service:
                        envoy_grpc: {cluster_name: doorward, authority: doorward}
                        # The longest `wait` of a gate that holds, and 10 s more.
                        timeout: 190s
                      with_request_body:
                        # The largest `body.max_bytes`. Doorward refuses a cut body itself.
                        max_request_bytes: 1048576
                        allow_partial_message: true
                        pack_as_bytes: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: doorward
      connect_timeout: 1s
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
      # Each held request counts here, and Envoy's default is 1024.
      circuit_breakers:
        thresholds:
          - {max_requests: 20000, max_pending_requests: 20000}

    - name: tools
      connect_timeout: 1s
      type: STATIC
      load_assignment:
        cluster_name: tools
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}

    - name: slack
      connect_timeout: 5s
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: slack
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: slack.com, port_value: 443}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: slack.com
          common_tls_context:
            validation_context:
              trusted_ca: {filename: /etc/ssl/certs/ca-certificates.crt}
              match_typed_subject_alt_names:
                - {san_type: DNS, matcher: {exact: slack.com}}
