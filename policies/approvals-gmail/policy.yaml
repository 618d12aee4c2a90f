# An agent's way out to the Gmail API. It reads and drafts freely, and its owner approves what it
# sends or deletes. Other writes are refused: settings such as forwarding, and the /upload and
# /batch paths, whose bodies an approver could not read.
version: 1

listen:
  approvals: 127.0.0.1:9195

authenticators:
  agents:
    jwt:
      issuer: https://idp.example.com
      audience: agent-egress
      # `authorization` is left to carry the agent's Google token.
      from: {header: x-agent-token}
  people:
    jwt: {issuer: https://idp.example.com, audience: approvals}

approvals:
  authenticate: [people]

hosts:
  - name: gmail
    domains: [gmail.googleapis.com]
    authenticate: [agents]
    unmatched: deny
    # Google lets the query replace a call's method, headers, content type and body.
    require:
      - '!("$httpMethod" in request.query) && !("$httpHeaders" in request.query)'
      - '!("$ct" in request.query) && !("$req" in request.query)'
    routes:
      - name: read
        path: /gmail/v1/users/{user}/*
        methods: [GET]
      - name: draft
        path: /gmail/v1/users/{user}/drafts
        methods: [POST]

      - name: send
        path: /gmail/v1/users/{user}/messages/send
        methods: [POST]
        body: &gmail-json {max_bytes: 256KiB, content_types: [application/json]}
        # `raw` is the whole message in base64url. One that is not text cannot be shown, so it is refused.
        require:
          - string(base64.decode(request.body.raw)) != ""
          - request.body.all(field, field in ["raw", "threadId", "labelIds"])
          # The approver is not shown the query.
          - &plain-query request.query.all(name, name in ["alt", "prettyPrint", "fields", "quotaUser"])
        approve:
          kind: gmail.send
          # Recipients can be spread over To, Cc and Bcc, so the approver reads them in the payload.
          summary: '"Send an email as " + request.params.user'
          payload: string(base64.decode(request.body.raw)).replace("\r\n", "\n").split("\n")
          session: &gmail-session request.headers["x-agent-session"]
          # The person for whom the agent acts decides, signed in with a token that the agent never holds.
          self_approval: true
      - name: send-draft
        path: /gmail/v1/users/{user}/drafts/send
        methods: [POST]
        body: *gmail-json
        # A draft's id alone shows the approver nothing, so the call must bring the message to send.
        require:
          - string(base64.decode(request.body.message.raw)) != ""
          - request.body.message.all(field, field in ["raw", "threadId", "labelIds"])
          - request.body.all(field, field in ["id", "message"])
          - *plain-query
        approve:
          kind: gmail.send
          summary: '"Send a draft as " + request.params.user'
          payload: string(base64.decode(request.body.message.raw)).replace("\r\n", "\n").split("\n")
          session: *gmail-session
          self_approval: true

      - name: trash
        path: /gmail/v1/users/{user}/messages/{id}/trash
        methods: [POST]
        body: *gmail-json
        approve:
          kind: gmail.trash
          summary: '"Move the message " + request.params.id + " to the trash"'
          session: *gmail-session
          self_approval: true
      - name: delete
        path: /gmail/v1/users/{user}/messages/{id}
        methods: [DELETE]
        approve:
          kind: gmail.delete
          summary: '"Delete the message " + request.params.id + " for good"'
          session: *gmail-session
          self_approval: true
      - name: delete-many
        path: /gmail/v1/users/{user}/messages/batchDelete
        methods: [POST]
        body: *gmail-json
        approve:
          kind: gmail.delete_many
          summary: '"Delete " + string(size(request.body.ids)) + " messages for good"'
          session: *gmail-session
          self_approval: true
