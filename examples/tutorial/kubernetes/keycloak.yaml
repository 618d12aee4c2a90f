# Keycloak for the tutorial, in development mode. Its realm comes from the ConfigMap `realm`.
apiVersion: apps/v1
kind: Deployment
metadata: {name: keycloak, namespace: keycloak}
spec:
  selector:
    matchLabels: {app: keycloak}
  template:
    metadata:
      labels: {app: keycloak}
    spec:
      containers:
        - name: keycloak
          image: quay.io/keycloak/keycloak:26.7.3
          # The name by which you reach it, through a forwarded port, is the issuer of its tokens.
          args: [start-dev, --import-realm, --http-port=8180, "--hostname=http://127.0.0.1:8180"]
          readinessProbe:
            httpGet: {path: /realms/shop, port: 8180}
          volumeMounts:
            - {name: realm, mountPath: /opt/keycloak/data/import}
      volumes:
        - name: realm
          configMap: {name: realm}
---
apiVersion: v1
kind: Service
metadata: {name: keycloak, namespace: keycloak}
spec:
  selector: {app: keycloak}
  ports: [{port: 8180}]
