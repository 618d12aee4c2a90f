# Puts every request of the Gateway `eg` to Doorward. The policy stands in the Gateway's namespace.
# A SecurityPolicy on one of the Gateway's routes takes the place of this one there, unless it has `mergeType`.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: doorward
  namespace: default
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  extAuth:
    # No `headersToExtAuth`: Doorward has to see a client's identity headers to remove them.
    grpc:
      backendRefs:
        - {name: doorward, namespace: doorward, port: 9191}
      backendSettings:
        # The default of 1024 would fail checks that Doorward's `limits` still have room for.
        circuitBreaker: {maxParallelRequests: 20000, maxPendingRequests: 20000}
    # Needs Envoy Gateway 1.6.
    timeout: 5s
    failOpen: false
    # Needs 1.8.
    statusOnError: 503
    # A policy with `body`, `mcp` or `approve` needs this line, or a chunked body on a GET or DELETE passes unseen.
    # It is off because it refuses every longer body, on every route.
    # bodyToExtAuth: {maxRequestBytes: 65536}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: security-policies
  namespace: doorward
spec:
  from:
    - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: default}
  to:
    - {group: "", kind: Service, name: doorward}
