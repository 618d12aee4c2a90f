# One service for many tenants. The token names the caller's tenant, and the domain or the path must agree.
version: 1

authenticators:
  corp:
    jwt:
      issuer: https://idp.example.com
      audience: saas

backends:
  # Says whether a tenant's plan includes a feature.
  plans:
    url: https://billing.example.com/check
    send: {path: route, source_ip: false}
    cache: {allow_ttl: 60s, deny_ttl: 5s}

hosts:
  - name: app
    domains: ["*.app.example.com"]
    authenticate: [corp]
    require: request.host == claims.tenant + ".app.example.com"
    # A header that is set here can never come from a client.
    headers: &identity
      x-auth-user: identity.subject
      x-tenant: claims.tenant
    routes:
      - name: settings
        path: /settings/*
        require: '"owner" in claims.roles'

  - name: api
    domains: [api.example.com]
    authenticate: [corp]
    unmatched: deny
    headers: *identity
    rate_limit: {limit: 6000, per: 1m, key: claims.tenant}
    routes:
      - name: data
        path: /tenants/{tenant}/*
        require: request.params.tenant == claims.tenant
      - name: exports
        path: /tenants/{tenant}/exports/*
        inherit: true
        check: [plans]
