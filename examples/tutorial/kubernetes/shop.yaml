# The sample API and its route. Its program comes from the ConfigMap `api`.
apiVersion: apps/v1
kind: Deployment
metadata: {name: api, namespace: shop}
spec:
  selector:
    matchLabels: {app: api}
  template:
    metadata:
      labels: {app: api}
    spec:
      containers:
        - name: api
          image: python:3.13-alpine
          command: [python3, /app/upstream.py, "3000", 0.0.0.0]
          volumeMounts:
            - {name: api, mountPath: /app}
      volumes:
        - name: api
          configMap: {name: api}
---
apiVersion: v1
kind: Service
metadata: {name: api, namespace: shop}
spec:
  selector: {app: api}
  ports: [{port: 3000}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: api, namespace: shop}
spec:
  parentRefs: [{name: eg, namespace: default}]
  hostnames: [localhost]
  rules:
    - backendRefs: [{name: api, port: 3000}]
---
# Only the gateway's pods may call the API, so that nobody goes around the check.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: api, namespace: shop}
spec:
  podSelector:
    matchLabels: {app: api}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}
