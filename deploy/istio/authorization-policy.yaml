# Puts every request at an ingress gateway to Doorward. Public paths belong in Doorward's policy:
# a path left out here would keep the identity headers that its client sent.
#
# A selector that matches no pod is no error, and then everything passes. These are for the two usual labels.
# In Istio's root namespace they reach pods of every namespace.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: doorward
  namespace: istio-system
spec:
  # From `istioctl install`, or a Helm release named istio-ingressgateway.
  selector:
    matchLabels: {istio: ingressgateway}
  action: CUSTOM
  # `doorward-with-body`, here and below, for a policy with `body`, `mcp` or `approve`.
  provider: {name: doorward}
  rules:
    - to:
        # Add each port of the pod that carries TCP or passes TLS through, or its connections are cut.
        - operation: {notPorts: ["15012", "15017", "15443", "31400"]}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: doorward-ingress
  namespace: istio-system
spec:
  # From `helm install istio-ingress istio/gateway`.
  selector:
    matchLabels: {istio: ingress}
  action: CUSTOM
  provider: {name: doorward}
  rules:
    - to:
        - operation: {notPorts: ["15012", "15017", "15443", "31400"]}
