# In place of authorization-policy.yaml, for a Gateway of the Gateway API. The policy stands in the Gateway's namespace:
# with any other namespace or name it applies to nothing, and everything passes.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: doorward
  namespace: istio-ingress
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: gateway}
  action: CUSTOM
  # `doorward-with-body` for a policy with `body`, `mcp` or `approve`.
  provider: {name: doorward}
  rules:
    - to:
        # Add the port of each listener that carries TCP or passes TLS through, or its connections are cut.
        - operation: {notPorts: ["15012", "15017", "15443", "31400"]}
