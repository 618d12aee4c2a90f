# Guards the Service `shop` in ambient mode. It must use the waypoint named `waypoint` in its namespace:
#   istioctl waypoint apply --namespace shop --enroll-namespace
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: doorward
  namespace: shop
spec:
  targetRefs:
    - {group: "", kind: Service, name: shop}
  action: CUSTOM
  # `doorward-with-body` for a policy with `body`, `mcp` or `approve`.
  provider: {name: doorward}
  # Every port. Give a Service that also has TCP ports `notPorts`, as in gateway-api.yaml.
  rules:
    - {}
---
# Only a waypoint can ask Doorward. So ztunnel must refuse whatever does not come through it: a call to a pod's
# own address, from an ingress gateway or from outside the mesh, and every call while there is no waypoint.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: only-from-waypoint
  namespace: shop
spec:
  # The same labels as the Service's selector.
  selector:
    matchLabels: {app: shop}
  action: ALLOW
  rules:
    - from:
        - source: {principals: [cluster.local/ns/shop/sa/waypoint]}
