# An agent's way out to Slack's Web API. It reads freely. Its owner approves what it writes, and
# workspace admins approve changes to a channel. Methods that are not listed are refused.
version: 1

listen:
  approvals: 127.0.0.1:9195

authenticators:
  agents:
    jwt:
      issuer: https://idp.example.com
      audience: agent-egress
      # `authorization` is left to carry the agent's Slack token.
      from: {header: x-agent-token}
  people:
    jwt: {issuer: https://idp.example.com, audience: approvals}

approvals:
  authenticate: [people]

hosts:
  - name: slack
    domains: [slack.com]
    authenticate: [agents]
    unmatched: deny
    routes:
      - path: /api/auth.test
      - path: /api/conversations.list
      - path: /api/conversations.info
      - path: /api/conversations.history
      - path: /api/conversations.replies
      - path: /api/users.list
      - path: /api/users.info

      # Slack takes the arguments as JSON, as a form or in the query, so every HTTP method is gated.
      - name: chat.postMessage
        path: /api/chat.postMessage
        body: &body {max_bytes: 128KiB}
        # With a channel in both places, the summary could name one and Slack use the other.
        require: &one-channel '("channel" in request.query) != (request.body != null && "channel" in request.body)'
        approve:
          kind: slack.chat.postMessage
          summary: '"Post to " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: &slack-session request.headers["x-agent-session"]
          # The person for whom the agent acts decides, signed in with a token that the agent never holds.
          self_approval: true
      - name: chat.scheduleMessage
        path: /api/chat.scheduleMessage
        body: *body
        require: *one-channel
        approve:
          kind: slack.chat.scheduleMessage
          summary: '"Schedule a message to " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: *slack-session
          self_approval: true
      - name: chat.update
        path: /api/chat.update
        body: *body
        require: *one-channel
        approve:
          kind: slack.chat.update
          summary: '"Edit a message in " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: *slack-session
          self_approval: true
      - name: chat.delete
        path: /api/chat.delete
        body: *body
        require: *one-channel
        approve:
          kind: slack.chat.delete
          summary: '"Delete a message in " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: *slack-session
          self_approval: true

      - name: conversations.invite
        path: /api/conversations.invite
        body: *body
        require: *one-channel
        approve:
          kind: slack.conversations.invite
          summary: '"Invite people to " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: *slack-session
          approvers: &admins '"slack-admins" in claims.groups'
      - name: conversations.kick
        path: /api/conversations.kick
        body: *body
        require: *one-channel
        approve:
          kind: slack.conversations.kick
          summary: '"Remove someone from " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: *slack-session
          approvers: *admins
      - name: conversations.archive
        path: /api/conversations.archive
        body: *body
        require: *one-channel
        approve:
          kind: slack.conversations.archive
          summary: '"Archive " + ("channel" in request.query ? request.query : request.body).channel'
          redact: [token]
          session: *slack-session
          approvers: {rule: *admins, count: 2}
