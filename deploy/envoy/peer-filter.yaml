# For mcp.yaml and module.yaml, if Envoy takes the client's address from a header. Put it first in the listener's `filters`.
# It keeps the connection's own address, which ext_proc sends as `doorward.peer` and the module reads.
- name: envoy.filters.network.set_filter_state
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.network.set_filter_state.v3.Config
    on_new_connection:
      - object_key: doorward.peer
        factory_key: envoy.string
        format_string:
          text_format_source: {inline_string: "%DOWNSTREAM_REMOTE_ADDRESS%"}
