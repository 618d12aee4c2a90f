version: 1
authenticators:
  corp:
    jwt: {issuer: https://idp.example.com, audience: api}
kubernetes:
  namespaces:
    team-a: {domains: ["*.a.example.com"]}
