# Features by plan. A billing service knows each organization's plan, and the token names the organization.
version: 1

authenticators:
  corp:
    jwt:
      issuer: https://idp.example.com
      audience: saas

lookups:
  # Answers {"plan": "free" | "team" | "enterprise", "suspended": false}, or 404.
  account:
    url: https://billing.example.com/accounts/{org}
    params: {org: claims.org}
    # A change of plan takes up to 30 seconds to count, and a short outage of billing refuses nobody.
    cache: {ttl: 30s, stale_if_error: 5m}

hosts:
  - name: api
    domains: [api.example.com]
    authenticate: [corp]
    require:
      # First, so that a token without an organization is refused before billing is asked.
      - claims.org != ""
      - {rule: lookups.account != null, message: This organization has no account.}
      - {rule: lookups.account.suspended == false, status: 402, message: This account is suspended.}
    headers:
      x-auth-user: identity.subject
      x-auth-plan: lookups.account.plan
    routes:
      - name: exports
        path: /exports/*
        require:
          - rule: lookups.account.plan in ["team", "enterprise"]
            status: 402
            message: Exports need the Team plan.
      - name: audit log
        path: /exports/audit-log
        inherit: true
        scopes: [audit:read]
