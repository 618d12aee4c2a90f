# Emissary asks over plain HTTP. Prefer grpc.yaml, which needs none of these lists.
apiVersion: getambassador.io/v3alpha1
kind: AuthService
metadata:
  name: doorward
  namespace: doorward
spec:
  auth_service: doorward.doorward:9193
  proto: http
  timeout_ms: 5000
  failure_mode_allow: false
  status_on_error: {code: 503}
  # Envoy's default of 1024 would fail checks that Doorward's `limits` still have room for.
  circuit_breakers:
    - {max_connections: 4096, max_requests: 20000, max_pending_requests: 20000}
  # One byte shows that there is a body, which could otherwise slip past a rule or an approver.
  # Raise it to the policy's largest `body.max_bytes`.
  include_body: {max_bytes: 1, allow_partial: true}
  # Doorward sees these, `authorization`, `cookie` and a few more.
  # Add every header that your policy reads: to a rule, any other is absent.
  allowed_request_headers:
    - accept
    - access-control-request-method
    - content-encoding
    - content-type
    - mcp-method
    - mcp-name
    - mcp-protocol-version
    - origin
    - sec-fetch-mode
    - sec-fetch-site
    - sec-websocket-version
    - traceparent
    - tracestate
    - upgrade
    - x-api-key
    - x-http-method
    - x-http-method-override
    - x-method-override
    - x-request-id
  # Copied from Doorward's answer: to the upstream on an allow, to the client on a refusal.
  # Add every header that your policy sets.
  allowed_authorization_headers:
    - cache-control
    - content-security-policy
    - content-type
    - cookie
    - retry-after
    - x-content-type-options
    - x-auth-groups
    - x-auth-user
---
# Doorward cannot remove a header that it is not shown, and the lists above take no patterns.
# So this script, which runs before the check, drops every identity header that a client sends,
# and a method override in a spelling that is not listed.
# Emissary has one such Module: if yours exists, add these settings to it.
apiVersion: getambassador.io/v3alpha1
kind: Module
metadata:
  name: ambassador
  namespace: emissary
spec:
  config:
    defaults:
      httpmapping:
        # Emissary copies Doorward's `set-cookie`, a renewed session, into the request.
        # A Mapping with a list of its own must name it too.
        remove_request_headers: [set-cookie]
    lua_scripts: |
      function envoy_on_request(handle)
        local forged = {}
        for name in pairs(handle:headers()) do
          local plain = name:gsub("[_.]", "-")
          local hidden_override = plain ~= name and plain:find("^x%-.*method")
          -- gRPC-Web's x-user-agent is an ordinary header.
          local is_user = plain:find("^x%-user%-") and name ~= "x-user-agent"
          if plain:find("^x%-auth%-") or is_user or hidden_override then
            table.insert(forged, name)
          end
        end
        for _, name in ipairs(forged) do
          handle:headers():remove(name)
        end
      end
