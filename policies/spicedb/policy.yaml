# Documents whose readers and owners SpiceDB knows. schema.zed is the schema that this policy asks about.
# SpiceDB needs --http-enabled. Put its preshared key in spicedb.token.
version: 1

authenticators:
  corp:
    jwt:
      issuer: https://idp.example.com
      audience: docs

lookups:
  access:
    url: https://spicedb.example.com:8443/v1/permissions/check
    bearer_token_file: spicedb.token
    body:
      # Without this, SpiceDB may answer from a snapshot that is a few seconds old.
      consistency: {fullyConsistent: true}
      resource: {objectType: '"document"', objectId: request.params.id}
      permission: 'request.method in ["GET", "HEAD"] ? "view" : "edit"'
      subject:
        object: {objectType: '"user"', objectId: identity.subject}

hosts:
  - name: docs
    domains: [docs.example.com]
    authenticate: [corp]
    unmatched: deny
    headers:
      x-auth-user: identity.subject
    routes:
      - name: document
        path: /documents/{id}/*
        require:
          # SpiceDB answers 400 to other ids, such as one with `@` or `.`, and that would be a 503 here.
          - rule: request.params.id.matches("^[A-Za-z0-9_=+|-]{1,256}$")
            status: 404
            message: There is no such document.
          - identity.subject.matches("^[A-Za-z0-9/_=+|-]{1,256}$")
          # A refusal is a 200 too. Only this value is a yes: a caveat that lacks its context gives another.
          - lookups.access.permissionship == "PERMISSIONSHIP_HAS_PERMISSION"
