# For a load balancer that probes Emissary on its traffic port. Emissary's own Mappings for these paths are
# checked like any other, so the probes would be refused.
apiVersion: getambassador.io/v3alpha1
kind: Mapping
metadata:
  name: check-ready
  namespace: emissary
spec:
  hostname: "*"
  prefix: /ambassador/v0/check_ready
  # So that nothing else on the diagnostics port is opened.
  prefix_exact: true
  rewrite: ""
  precedence: 1
  bypass_auth: true
  service: 127.0.0.1:8877
---
apiVersion: getambassador.io/v3alpha1
kind: Mapping
metadata:
  name: check-alive
  namespace: emissary
spec:
  hostname: "*"
  prefix: /ambassador/v0/check_alive
  prefix_exact: true
  rewrite: ""
  precedence: 1
  bypass_auth: true
  service: 127.0.0.1:8877
