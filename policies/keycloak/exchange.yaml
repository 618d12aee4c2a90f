# An MCP server that calls the billing API, and so is given a token for that in place of the caller's.
# Load it together with policy.yaml. In the realm, make `shop-api` a confidential client, with:
#
#   Standard Token Exchange   on
#   An Audience mapper        for the client `billing`
#
# Put its secret in shop-api.secret.
version: 1

hosts:
  - name: tools
    domains: [tools.example.com]
    authenticate: [keycloak]
    # Not "DPoP": Keycloak does not exchange a token that is bound to another client's key.
    require: claims.typ == "Bearer"
    unmatched: deny
    routes:
      - path: /mcp
        token_exchange:
          url: https://keycloak.example.com/realms/shop/protocol/openid-connect/token
          client_id: shop-api
          client_secret_file: shop-api.secret
          audience: billing
        mcp:
          tools:
            list_invoices: {}
