# Runs Doorward inside the proxies of the Gateway `eg`, in place of security-policy.yaml. It needs Envoy Gateway 1.8,
# and a cluster that mounts images as volumes. docs/envoy-module.md has the steps.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: doorward
  namespace: default
spec:
  dynamicModules:
    - name: doorward
      source:
        type: Local
        local: {path: /opt/doorward/libdoorward_envoy.so}
      doNotClose: true
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        pod:
          volumes:
            # The `module` stage of deploy/Dockerfile.
            - name: doorward-module
              image: {reference: "doorward-envoy:0.2.0"}
            # In the namespace of the proxy pods, which is envoy-gateway-system by default.
            - name: doorward-policy
              configMap: {name: doorward-policy}
        container:
          volumeMounts:
            - {name: doorward-module, mountPath: /opt/doorward, readOnly: true}
            - {name: doorward-policy, mountPath: /etc/doorward/policy, readOnly: true}
---
# An EnvoyExtensionPolicy on one of the Gateway's routes takes the place of this one there, unless it has `mergeType`
# and no `dynamicModule` of its own.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: doorward
  namespace: default
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  dynamicModule:
    - name: doorward
      filterName: doorward
      config:
        config: [/etc/doorward/policy]
        admin: 0.0.0.0:9192
