cases:
  - name: any plan reaches the API, and the upstream is told which
    request: https://api.example.com/orders
    headers: {x-auth-plan: enterprise}
    claims: &member {iss: "https://idp.example.com", aud: saas, sub: alice, org: acme}
    lookups: {account: {plan: free, suspended: false}}
    expect: allow
    upstream_headers: {x-auth-plan: free}

  - name: the free plan has no exports
    request: https://api.example.com/exports/orders
    claims: *member
    lookups: {account: {plan: free, suspended: false}}
    expect: policy_denied
    status: 402

  - name: the team plan has
    request: https://api.example.com/exports/orders
    claims: *member
    lookups: {account: {plan: team, suspended: false}}
    expect: allow

  - name: the audit log needs the plan as well as its scope
    request: https://api.example.com/exports/audit-log
    claims: {<<: *member, scope: "audit:read"}
    lookups: {account: {plan: free, suspended: false}}
    expect: policy_denied
    status: 402

  - name: a suspended account reaches nothing
    request: https://api.example.com/orders
    claims: *member
    lookups: {account: {plan: team, suspended: true}}
    expect: policy_denied
    status: 402

  - name: an organization that billing does not know is refused
    request: https://api.example.com/orders
    claims: *member
    lookups: {account: null}
    expect: policy_denied
    status: 403

  - name: a token without an organization is refused before billing is asked
    request: https://api.example.com/orders
    claims: {iss: "https://idp.example.com", aud: saas, sub: alice}
    expect: policy_denied

  - name: an outage of billing is not taken for a plan
    request: https://api.example.com/orders
    claims: *member
    lookups: {account: error}
    expect: backend_unavailable
