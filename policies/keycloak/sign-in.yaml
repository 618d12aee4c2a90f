# One Keycloak sign-in for the wiki and the console. In the realm, add the confidential client `portal`, with:
#
#   Valid redirect URI               https://auth.example.com/oauth2/callback
#   Valid post logout redirect URI   https://wiki.example.com/goodbye
#   Backchannel logout URL           https://auth.example.com/oauth2/backchannel_logout
#   Front channel logout             off
#
# Put its secret in portal.secret, and run `openssl rand -hex 32 > cookie.secret`.
# Have the gateway send the body of the backchannel path, as docs/sessions.md describes.
version: 1

authenticators:
  people:
    oidc:
      issuer: https://keycloak.example.com/realms/shop
      client_id: portal
      client_secret_file: portal.secret
      cookie_secret_files: [cookie.secret]
      cookie_domain: example.com
      redirect_url: https://auth.example.com/oauth2/callback
      default_return_url: https://wiki.example.com/
      after_sign_out_url: https://wiki.example.com/goodbye
      # Keycloak's default mappers put roles in the access token only.
      access_token_claims: [realm_access, resource_access]
      # Without this, sessions are kept in the cookie, and Keycloak cannot end them before their next refresh.
      session_store: redis://sessions:6379

hosts:
  - name: auth
    domains: [auth.example.com]
    authenticate: [people]
    unmatched: deny

  - name: wiki
    domains: [wiki.example.com]
    authenticate: [people]
    public: [/goodbye]
    headers: &identity
      x-auth-user: claims.sub
      x-auth-name: claims.preferred_username
      x-auth-roles: claims.realm_access.roles

  - name: console
    domains: [console.example.com]
    authenticate: [people]
    require: '"admin" in claims.realm_access.roles'
    headers: *identity
