version: 1
revocation_file: revoked
trusted_proxies: 10.0.0.0/8
data: {staff: {file: staff.txt}, teams: {file: teams.json}, plans: {file: plans.yaml}}
authenticators:
  shared:
    jwt: {issuer: a, audience: b, secret_file: secret, from: {header: authorization, cookie: tok, query: tok}}
  signed:
    jwt: {issuer: c, audience: b, jwks_file: jwks.json}
  keys:
    api_key: {keys_file: keys}
  staff:
    basic: {htpasswd_file: htpasswd}
hosts:
  - name: plain
    domains: plain
    authenticate: [shared, signed, keys, staff]
    login: {url: /public/login, return_parameter: rd}
    headers: {x-auth-user: claims.sub, x-team: claims.team}
    public: &public ["/public/*", /icon, "/{site}/logo"]
    routes:
      - &admin {path: /public/admin/*}
      - path: /optional/{id}
        authenticate: [shared, anonymous]
        headers: {x-auth-item: request.params.id}
      - {path: /form, methods: POST, authenticate: anonymous, body: {}, require: request.body.amount < 100}
      - path: /pay
        authenticate: anonymous
        body: {content_types: [application/x-www-form-urlencoded, multipart/form-data]}
        require: request.body.amount == "1"
      - {path: /mcp, methods: POST, authenticate: anonymous, mcp: {tools: {search: {}}, resources: {"file:///public/*": {}}}}
  - {name: slashes, domains: slashes, authenticate: shared, headers: {x-team: claims.team}, public: *public, routes: [*admin], allow_encoded_slashes: true, allow_encoded_backslashes: true}
  - {name: blind, domains: blind, authenticate: shared, headers: {x-team: claims.team}, public: *public, routes: [*admin], case_insensitive_paths: true}
  - name: names
    domains: names
    authenticate: shared
    allow_encoded_slashes: true
    allow_encoded_backslashes: true
    routes:
      - {path: /api/*}
      - {path: "/api/{id}"}
      - {path: "/api/{id}/admin/*", require: "false"}
      - {path: /api/admin/*, scopes: admin}
      - {path: /team, require: ["claims.sub in data.staff", "claims.team in data.teams", "claims.org in data.plans"]}
