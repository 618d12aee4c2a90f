cases:
  - name: an agent without a token is refused
    request: https://api.stripe.com/v1/charges
    expect: missing_credentials

  - name: reading needs no approval
    request: https://api.stripe.com/v1/charges?customer=cus_1&expand[]=data.customer&expand[]=data.refunds
    claims: &agent {sub: alice}
    expect: allow

  - name: nor does a small refund
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: &form {content-type: application/x-www-form-urlencoded}
    body: charge=ch_1&amount=5000&metadata[ticket]=42&metadata[by]=agent
    expect: allow

  - name: a larger refund waits
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: *form
    body: payment_intent=pi_1&amount=5001
    expect: approval_pending

  - name: so does a refund of the whole charge
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: *form
    body: charge=ch_1
    expect: approval_pending

  - name: and one whose amount is not above zero
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: *form
    body: charge=ch_1&amount=0
    expect: approval_pending

  - name: an approved refund goes on
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: *form
    body: charge=ch_1
    approval: approve
    expect: allow

  - name: a second amount in the query is refused
    request: POST https://api.stripe.com/v1/refunds?amount=900000
    claims: *agent
    headers: *form
    body: charge=ch_1&amount=100
    expect: policy_denied
    route: refund

  - name: the older way to refund is refused
    request: POST https://api.stripe.com/v1/charges/ch_1/refunds
    claims: *agent
    headers: *form
    body: amount=900000
    expect: policy_denied

  - name: acting for a connected account is refused
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: {content-type: application/x-www-form-urlencoded, stripe-account: acct_1}
    body: charge=ch_1&amount=100
    expect: policy_denied
    route: refund

  - name: a payment waits
    request: POST https://api.stripe.com/v1/payment_intents
    claims: *agent
    headers: *form
    body: amount=2000&currency=usd&customer=cus_1&automatic_payment_methods[enabled]=true
    expect: approval_pending

  - name: cancelling a subscription waits
    request: DELETE https://api.stripe.com/v1/subscriptions/sub_1?prorate=true
    claims: *agent
    expect: approval_pending

  - name: a payout waits
    request: POST https://api.stripe.com/v1/payouts
    claims: *agent
    headers: *form
    body: amount=110000&currency=usd
    expect: approval_pending

  - name: a rejected transfer does not happen
    request: POST https://api.stripe.com/v1/transfers
    claims: *agent
    headers: *form
    body: amount=40000&currency=usd&destination=acct_1
    approval: reject
    expect: user_rejected

  - name: a small refund that names who gets the money waits
    request: POST https://api.stripe.com/v1/refunds
    claims: *agent
    headers: *form
    body: charge=ch_1&amount=100&instructions_email=lee@example.com
    expect: approval_pending

  - name: a payment that goes on to another account is refused
    request: POST https://api.stripe.com/v1/payment_intents
    claims: *agent
    headers: *form
    body: amount=2000&currency=usd&transfer_data[destination]=acct_1
    expect: policy_denied
    route: payment
