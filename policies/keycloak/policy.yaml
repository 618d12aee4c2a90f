# Keycloak access tokens, with realm roles, client roles and groups.
# sign-in.yaml adds browsers to it, and exchange.yaml an MCP server.
version: 1

authenticators:
  keycloak:
    jwt:
      issuer: https://keycloak.example.com/realms/shop
      # Give the calling client an Audience mapper for this. Do not accept `account`:
      # by default the tokens of every client in the realm carry it.
      audience: shop-api
      # A client that sends the token endpoint a DPoP proof gets a bound token.
      # With several replicas, add `dpop_store`.
      dpop: optional
      # Where the realm has another address inside the cluster:
      # jwks_url: https://keycloak.keycloak.svc:8443/realms/shop/protocol/openid-connect/certs

hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [keycloak]
    # The realm signs its ID tokens with the same keys.
    require: claims.typ in ["Bearer", "DPoP"]
    headers:
      x-auth-user: claims.sub
      x-auth-name: claims.preferred_username
      x-auth-roles: claims.realm_access.roles
    routes:
      - name: admin
        path: /admin/*
        require: '"admin" in claims.realm_access.roles'
      - name: edit-catalog
        path: /catalog/*
        methods: [POST, PUT, PATCH, DELETE]
        require: '"editor" in claims.resource_access["shop-api"].roles'
      # Needs a Group Membership mapper, which writes full paths.
      - name: reports
        path: /reports/*
        require: '"/staff/finance" in claims.groups'
