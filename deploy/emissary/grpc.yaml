# Emissary asks over gRPC. Apply this or http.yaml, not both.
apiVersion: getambassador.io/v3alpha1
kind: AuthService
metadata:
  name: doorward
  namespace: doorward
spec:
  auth_service: doorward.doorward:9191
  proto: grpc
  # The default, v2, is an error that makes Emissary answer 500 to everything.
  protocol_version: v3
  timeout_ms: 5000
  failure_mode_allow: false
  status_on_error: {code: 503}
  # Envoy's default of 1024 would fail checks that Doorward's `limits` still have room for.
  circuit_breakers:
    - {max_requests: 20000, max_pending_requests: 20000}
  # One byte shows that there is a body, which could otherwise slip past a rule or an approver.
  # Raise it to the policy's largest `body.max_bytes`.
  include_body: {max_bytes: 1, allow_partial: true}
