# Doorward as the external processor of Istio's gateways, so that it can also patch MCP calls and filter tool lists.
# Use it in place of mesh-config.yaml and the AuthorizationPolicy. It needs Istio 1.26.
#
# It has no selector that could miss. In Istio's root namespace it applies to every gateway, egress ones too;
# in another namespace, to the gateways there.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: doorward
  namespace: istio-system
  annotations:
    # Keeps Doorward's cluster on gateways that are sent only the clusters which their routes name.
    envoyfilter.istio.io/referenced-services: doorward/doorward.doorward.svc.cluster.local
spec:
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        # Last, so that Istio's CORS filter answers preflights, and pages can read Doorward's refusals.
        operation: INSERT_BEFORE
        value:
          name: doorward
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
            grpc_service:
              envoy_grpc:
                cluster_name: outbound|9191||doorward.doorward.svc.cluster.local
                authority: doorward.doorward.svc.cluster.local
              initial_metadata:
                # Tells Doorward the message_timeout, so that it answers first.
                - {key: doorward.timeout, value: 60s}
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
    # Keeps the connection's own address. With `numTrustedProxies`, Envoy would give one from a header.
    - applyTo: NETWORK_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter: {name: envoy.filters.network.http_connection_manager}
      patch:
        operation: INSERT_BEFORE
        value:
          name: doorward.peer
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.set_filter_state.v3.Config
            on_new_connection:
              - object_key: doorward.peer
                factory_key: envoy.string
                format_string:
                  text_format_source: {inline_string: "%DOWNSTREAM_REMOTE_ADDRESS%"}
    # Above the route's max_bytes, so that the 413 is Doorward's JSON-RPC error.
    - applyTo: LISTENER
      match: {context: GATEWAY}
      patch:
        operation: MERGE
        value: {per_connection_buffer_limit_bytes: 2097152}
