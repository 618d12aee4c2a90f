# One route behind the Gateway API's own `ExternalAuth` filter, which is in the experimental channel.
# The gateway must support HTTPRouteExternalAuthGRPC. A rule without the filter is not checked.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: shop
  namespace: default
spec:
  parentRefs:
    - name: gateway
  hostnames: [shop.example.com]
  rules:
    - filters:
        # First, so that Doorward judges the request that the client sent.
        - type: ExternalAuth
          externalAuth:
            # Never HTTP: it hides a client's identity headers from Doorward, and loses the request's body.
            protocol: GRPC
            backendRef: {name: doorward, namespace: doorward, port: 9191}
            # No `allowedHeaders`: Doorward has to see a client's identity headers to remove them.
            grpc: {}
            # A policy with `body`, `mcp` or `approve` needs this line, or a chunked body on a GET or DELETE passes unseen.
            # It is off because a gateway may refuse every longer body. No `max_bytes` of the policy may be larger.
            # forwardBody: {maxSize: 65535}
      backendRefs:
        - {name: shop, port: 3000}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: http-routes
  namespace: doorward
spec:
  from:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: default}
  to:
    - {group: "", kind: Service, name: doorward}
