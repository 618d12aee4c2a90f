# An agent's way out to GitHub's REST API. It reads freely. Its owner approves what it proposes, and
# maintainers approve what changes a repository. Other writes are refused, and so is GraphQL.
version: 1

listen:
  approvals: 127.0.0.1:9195

authenticators:
  agents:
    jwt:
      issuer: https://idp.example.com
      audience: agent-egress
      # `authorization` is left to carry the agent's GitHub token.
      from: {header: x-agent-token}
  people:
    jwt: {issuer: https://idp.example.com, audience: approvals}

approvals:
  authenticate: [people]

hosts:
  - name: github
    domains: [api.github.com]
    authenticate: [agents]
    unmatched: deny
    # Clients write a branch such as fix/typo, or a file's path, with %2F.
    allow_encoded_slashes: true
    routes:
      - name: read
        path: /*
        methods: [GET]

      - name: issue
        path: /repos/{owner}/{repo}/issues
        methods: [POST]
        # GitHub reads JSON whatever the content type says, so a form would mislead the approver.
        body: &github-json {max_bytes: 256KiB, content_types: [application/json]}
        approve:
          kind: github.issue.create
          summary: '"Open an issue in " + request.params.owner + "/" + request.params.repo + ": " + string(request.body.title)'
          # A grant then covers one repository.
          session: &repository request.params.owner + "/" + request.params.repo
          self_approval: true
      # Pull requests take their comments here too.
      - name: comment
        path: /repos/{owner}/{repo}/issues/{number}/comments
        methods: [POST]
        body: *github-json
        approve:
          kind: github.comment.create
          summary: '"Comment on " + request.params.owner + "/" + request.params.repo + "#" + request.params.number'
          session: *repository
          self_approval: true
      - name: pull-request
        path: /repos/{owner}/{repo}/pulls
        methods: [POST]
        body: *github-json
        approve:
          kind: github.pull.create
          summary: '"Propose " + request.body.head + " for " + request.body.base + " in " + request.params.owner + "/" + request.params.repo'
          session: *repository
          self_approval: true

      - name: merge
        path: /repos/{owner}/{repo}/pulls/{number}/merge
        methods: [PUT]
        body: *github-json
        # Without `sha`, commits that are pushed after the approval would be merged too.
        require: request.body.sha.matches("^[0-9a-f]{40,64}$")
        approve:
          kind: github.pull.merge
          summary: '"Merge " + request.params.owner + "/" + request.params.repo + "#" + request.params.number + " at " + request.body.sha'
          session: *repository
          approvers: &maintainers '"maintainers" in claims.groups'
          mode: retry
          wait: 1h
      - name: workflow
        path: /repos/{owner}/{repo}/actions/workflows/{workflow}/dispatches
        methods: [POST]
        body: *github-json
        approve:
          kind: github.workflow.dispatch
          summary: '"Run " + request.params.workflow + " on " + request.body.ref + " in " + request.params.owner + "/" + request.params.repo'
          session: *repository
          approvers: *maintainers
          mode: retry
          wait: 1h
      - name: release
        path: /repos/{owner}/{repo}/releases
        methods: [POST]
        body: *github-json
        approve:
          kind: github.release.create
          summary: '"Release " + request.body.tag_name + " of " + request.params.owner + "/" + request.params.repo'
          session: *repository
          approvers: *maintainers
          mode: retry
          wait: 1h
      - name: delete-ref
        path: /repos/{owner}/{repo}/git/refs/*
        methods: [DELETE]
        approve:
          kind: github.ref.delete
          summary: '"Delete " + request.path'
          session: *repository
          approvers: *maintainers
          mode: retry
          wait: 1h
      - name: delete-repository
        path: /repos/{owner}/{repo}
        methods: [DELETE]
        approve:
          kind: github.repository.delete
          summary: '"Delete the repository " + request.params.owner + "/" + request.params.repo'
          approvers: {rule: *maintainers, count: 2}
          mode: retry
          wait: 1h
