# A support agent's way out to Stripe's v1 API. It reads freely and makes small refunds. Finance
# approves the rest, and money that leaves the account takes two people. Other writes are refused.
version: 1

listen:
  approvals: 127.0.0.1:9195

authenticators:
  agents:
    jwt:
      issuer: https://idp.example.com
      audience: agent-egress
      # `authorization` is left to carry the agent's Stripe key.
      from: {header: x-agent-token}
  people:
    jwt: {issuer: https://idp.example.com, audience: approvals}

approvals:
  authenticate: [people]

hosts:
  - name: stripe
    domains: [api.stripe.com]
    authenticate: [agents]
    unmatched: deny
    # These headers choose the account, and an approval does not cover headers.
    require: '!("stripe-account" in request.headers) && !("stripe-context" in request.headers)'
    routes:
      - name: read
        path: /v1/*
        methods: [GET]

      - name: refund
        path: /v1/refunds
        methods: [POST]
        body: &form {content_types: [application/x-www-form-urlencoded]}
        # The rules below read the form, so the query must not say something else.
        require: &no-query size(request.query) == 0
        # Or many small refunds could add up to a large one.
        rate_limit: {limit: 60, per: 1h}
        approve:
          # In the smallest unit of the charge's currency. A refund without an amount is of the
          # whole charge: the rule then fails, and so a person is asked.
          # Other fields can send the money elsewhere, and `fraudulent` blocks the customer's card.
          when: >-
            int(request.body.amount) < 1 || int(request.body.amount) > 5000
            || request.body.?reason.orValue("") == "fraudulent"
            || !request.body.all(field, field.matches(r"^(charge|payment_intent|amount|reason|(metadata|expand)\[.*)$"))
          kind: stripe.refund
          summary: >-
            "Refund " + request.body.?amount.orValue("all") + " of "
            + ("charge" in request.body ? request.body.charge : request.body.payment_intent)
          session: &stripe-session request.headers["x-agent-session"]
          approvers: &finance '"finance" in claims.groups'
          mode: retry
          wait: 1h
      - name: payment
        path: /v1/payment_intents
        methods: [POST]
        body: *form
        require:
          - *no-query
          # It would be a transfer, on one person's word.
          - '!request.body.exists(field, field.contains("transfer_data"))'
        approve:
          kind: stripe.payment
          summary: '"Charge " + request.body.amount + " (smallest unit of " + request.body.currency + ")"'
          redact: [number, cvc, account_number, iban]
          session: *stripe-session
          approvers: *finance
          mode: retry
          wait: 1h
      - name: cancel-subscription
        path: /v1/subscriptions/{id}
        methods: [DELETE]
        body: *form
        approve:
          kind: stripe.subscription.cancel
          summary: '"Cancel " + request.params.id'
          session: *stripe-session
          approvers: *finance
          mode: retry
          wait: 1h

      - name: payout
        path: /v1/payouts
        methods: [POST]
        body: *form
        require: *no-query
        approve:
          kind: stripe.payout
          summary: '"Pay out " + request.body.amount + " (smallest unit of " + request.body.currency + ")"'
          approvers: &two-of-finance {rule: *finance, count: 2}
          mode: retry
          wait: 4h
      - name: transfer
        path: /v1/transfers
        methods: [POST]
        body: *form
        require: *no-query
        approve:
          kind: stripe.transfer
          summary: '"Transfer " + request.body.amount + " (smallest unit of " + request.body.currency + ") to " + request.body.destination'
          approvers: *two-of-finance
          mode: retry
          wait: 4h
