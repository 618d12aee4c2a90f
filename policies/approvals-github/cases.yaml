cases:
  - name: an agent without a token is refused
    request: https://api.github.com/repos/acme/shop
    expect: missing_credentials

  - name: reading needs no approval
    request: https://api.github.com/repos/acme/shop/issues?state=open
    claims: &agent {sub: alice}
    expect: allow
    route: read

  - name: nor does reading a branch with a slash
    request: https://api.github.com/repos/acme/shop/branches/fix%2Ftypo
    claims: *agent
    expect: allow

  - name: an issue waits
    request: POST https://api.github.com/repos/acme/shop/issues
    claims: *agent
    body: {title: Checkout fails, labels: [bug]}
    expect: approval_pending

  - name: an approved comment goes on
    request: POST https://api.github.com/repos/acme/shop/issues/7/comments
    claims: *agent
    body: {body: Fixed on main}
    approval: approve
    expect: allow

  - name: a pull request waits
    request: POST https://api.github.com/repos/acme/shop/pulls
    claims: *agent
    body: {title: Fix a typo, head: fix/typo, base: main}
    expect: approval_pending

  - name: JSON that is labelled as a form is put to nobody
    request: POST https://api.github.com/repos/acme/shop/issues
    claims: *agent
    headers: &form {content-type: application/x-www-form-urlencoded}
    body: '{"title":"Checkout"}'
    expect: bad_request

  - name: a merge of a named commit waits
    request: PUT https://api.github.com/repos/acme/shop/pulls/7/merge
    claims: *agent
    body: {sha: a3f9c2d47be0815c6d2e94f07a1b38c5d6e7f801, merge_method: squash}
    expect: approval_pending

  - name: a merge of whatever is there is refused
    request: PUT https://api.github.com/repos/acme/shop/pulls/7/merge
    claims: *agent
    body: {merge_method: squash}
    expect: policy_denied
    route: merge

  - name: running a workflow waits
    request: POST https://api.github.com/repos/acme/shop/actions/workflows/deploy.yml/dispatches
    claims: *agent
    body: {ref: main, inputs: {stage: production}}
    expect: approval_pending

  - name: a release waits
    request: POST https://api.github.com/repos/acme/shop/releases
    claims: *agent
    body: {tag_name: v1.4.0}
    expect: approval_pending

  - name: deleting a branch waits
    request: DELETE https://api.github.com/repos/acme/shop/git/refs/heads/fix/typo
    claims: *agent
    expect: approval_pending

  - name: also when its slashes are encoded
    request: DELETE https://api.github.com/repos/acme/shop/git/refs/heads%2Ffix%2Ftypo
    claims: *agent
    expect: approval_pending

  - name: a rejected deletion of the repository does not happen
    request: DELETE https://api.github.com/repos/acme/shop
    claims: *agent
    approval: reject
    expect: user_rejected
    route: delete-repository

  - name: a read cannot stand for a deletion
    request: https://api.github.com/repos/acme/shop
    claims: *agent
    headers: {x-http-method-override: DELETE}
    expect: bad_request

  - name: moving a branch is refused
    request: PATCH https://api.github.com/repos/acme/shop/git/refs/heads/main
    claims: *agent
    body: {sha: a3f9c2d47be0815c6d2e94f07a1b38c5d6e7f801, force: true}
    expect: policy_denied

  - name: GraphQL, which could merge too, is refused
    request: POST https://api.github.com/graphql
    claims: *agent
    body: {query: "mutation { x }"}
    expect: policy_denied
