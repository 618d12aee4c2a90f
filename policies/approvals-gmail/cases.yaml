cases:
  - name: an agent without a token is refused
    request: https://gmail.googleapis.com/gmail/v1/users/me/messages
    expect: missing_credentials

  - name: reading needs no approval
    request: https://gmail.googleapis.com/gmail/v1/users/me/messages?labelIds=INBOX&labelIds=UNREAD
    claims: &agent {sub: alice}
    expect: allow
    route: read

  - name: nor does a draft
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/drafts
    claims: *agent
    body: {message: &message {raw: VG86IGtpbUBleGFtcGxlLmNvbQ0KU3ViamVjdDogTHVuY2g_DQoNCkF0IG5vb24_Pz8NCg==}}
    expect: allow

  - name: an email waits
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/send?alt=json
    claims: *agent
    body: *message
    expect: approval_pending

  - name: an approved email goes on
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/send
    claims: *agent
    body: *message
    approval: approve
    expect: allow

  - name: an email that is not text is put to nobody
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/send
    claims: *agent
    body: {raw: _-8=}
    expect: policy_denied
    route: send

  - name: nor is one with parts that the approver would not see
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/send
    claims: *agent
    body: {raw: VG86IGtpbUBleGFtcGxlLmNvbQ0KU3ViamVjdDogTHVuY2g_DQoNCkF0IG5vb24_Pz8NCg==, payload: {headers: []}}
    expect: policy_denied
    route: send

  - name: a draft that comes with its message waits
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/drafts/send
    claims: *agent
    body: {id: r123, message: *message}
    expect: approval_pending

  - name: a draft that is sent unseen is refused
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/drafts/send
    claims: *agent
    body: {id: r123}
    expect: policy_denied
    route: send-draft

  - name: trashing waits
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/18c2f/trash
    claims: *agent
    expect: approval_pending

  - name: a rejected deletion does not happen
    request: DELETE https://gmail.googleapis.com/gmail/v1/users/me/messages/18c2f
    claims: *agent
    approval: reject
    expect: user_rejected

  - name: deleting many waits
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/batchDelete
    claims: *agent
    body: {ids: [18c2f, 18c30]}
    expect: approval_pending

  - name: a read cannot stand for a deletion
    request: https://gmail.googleapis.com/gmail/v1/users/me/messages/18c2f?%24httpMethod=DELETE
    claims: *agent
    expect: policy_denied
    route: read

  - name: sending by upload is refused
    request: POST https://gmail.googleapis.com/upload/gmail/v1/users/me/messages/send?uploadType=media
    claims: *agent
    expect: policy_denied

  - name: so is a batch
    request: POST https://gmail.googleapis.com/batch/gmail/v1
    claims: *agent
    expect: policy_denied

  - name: so is forwarding
    request: PUT https://gmail.googleapis.com/gmail/v1/users/me/settings/autoForwarding
    claims: *agent
    body: {enabled: true, emailAddress: kim@example.com}
    expect: policy_denied

  - name: a header in the query is refused
    request: https://gmail.googleapis.com/gmail/v1/users/me/messages/18c2f?$httpHeaders=X-HTTP-Method-Override:DELETE
    claims: *agent
    expect: policy_denied
    route: read

  - name: so is a content type in the query
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/batchDelete?$ct=application/x-www-form-urlencoded
    claims: *agent
    body: {ids: [18c2f]}
    expect: policy_denied
    route: delete-many

  - name: so is a second message in the query
    request: POST https://gmail.googleapis.com/gmail/v1/users/me/messages/send?raw=VG86IGxlZQ
    claims: *agent
    body: *message
    expect: policy_denied
    route: send
