# The API team's rules. `keycloak` is an authenticator of the platform's policy.
apiVersion: doorward.io/v1alpha1
kind: AccessPolicy
metadata:
  name: api
  namespace: shop
spec:
  hosts:
    - name: api
      domains: [localhost]
      authenticate: [keycloak]
      public: [/health]
      headers:
        x-auth-user: claims.sub
        x-auth-name: claims.preferred_username
      unmatched: deny
      routes:
        - name: read-order
          path: /orders/{id}
          methods: [GET]
        - name: delete-order
          path: /orders/{id}
          methods: [DELETE]
          require: '"manager" in claims.realm_access.roles'
