# Doorward as the external processor of the Gateway `eg`, so that it can also patch MCP calls and filter tool lists.
# Use it in place of security-policy.yaml. It needs Envoy Gateway 1.9. The policies stand in the Gateway's namespace.
#
# An EnvoyExtensionPolicy on one of the Gateway's routes takes the place of this one there, unless it has `mergeType`
# and no `extProc` of its own.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: doorward
  namespace: default
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  extProc:
    - backendRefs:
        - {name: doorward, namespace: doorward, port: 9191}
      backendSettings:
        # Each open exchange counts here, and the default is 1024.
        circuitBreaker: {maxParallelRequests: 20000, maxPendingRequests: 20000}
      # Longer than your slowest backend's `timeout`, and than the `wait` of any gate that holds.
      messageTimeout: 60s
      failOpen: false
      statusOnError: 503
      processingMode:
        allowModeOverride: true
        # No `response`: Doorward asks for the replies that it must change.
        request:
          body: Buffered
          attributes:
            - source.address
            - connection.uri_san_peer_certificate
            - connection.dns_san_peer_certificate
            - connection.subject_peer_certificate
      metadata:
        writableNamespaces: [doorward]
---
# A Gateway takes one such policy: if yours has one, add this setting to it.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: doorward
  namespace: default
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  # Above the route's max_bytes. With the default, Envoy answers a body of over 32 KiB with 413.
  connection: {bufferLimit: 2Mi}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: extension-policies
  namespace: doorward
spec:
  from:
    - {group: gateway.envoyproxy.io, kind: EnvoyExtensionPolicy, namespace: default}
  to:
    - {group: "", kind: Service, name: doorward}
