# Replace `team-a` with your teams' namespaces, and the domains that each may claim.
version: 1

kubernetes:
  namespaces:
    team-a: {domains: ["*.a.example.com"]}
