# A team's policy, its hook and their Secret. platform.yaml is the platform's side.
apiVersion: doorward.io/v1alpha1
kind: AccessPolicy
metadata: {name: shop, namespace: team-a}
spec:
  backends:
    orders:
      url: https://policy.team-a.svc/check
      bearer_token_file: shop-policy/token
  hosts:
    - name: shop
      domains: [shop.a.example.com]
      authenticate: [corp]
      routes:
        - path: /orders/*
          check: orders
        - path: /mcp
          mcp:
            tools: {search: {}}
            webhooks: [audit]
---
apiVersion: doorward.io/v1alpha1
kind: MCPWebhookConfig
metadata: {name: audit, namespace: team-a}
spec:
  validating:
    - name: audit
      url: https://audit.team-a.svc/validate
      hmacSecretRef: {name: shop-policy, key: hmac}
---
apiVersion: v1
kind: Secret
metadata:
  name: shop-policy
  namespace: team-a
  labels: {doorward.io/readable: "true"}
stringData: {token: replace-me, hmac: replace-me-too}
