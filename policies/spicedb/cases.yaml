cases:
  - name: a reader opens a document
    request: https://docs.example.com/documents/plan
    claims: &alice {iss: "https://idp.example.com", aud: docs, sub: alice}
    lookups: {access: {permissionship: PERMISSIONSHIP_HAS_PERMISSION}}
    expect: allow

  - name: a stranger does not
    request: https://docs.example.com/documents/plan
    claims: *alice
    lookups: {access: {permissionship: PERMISSIONSHIP_NO_PERMISSION}}
    expect: policy_denied

  - name: a conditional answer is no yes
    request: https://docs.example.com/documents/plan
    claims: *alice
    lookups: {access: {permissionship: PERMISSIONSHIP_CONDITIONAL_PERMISSION}}
    expect: policy_denied

  - name: an id that SpiceDB would not take is not put to it
    request: https://docs.example.com/documents/plan.txt
    claims: *alice
    expect: policy_denied
    status: 404

  - name: an outage refuses
    request: https://docs.example.com/documents/plan
    claims: *alice
    lookups: {access: error}
    expect: backend_unavailable
