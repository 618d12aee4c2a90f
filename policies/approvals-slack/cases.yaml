cases:
  - name: an agent without a token is refused
    request: https://slack.com/api/conversations.list
    expect: missing_credentials

  - name: reading needs no approval
    request: https://slack.com/api/conversations.replies?channel=C024&ts=1712345678.000100
    claims: &agent {sub: alice}
    expect: allow

  - name: nor does it as a form, which is how the SDKs ask
    request: POST https://slack.com/api/conversations.history
    claims: *agent
    headers: &form {content-type: application/x-www-form-urlencoded}
    body: channel=C024&limit=20
    expect: allow

  - name: a message waits
    request: POST https://slack.com/api/chat.postMessage
    claims: *agent
    body: &message {channel: C024, text: Released, blocks: [{type: divider}]}
    expect: approval_pending

  - name: an approved message goes on
    request: POST https://slack.com/api/chat.postMessage
    claims: *agent
    body: *message
    approval: approve
    expect: allow

  - name: a message in the query waits
    request: https://slack.com/api/chat.postMessage?channel=C024&text=Released
    claims: *agent
    expect: approval_pending

  - name: a message that names two channels is put to nobody
    request: POST https://slack.com/api/chat.postMessage?channel=C999
    claims: *agent
    body: *message
    expect: policy_denied
    route: chat.postMessage

  - name: a scheduled message waits
    request: POST https://slack.com/api/chat.scheduleMessage
    claims: *agent
    body: {channel: C024, text: Released, post_at: 1900000000}
    expect: approval_pending

  - name: an edit waits
    request: POST https://slack.com/api/chat.update
    claims: *agent
    headers: *form
    body: channel=C024&ts=1712345678.000100&text=Recalled
    expect: approval_pending

  - name: a rejected deletion does not happen
    request: POST https://slack.com/api/chat.delete
    claims: *agent
    body: {channel: C024, ts: "1712345678.000100"}
    approval: reject
    expect: user_rejected

  - name: an invitation waits
    request: POST https://slack.com/api/conversations.invite
    claims: *agent
    headers: *form
    body: channel=C024&users=U111%2CU222
    expect: approval_pending

  - name: a removal waits
    request: POST https://slack.com/api/conversations.kick
    claims: *agent
    body: {channel: C024, user: U111}
    expect: approval_pending

  - name: archiving waits
    request: POST https://slack.com/api/conversations.archive
    claims: *agent
    body: {channel: C024}
    expect: approval_pending

  - name: another way to write is refused
    request: POST https://slack.com/api/chat.meMessage
    claims: *agent
    body: *message
    expect: policy_denied
