# Written by `doorward schema --crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: accesspolicies.doorward.io
spec:
  group: doorward.io
  scope: Namespaced
  names:
    kind: AccessPolicy
    plural: accesspolicies
    singular: accesspolicy
    categories:
    - doorward
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Domains
      type: string
      jsonPath: .status.domains
    - name: Accepted
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].reason
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: Says who may do what on a namespace's domains.
        type: object
        required:
        - spec
        properties:
          spec:
            description: Hosts, and what they name. Where a policy file takes a file, write `SECRET/KEY`.
            type: object
            x-kubernetes-preserve-unknown-fields: true
            nullable: false
            properties:
              hosts:
                description: The domains that this resource serves, and their policy. It may claim only those given to its namespace.
                x-kubernetes-preserve-unknown-fields: true
                nullable: true
                items:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  nullable: true
                  properties:
                    name:
                      type: string
                      nullable: true
                    domains:
                      description: |-
                        Names such as `shop.example.com` or `*.example.com`; `"*"` is any host. With `[]`, only the
                        context extension `doorward.host` picks this host.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: string
                        nullable: true
                    authenticate:
                      description: Any one of these authenticators. `anonymous` lets callers in without a credential.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: string
                        nullable: true
                    public:
                      description: Paths that need no credential and pass no rule.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: string
                        nullable: true
                    routes:
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                        nullable: true
                        properties:
                          name:
                            description: For logs, metrics and backends. By default the path, after any methods.
                            type: string
                            nullable: true
                          path:
                            description: Such as `/orders/{id}`, `/jobs/{id}:cancel` or `/files/*`.
                            type: string
                            nullable: true
                          methods:
                            description: By default, all. `GET` covers `HEAD`.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              type: string
                              nullable: true
                          inherit:
                            description: The policy of the next less specific route applies too.
                            type: boolean
                            nullable: true
                          authenticate:
                            description: In place of the host's.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              type: string
                              nullable: true
                          forward_credentials:
                            description: In place of the host's.
                            type: boolean
                            nullable: true
                          token_exchange:
                            description: In place of the host's.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              url:
                                description: The token endpoint.
                                type: string
                                nullable: true
                              client_id:
                                type: string
                                nullable: true
                              client_secret_file:
                                type: string
                                nullable: true
                              client_key_file:
                                description: A private key in PEM, in place of the secret (`private_key_jwt`).
                                type: string
                                nullable: true
                              client_key_id:
                                description: The `kid` under which the provider knows that key.
                                type: string
                                nullable: true
                              client_assertion_audience:
                                description: 'The `aud` of what that key signs. Default: the token endpoint''s URL.'
                                type: string
                                nullable: true
                              audience:
                                description: The upstream's name at the provider.
                                type: string
                                nullable: true
                              resource:
                                description: The upstream's URL, beside `audience` or in its place.
                                type: string
                                nullable: true
                              scopes:
                                description: Asked for in the new token.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                              timeout:
                                description: Default 2s, at most 30s.
                                type: string
                                nullable: true
                              tls:
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                properties:
                                  ca_file:
                                    description: PEM certificates to trust in place of the system's.
                                    type: string
                                    nullable: true
                                  ca:
                                    description: The same, written inline.
                                    type: string
                                    nullable: true
                                  cert_file:
                                    description: A client certificate, for mTLS.
                                    type: string
                                    nullable: true
                                  key_file:
                                    type: string
                                    nullable: true
                              proxy:
                                type: string
                                nullable: true
                              insecure_http:
                                type: boolean
                                nullable: true
                          login:
                            description: In place of the host's.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              url:
                                description: A full URL, or a public path on this host.
                                type: string
                                nullable: true
                              return_parameter:
                                description: The query parameter that carries the address to come back to.
                                type: string
                                nullable: true
                          upstream_token:
                            description: In place of the host's.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              header:
                                description: Default `x-auth-token`. In `authorization` it is sent as a bearer token.
                                type: string
                                nullable: true
                              audience:
                                description: 'Default: the host''s name.'
                                type: string
                                nullable: true
                              claims:
                                description: Each is a CEL expression. `sub` is the caller's subject unless it is given here.
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                additionalProperties:
                                  type: string
                                  nullable: true
                          denials:
                            description: Each in place of the host's for the same reason code.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            additionalProperties:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              properties:
                                page_file:
                                  description: HTML for browsers. `{{ EXPRESSION }}` in it is replaced by its escaped value.
                                  type: string
                                  nullable: true
                                redirect:
                                  description: Where browsers are sent. Its query may hold `{{ EXPRESSION }}`.
                                  type: string
                                  nullable: true
                                status:
                                  description: From 300 to 599. A rule's or a backend's own status comes first.
                                  type: integer
                                  nullable: true
                                headers:
                                  description: Each value is a CEL expression.
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                                  nullable: true
                                  additionalProperties:
                                    type: string
                                    nullable: true
                                body:
                                  description: A CEL expression, or a map or list of them. A string is sent as text, and anything else as JSON.
                                  x-kubernetes-preserve-unknown-fields: true
                                  nullable: true
                          respond:
                            description: Answer a request that passes the policy, in place of the upstream.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              status:
                                description: From 200 to 599. Default 200.
                                type: integer
                                nullable: true
                              headers:
                                description: Each value is a CEL expression.
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                additionalProperties:
                                  type: string
                                  nullable: true
                              body:
                                description: A CEL expression, or a map or list of them. A string is sent as text, and anything else as JSON.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                          body:
                            description: Makes `request.body` readable.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              max_bytes:
                                description: Default 64KiB, and 1MiB on MCP routes.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                              content_types:
                                description: |-
                                  `application/json`, `application/x-www-form-urlencoded`, `multipart/form-data`, or any `…+json` type.
                                  Default: the first two.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                          mutate:
                            description: Webhooks that may patch the body, in order.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              type: string
                              nullable: true
                          mcp:
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              resource:
                                description: The server's URL as clients know it. With it, Doorward serves the RFC 9728 metadata.
                                type: string
                                nullable: true
                              authorization_servers:
                                description: By default, the issuers of the route's authenticators.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                              scopes_supported:
                                description: The scopes that clients are told to ask for. By default, the host's and the route's.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                              tools:
                                description: By name. One that is not listed is refused; `"*"` stands for the rest.
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                additionalProperties:
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                                  nullable: true
                                  properties:
                                    scopes:
                                      description: The caller must have all of these.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    require:
                                      description: CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          rule:
                                            description: A CEL condition.
                                            type: string
                                            nullable: true
                                          status:
                                            description: Of the refusal, from 400 to 499. Default 403.
                                            type: integer
                                            nullable: true
                                          message:
                                            description: What the client is told, as plain text.
                                            type: string
                                            nullable: true
                                    check:
                                      description: Backends to ask, in order.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    approve:
                                      description: Hold the request until a person approves it.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      properties:
                                        when:
                                          description: CEL. Ask only when it is true, or fails to evaluate. By default, always.
                                          type: string
                                          nullable: true
                                        kind:
                                          description: Names the action. By default the host's name and the route's or tool's.
                                          type: string
                                          nullable: true
                                        summary:
                                          description: 'CEL: one line for the approver.'
                                          type: string
                                          nullable: true
                                        payload:
                                          description: 'CEL: what the approver is shown. By default the body or arguments, and the query.'
                                          type: string
                                          nullable: true
                                        redact:
                                          description: Fields to hide in the payload, at any depth.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          items:
                                            type: string
                                            nullable: true
                                        session:
                                          description: 'CEL: groups requests for queries and grants.'
                                          type: string
                                          nullable: true
                                        tenant:
                                          description: 'CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.'
                                          type: string
                                          nullable: true
                                        approvers:
                                          description: |-
                                            CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
                                            people. By default any one person in `approvals.authenticate`.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          properties:
                                            rule:
                                              description: CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
                                              type: string
                                              nullable: true
                                            count:
                                              description: How many different people must approve, from 1 to 10.
                                              type: integer
                                              nullable: true
                                        self_approval:
                                          description: |-
                                            Let the requester's own subject decide, signed in through another authenticator. Without
                                            `approvers`, nobody else then can.
                                          type: boolean
                                          nullable: true
                                        mode:
                                          type: string
                                          enum:
                                          - hold
                                          - retry
                                          nullable: true
                                        wait:
                                          description: How long a person has to decide. Default 180s, at most 24h.
                                          type: string
                                          nullable: true
                                        use_within:
                                          description: How long an approval waits for the request to come again. Default 5m.
                                          type: string
                                          nullable: true
                                    rate_limit:
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: object
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          limit:
                                            type: integer
                                            nullable: true
                                          per:
                                            description: At most 24h.
                                            type: string
                                            nullable: true
                                          key:
                                            description: CEL. By default the caller's subject, or the address of an anonymous one.
                                            type: string
                                            nullable: true
                                    headers:
                                      description: Headers for the upstream. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                                    metadata:
                                      description: Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                              prompts:
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                additionalProperties:
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                                  nullable: true
                                  properties:
                                    scopes:
                                      description: The caller must have all of these.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    require:
                                      description: CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          rule:
                                            description: A CEL condition.
                                            type: string
                                            nullable: true
                                          status:
                                            description: Of the refusal, from 400 to 499. Default 403.
                                            type: integer
                                            nullable: true
                                          message:
                                            description: What the client is told, as plain text.
                                            type: string
                                            nullable: true
                                    check:
                                      description: Backends to ask, in order.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    approve:
                                      description: Hold the request until a person approves it.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      properties:
                                        when:
                                          description: CEL. Ask only when it is true, or fails to evaluate. By default, always.
                                          type: string
                                          nullable: true
                                        kind:
                                          description: Names the action. By default the host's name and the route's or tool's.
                                          type: string
                                          nullable: true
                                        summary:
                                          description: 'CEL: one line for the approver.'
                                          type: string
                                          nullable: true
                                        payload:
                                          description: 'CEL: what the approver is shown. By default the body or arguments, and the query.'
                                          type: string
                                          nullable: true
                                        redact:
                                          description: Fields to hide in the payload, at any depth.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          items:
                                            type: string
                                            nullable: true
                                        session:
                                          description: 'CEL: groups requests for queries and grants.'
                                          type: string
                                          nullable: true
                                        tenant:
                                          description: 'CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.'
                                          type: string
                                          nullable: true
                                        approvers:
                                          description: |-
                                            CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
                                            people. By default any one person in `approvals.authenticate`.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          properties:
                                            rule:
                                              description: CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
                                              type: string
                                              nullable: true
                                            count:
                                              description: How many different people must approve, from 1 to 10.
                                              type: integer
                                              nullable: true
                                        self_approval:
                                          description: |-
                                            Let the requester's own subject decide, signed in through another authenticator. Without
                                            `approvers`, nobody else then can.
                                          type: boolean
                                          nullable: true
                                        mode:
                                          type: string
                                          enum:
                                          - hold
                                          - retry
                                          nullable: true
                                        wait:
                                          description: How long a person has to decide. Default 180s, at most 24h.
                                          type: string
                                          nullable: true
                                        use_within:
                                          description: How long an approval waits for the request to come again. Default 5m.
                                          type: string
                                          nullable: true
                                    rate_limit:
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: object
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          limit:
                                            type: integer
                                            nullable: true
                                          per:
                                            description: At most 24h.
                                            type: string
                                            nullable: true
                                          key:
                                            description: CEL. By default the caller's subject, or the address of an anonymous one.
                                            type: string
                                            nullable: true
                                    headers:
                                      description: Headers for the upstream. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                                    metadata:
                                      description: Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                              resources:
                                description: By URI, or by a prefix and `*`.
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                additionalProperties:
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                                  nullable: true
                                  properties:
                                    scopes:
                                      description: The caller must have all of these.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    require:
                                      description: CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          rule:
                                            description: A CEL condition.
                                            type: string
                                            nullable: true
                                          status:
                                            description: Of the refusal, from 400 to 499. Default 403.
                                            type: integer
                                            nullable: true
                                          message:
                                            description: What the client is told, as plain text.
                                            type: string
                                            nullable: true
                                    check:
                                      description: Backends to ask, in order.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    approve:
                                      description: Hold the request until a person approves it.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      properties:
                                        when:
                                          description: CEL. Ask only when it is true, or fails to evaluate. By default, always.
                                          type: string
                                          nullable: true
                                        kind:
                                          description: Names the action. By default the host's name and the route's or tool's.
                                          type: string
                                          nullable: true
                                        summary:
                                          description: 'CEL: one line for the approver.'
                                          type: string
                                          nullable: true
                                        payload:
                                          description: 'CEL: what the approver is shown. By default the body or arguments, and the query.'
                                          type: string
                                          nullable: true
                                        redact:
                                          description: Fields to hide in the payload, at any depth.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          items:
                                            type: string
                                            nullable: true
                                        session:
                                          description: 'CEL: groups requests for queries and grants.'
                                          type: string
                                          nullable: true
                                        tenant:
                                          description: 'CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.'
                                          type: string
                                          nullable: true
                                        approvers:
                                          description: |-
                                            CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
                                            people. By default any one person in `approvals.authenticate`.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          properties:
                                            rule:
                                              description: CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
                                              type: string
                                              nullable: true
                                            count:
                                              description: How many different people must approve, from 1 to 10.
                                              type: integer
                                              nullable: true
                                        self_approval:
                                          description: |-
                                            Let the requester's own subject decide, signed in through another authenticator. Without
                                            `approvers`, nobody else then can.
                                          type: boolean
                                          nullable: true
                                        mode:
                                          type: string
                                          enum:
                                          - hold
                                          - retry
                                          nullable: true
                                        wait:
                                          description: How long a person has to decide. Default 180s, at most 24h.
                                          type: string
                                          nullable: true
                                        use_within:
                                          description: How long an approval waits for the request to come again. Default 5m.
                                          type: string
                                          nullable: true
                                    rate_limit:
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: object
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          limit:
                                            type: integer
                                            nullable: true
                                          per:
                                            description: At most 24h.
                                            type: string
                                            nullable: true
                                          key:
                                            description: CEL. By default the caller's subject, or the address of an anonymous one.
                                            type: string
                                            nullable: true
                                    headers:
                                      description: Headers for the upstream. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                                    metadata:
                                      description: Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                              methods:
                                description: JSON-RPC methods beyond the core protocol's, such as `tasks/get`.
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                additionalProperties:
                                  type: object
                                  x-kubernetes-preserve-unknown-fields: true
                                  nullable: true
                                  properties:
                                    scopes:
                                      description: The caller must have all of these.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    require:
                                      description: CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          rule:
                                            description: A CEL condition.
                                            type: string
                                            nullable: true
                                          status:
                                            description: Of the refusal, from 400 to 499. Default 403.
                                            type: integer
                                            nullable: true
                                          message:
                                            description: What the client is told, as plain text.
                                            type: string
                                            nullable: true
                                    check:
                                      description: Backends to ask, in order.
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: string
                                        nullable: true
                                    approve:
                                      description: Hold the request until a person approves it.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      properties:
                                        when:
                                          description: CEL. Ask only when it is true, or fails to evaluate. By default, always.
                                          type: string
                                          nullable: true
                                        kind:
                                          description: Names the action. By default the host's name and the route's or tool's.
                                          type: string
                                          nullable: true
                                        summary:
                                          description: 'CEL: one line for the approver.'
                                          type: string
                                          nullable: true
                                        payload:
                                          description: 'CEL: what the approver is shown. By default the body or arguments, and the query.'
                                          type: string
                                          nullable: true
                                        redact:
                                          description: Fields to hide in the payload, at any depth.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          items:
                                            type: string
                                            nullable: true
                                        session:
                                          description: 'CEL: groups requests for queries and grants.'
                                          type: string
                                          nullable: true
                                        tenant:
                                          description: 'CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.'
                                          type: string
                                          nullable: true
                                        approvers:
                                          description: |-
                                            CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
                                            people. By default any one person in `approvals.authenticate`.
                                          x-kubernetes-preserve-unknown-fields: true
                                          nullable: true
                                          properties:
                                            rule:
                                              description: CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
                                              type: string
                                              nullable: true
                                            count:
                                              description: How many different people must approve, from 1 to 10.
                                              type: integer
                                              nullable: true
                                        self_approval:
                                          description: |-
                                            Let the requester's own subject decide, signed in through another authenticator. Without
                                            `approvers`, nobody else then can.
                                          type: boolean
                                          nullable: true
                                        mode:
                                          type: string
                                          enum:
                                          - hold
                                          - retry
                                          nullable: true
                                        wait:
                                          description: How long a person has to decide. Default 180s, at most 24h.
                                          type: string
                                          nullable: true
                                        use_within:
                                          description: How long an approval waits for the request to come again. Default 5m.
                                          type: string
                                          nullable: true
                                    rate_limit:
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      items:
                                        type: object
                                        x-kubernetes-preserve-unknown-fields: true
                                        nullable: true
                                        properties:
                                          limit:
                                            type: integer
                                            nullable: true
                                          per:
                                            description: At most 24h.
                                            type: string
                                            nullable: true
                                          key:
                                            description: CEL. By default the caller's subject, or the address of an anonymous one.
                                            type: string
                                            nullable: true
                                    headers:
                                      description: Headers for the upstream. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                                    metadata:
                                      description: Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
                                      type: object
                                      x-kubernetes-preserve-unknown-fields: true
                                      nullable: true
                                      additionalProperties:
                                        type: string
                                        nullable: true
                              denials:
                                description: How a refused request's JSON-RPC error is sent.
                                type: string
                                enum:
                                - in_band
                                - status
                                nullable: true
                              session_secret_files:
                                description: Secrets with which each `Mcp-Session-Id` is signed for its caller. The first signs, and any verifies.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                              webhooks:
                                description: Hooks from ToolHive's files, by their own name or their `MCPWebhookConfig`'s. By default, all.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                              context:
                                description: Members for the `context` of the envelopes that webhooks get.
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                properties:
                                  namespace:
                                    type: string
                                    nullable: true
                                  backend_server:
                                    type: string
                                    nullable: true
                              allow_http_sse:
                                description: Let the older HTTP+SSE transport through. Its lists are not filtered.
                                type: boolean
                                nullable: true
                          shadow:
                            description: Only log and count what this route's own `require` and `check` would refuse.
                            type: boolean
                            nullable: true
                          scopes:
                            description: The caller must have all of these.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              type: string
                              nullable: true
                          require:
                            description: CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              properties:
                                rule:
                                  description: A CEL condition.
                                  type: string
                                  nullable: true
                                status:
                                  description: Of the refusal, from 400 to 499. Default 403.
                                  type: integer
                                  nullable: true
                                message:
                                  description: What the client is told, as plain text.
                                  type: string
                                  nullable: true
                          check:
                            description: Backends to ask, in order.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              type: string
                              nullable: true
                          approve:
                            description: Hold the request until a person approves it.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              when:
                                description: CEL. Ask only when it is true, or fails to evaluate. By default, always.
                                type: string
                                nullable: true
                              kind:
                                description: Names the action. By default the host's name and the route's or tool's.
                                type: string
                                nullable: true
                              summary:
                                description: 'CEL: one line for the approver.'
                                type: string
                                nullable: true
                              payload:
                                description: 'CEL: what the approver is shown. By default the body or arguments, and the query.'
                                type: string
                                nullable: true
                              redact:
                                description: Fields to hide in the payload, at any depth.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                items:
                                  type: string
                                  nullable: true
                              session:
                                description: 'CEL: groups requests for queries and grants.'
                                type: string
                                nullable: true
                              tenant:
                                description: 'CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.'
                                type: string
                                nullable: true
                              approvers:
                                description: |-
                                  CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
                                  people. By default any one person in `approvals.authenticate`.
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                                properties:
                                  rule:
                                    description: CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
                                    type: string
                                    nullable: true
                                  count:
                                    description: How many different people must approve, from 1 to 10.
                                    type: integer
                                    nullable: true
                              self_approval:
                                description: |-
                                  Let the requester's own subject decide, signed in through another authenticator. Without
                                  `approvers`, nobody else then can.
                                type: boolean
                                nullable: true
                              mode:
                                type: string
                                enum:
                                - hold
                                - retry
                                nullable: true
                              wait:
                                description: How long a person has to decide. Default 180s, at most 24h.
                                type: string
                                nullable: true
                              use_within:
                                description: How long an approval waits for the request to come again. Default 5m.
                                type: string
                                nullable: true
                          rate_limit:
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            items:
                              type: object
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              properties:
                                limit:
                                  type: integer
                                  nullable: true
                                per:
                                  description: At most 24h.
                                  type: string
                                  nullable: true
                                key:
                                  description: CEL. By default the caller's subject, or the address of an anonymous one.
                                  type: string
                                  nullable: true
                          headers:
                            description: Headers for the upstream. Each value is a CEL expression.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            additionalProperties:
                              type: string
                              nullable: true
                          metadata:
                            description: Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            additionalProperties:
                              type: string
                              nullable: true
                    unmatched:
                      description: What a request gets when it matches no route.
                      type: string
                      enum:
                      - deny
                      - host
                      nullable: true
                    login:
                      description: Where a browser is sent in place of a 401.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        url:
                          description: A full URL, or a public path on this host.
                          type: string
                          nullable: true
                        return_parameter:
                          description: The query parameter that carries the address to come back to.
                          type: string
                          nullable: true
                    forward_credentials:
                      description: Leave the credential in the request for the upstream.
                      type: boolean
                      nullable: true
                    allow_preflight:
                      description: Let CORS preflights through without a credential.
                      type: boolean
                      nullable: true
                    allow_encoded_slashes:
                      description: Take `%2F` in a path as part of its segment.
                      type: boolean
                      nullable: true
                    allow_encoded_backslashes:
                      description: Take `%5C` in a path as part of its segment.
                      type: boolean
                      nullable: true
                    case_insensitive_paths:
                      type: boolean
                      nullable: true
                    managed_prefixes:
                      description: 'Clients'' headers that start with one of these are removed. Default: `x-auth-` and `x-user-`.'
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: string
                        nullable: true
                    upstream_token:
                      description: Send the upstream a short-lived JWT that names the caller.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        header:
                          description: Default `x-auth-token`. In `authorization` it is sent as a bearer token.
                          type: string
                          nullable: true
                        audience:
                          description: 'Default: the host''s name.'
                          type: string
                          nullable: true
                        claims:
                          description: Each is a CEL expression. `sub` is the caller's subject unless it is given here.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          additionalProperties:
                            type: string
                            nullable: true
                    token_exchange:
                      description: Trade the caller's token for one that is meant for the upstream (RFC 8693).
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        url:
                          description: The token endpoint.
                          type: string
                          nullable: true
                        client_id:
                          type: string
                          nullable: true
                        client_secret_file:
                          type: string
                          nullable: true
                        client_key_file:
                          description: A private key in PEM, in place of the secret (`private_key_jwt`).
                          type: string
                          nullable: true
                        client_key_id:
                          description: The `kid` under which the provider knows that key.
                          type: string
                          nullable: true
                        client_assertion_audience:
                          description: 'The `aud` of what that key signs. Default: the token endpoint''s URL.'
                          type: string
                          nullable: true
                        audience:
                          description: The upstream's name at the provider.
                          type: string
                          nullable: true
                        resource:
                          description: The upstream's URL, beside `audience` or in its place.
                          type: string
                          nullable: true
                        scopes:
                          description: Asked for in the new token.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        timeout:
                          description: Default 2s, at most 30s.
                          type: string
                          nullable: true
                        tls:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            ca_file:
                              description: PEM certificates to trust in place of the system's.
                              type: string
                              nullable: true
                            ca:
                              description: The same, written inline.
                              type: string
                              nullable: true
                            cert_file:
                              description: A client certificate, for mTLS.
                              type: string
                              nullable: true
                            key_file:
                              type: string
                              nullable: true
                        proxy:
                          type: string
                          nullable: true
                        insecure_http:
                          type: boolean
                          nullable: true
                    denials:
                      description: What a refused request is answered with, by reason code, or `default`.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                        nullable: true
                        properties:
                          page_file:
                            description: HTML for browsers. `{{ EXPRESSION }}` in it is replaced by its escaped value.
                            type: string
                            nullable: true
                          redirect:
                            description: Where browsers are sent. Its query may hold `{{ EXPRESSION }}`.
                            type: string
                            nullable: true
                          status:
                            description: From 300 to 599. A rule's or a backend's own status comes first.
                            type: integer
                            nullable: true
                          headers:
                            description: Each value is a CEL expression.
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            additionalProperties:
                              type: string
                              nullable: true
                          body:
                            description: A CEL expression, or a map or list of them. A string is sent as text, and anything else as JSON.
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                    shadow:
                      description: Only log and count what the host's own `require` and `check` would refuse. Its routes' still refuse.
                      type: boolean
                      nullable: true
                    scopes:
                      description: The caller must have all of these.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: string
                        nullable: true
                    require:
                      description: CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                        nullable: true
                        properties:
                          rule:
                            description: A CEL condition.
                            type: string
                            nullable: true
                          status:
                            description: Of the refusal, from 400 to 499. Default 403.
                            type: integer
                            nullable: true
                          message:
                            description: What the client is told, as plain text.
                            type: string
                            nullable: true
                    check:
                      description: Backends to ask, in order.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: string
                        nullable: true
                    approve:
                      description: Hold the request until a person approves it.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        when:
                          description: CEL. Ask only when it is true, or fails to evaluate. By default, always.
                          type: string
                          nullable: true
                        kind:
                          description: Names the action. By default the host's name and the route's or tool's.
                          type: string
                          nullable: true
                        summary:
                          description: 'CEL: one line for the approver.'
                          type: string
                          nullable: true
                        payload:
                          description: 'CEL: what the approver is shown. By default the body or arguments, and the query.'
                          type: string
                          nullable: true
                        redact:
                          description: Fields to hide in the payload, at any depth.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        session:
                          description: 'CEL: groups requests for queries and grants.'
                          type: string
                          nullable: true
                        tenant:
                          description: 'CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.'
                          type: string
                          nullable: true
                        approvers:
                          description: |-
                            CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
                            people. By default any one person in `approvals.authenticate`.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            rule:
                              description: CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
                              type: string
                              nullable: true
                            count:
                              description: How many different people must approve, from 1 to 10.
                              type: integer
                              nullable: true
                        self_approval:
                          description: |-
                            Let the requester's own subject decide, signed in through another authenticator. Without
                            `approvers`, nobody else then can.
                          type: boolean
                          nullable: true
                        mode:
                          type: string
                          enum:
                          - hold
                          - retry
                          nullable: true
                        wait:
                          description: How long a person has to decide. Default 180s, at most 24h.
                          type: string
                          nullable: true
                        use_within:
                          description: How long an approval waits for the request to come again. Default 5m.
                          type: string
                          nullable: true
                    rate_limit:
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      items:
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                        nullable: true
                        properties:
                          limit:
                            type: integer
                            nullable: true
                          per:
                            description: At most 24h.
                            type: string
                            nullable: true
                          key:
                            description: CEL. By default the caller's subject, or the address of an anonymous one.
                            type: string
                            nullable: true
                    headers:
                      description: Headers for the upstream. Each value is a CEL expression.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: string
                        nullable: true
                    metadata:
                      description: Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: string
                        nullable: true
              authenticators:
                description: By name, for this resource's hosts. They may also name the platform's.
                type: object
                x-kubernetes-preserve-unknown-fields: true
                nullable: true
                additionalProperties:
                  description: Exactly one kind, with `map_claims` and `failure_limit` beside it if they are wanted.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  nullable: true
                  properties:
                    jwt:
                      description: Bearer JWTs, verified locally.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        issuer:
                          description: The token's `iss` must equal one of these. They share one set of keys.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        trust_domain:
                          description: 'For SPIFFE tokens, which need no `issuer`: the subject must be in this trust domain.'
                          type: string
                          nullable: true
                        audience:
                          description: The token's audience must name one of these.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        any_audience:
                          description: Accept any token of this issuer, in place of `audience`.
                          type: boolean
                          nullable: true
                        audience_claim:
                          description: The claim that holds the audience. Default `aud`.
                          type: string
                          nullable: true
                        subject_claim:
                          description: The claim that names the caller. Default `sub`.
                          type: string
                          nullable: true
                        typ:
                          description: The `typ` in the token's header must be one of these, such as `at+jwt`.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        algorithms:
                          description: By default, every algorithm that fits the keys.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        clock_skew:
                          description: Allowed on `exp` and `nbf`. Default 30s, at most 5m.
                          type: string
                          nullable: true
                        discovery_url:
                          description: The OpenID configuration's URL, where it is not under the first issuer.
                          type: string
                          nullable: true
                        jwks_url:
                          type: string
                          nullable: true
                        jwks_file:
                          type: string
                          nullable: true
                        secret_file:
                          description: A shared secret of at least 32 bytes, for HS256, HS384 and HS512.
                          type: string
                          nullable: true
                        refresh_interval:
                          description: How often keys are fetched. Default 5m.
                          type: string
                          nullable: true
                        keep_stale_keys:
                          description: How long past a failed refresh the last good keys are used. Default 1h.
                          type: string
                          nullable: true
                        from:
                          description: 'Where the token is sent. Default: the `authorization` header.'
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            header:
                              description: '`authorization` takes the `Bearer` scheme; in another header the scheme is optional.'
                              type: string
                              nullable: true
                            scheme:
                              description: The word before the token in `header`, in place of `Bearer`. With `none`, the whole value is the token.
                              type: string
                              nullable: true
                            cookie:
                              type: string
                              nullable: true
                            query:
                              type: string
                              nullable: true
                            trusted_origins:
                              description: Other origins whose pages may write with the cookie.
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              items:
                                type: string
                                nullable: true
                        max_token_bytes:
                          description: Default 16KiB, at most 128KiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        dpop:
                          description: Accept tokens that are bound to a key, with their proofs (RFC 9449).
                          type: string
                          enum:
                          - required
                          - optional
                          nullable: true
                        dpop_store:
                          description: A Redis or Valkey URL. With it, a proof passes once among all replicas.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            url:
                              type: string
                              nullable: true
                            password_file:
                              description: The password as it is, with no encoding.
                              type: string
                              nullable: true
                        cache_max_bytes:
                          description: For verified tokens. Default 32MiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        tls:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            ca_file:
                              description: PEM certificates to trust in place of the system's.
                              type: string
                              nullable: true
                            ca:
                              description: The same, written inline.
                              type: string
                              nullable: true
                            cert_file:
                              description: A client certificate, for mTLS.
                              type: string
                              nullable: true
                            key_file:
                              type: string
                              nullable: true
                        bearer_token_file:
                          description: Sent when keys are fetched.
                          type: string
                          nullable: true
                        proxy:
                          description: An HTTP proxy's URL, in place of `HTTPS_PROXY`.
                          type: string
                          nullable: true
                        insecure_http:
                          description: Allow keys to be fetched over `http://` beyond loopback.
                          type: boolean
                          nullable: true
                    oidc:
                      description: Browser sign-in at an OpenID provider.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        issuer:
                          type: string
                          nullable: true
                        discovery_url:
                          description: The OpenID configuration's URL, where it is not under the issuer.
                          type: string
                          nullable: true
                        client_id:
                          type: string
                          nullable: true
                        client_secret_file:
                          description: Left out for a public client.
                          type: string
                          nullable: true
                        client_key_file:
                          description: A private key in PEM, in place of the secret (`private_key_jwt`).
                          type: string
                          nullable: true
                        client_key_id:
                          description: The `kid` under which the provider knows that key.
                          type: string
                          nullable: true
                        client_assertion_audience:
                          description: 'The `aud` of what that key signs. Default: the token endpoint''s URL.'
                          type: string
                          nullable: true
                        scopes:
                          description: 'Asked for beside `openid`. Default: `profile` and `email`.'
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        parameters:
                          description: 'Added to the authorization request, such as `access_type: offline`.'
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          additionalProperties:
                            type: string
                            nullable: true
                        userinfo:
                          description: Add the claims from the provider's userinfo endpoint to those of the ID token.
                          type: boolean
                          nullable: true
                        access_token_claims:
                          description: Claims to take from the access token, such as Keycloak's `realm_access`.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        forward_token:
                          description: Send the upstream one of the provider's tokens, in `authorization`.
                          type: string
                          enum:
                          - access
                          - id
                          nullable: true
                        cookie_secret_files:
                          description: Secrets of at least 32 characters. The first encrypts new cookies. Any of them can decrypt.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        cookie_name:
                          description: Default `doorward_` and the authenticator's name.
                          type: string
                          nullable: true
                        cookie_domain:
                          description: One sign-in then serves this domain and all under it, each of which is sent the cookie.
                          type: string
                          nullable: true
                        cookie_same_site:
                          description: Default `lax`.
                          type: string
                          enum:
                          - strict
                          - lax
                          - none
                          nullable: true
                        redirect_url:
                          description: One callback for all the domains that share the cookie, in place of `callback_path` under each.
                          type: string
                          nullable: true
                        callback_path:
                          description: Register it with the provider, under each domain. Default `/oauth2/callback`.
                          type: string
                          nullable: true
                        sign_out_path:
                          description: Default `/oauth2/sign_out`.
                          type: string
                          nullable: true
                        sign_out_url:
                          description: The provider's page for signing out, in place of the discovered one. `none` ends only our own session.
                          type: string
                          nullable: true
                        after_sign_out_url:
                          description: Where the user lands after signing out. Register it with the provider.
                          type: string
                          nullable: true
                        default_return_url:
                          description: Where a callback leads when the page that began its sign-in is not known. Default `/`.
                          type: string
                          nullable: true
                        max_session_age:
                          description: How long a session lasts, however often it is renewed. Default 12h.
                          type: string
                          nullable: true
                        outlive_tokens:
                          description: Without a refresh token, keep the session until `max_session_age` rather than until its tokens end.
                          type: boolean
                          nullable: true
                        session_store:
                          description: A Redis or Valkey URL. Sessions are kept there, where they can be ended, and the cookie is small.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            url:
                              type: string
                              nullable: true
                            password_file:
                              description: The password as it is, with no encoding.
                              type: string
                              nullable: true
                        backchannel_logout_path:
                          description: Where the provider posts logout tokens; it needs `session_store`. Default `/oauth2/backchannel_logout`.
                          type: string
                          nullable: true
                        refresh_store:
                          description: A Redis or Valkey URL. With it, only one replica spends a refresh token that is good for one use.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            url:
                              type: string
                              nullable: true
                            password_file:
                              description: The password as it is, with no encoding.
                              type: string
                              nullable: true
                        trusted_origins:
                          description: Other origins whose pages may write with the session.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        tls:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            ca_file:
                              description: PEM certificates to trust in place of the system's.
                              type: string
                              nullable: true
                            ca:
                              description: The same, written inline.
                              type: string
                              nullable: true
                            cert_file:
                              description: A client certificate, for mTLS.
                              type: string
                              nullable: true
                            key_file:
                              type: string
                              nullable: true
                        proxy:
                          type: string
                          nullable: true
                        insecure_http:
                          description: Allow the provider and the site itself to be on `http://` beyond loopback.
                          type: boolean
                          nullable: true
                    basic:
                      description: Passwords from an htpasswd file.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        htpasswd_file:
                          description: '`user:hash` lines, with bcrypt or Argon2 hashes.'
                          type: string
                          nullable: true
                        allow_weak_hashes:
                          description: Take `{SHA}` and `$apr1$` hashes too, which are quick to crack.
                          type: boolean
                          nullable: true
                        claims:
                          description: Claims by user name, for rules and headers.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          additionalProperties:
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                    api_key:
                      description: API keys, stored as digests.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        keys_file:
                          description: Lines made by `doorward key new` or `doorward key import`.
                          type: string
                          nullable: true
                        from:
                          description: 'Where the key is sent. Default: the `x-api-key` header.'
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            header:
                              description: '`authorization` takes the `Bearer` scheme; in another header the scheme is optional.'
                              type: string
                              nullable: true
                            scheme:
                              description: The word before the token in `header`, in place of `Bearer`. With `none`, the whole value is the token.
                              type: string
                              nullable: true
                            cookie:
                              type: string
                              nullable: true
                            query:
                              type: string
                              nullable: true
                            trusted_origins:
                              description: Other origins whose pages may write with the cookie.
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              items:
                                type: string
                                nullable: true
                    mtls:
                      description: The client certificate that the gateway verified.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        principals:
                          description: The principals to accept, each exact or ending in `/*`. By default, any that the gateway verified.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                    address:
                      description: The client's address.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        networks:
                          description: The narrowest network that holds the client's address gives its identity.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                            nullable: true
                            properties:
                              cidr:
                                type: string
                                nullable: true
                              subject:
                                type: string
                                nullable: true
                              claims:
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                                nullable: true
                    introspection:
                      description: Opaque tokens, checked at their issuer (RFC 7662).
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        url:
                          type: string
                          nullable: true
                        client_id:
                          type: string
                          nullable: true
                        client_secret_file:
                          type: string
                          nullable: true
                        bearer_token_file:
                          description: In place of a client id and secret.
                          type: string
                          nullable: true
                        audience:
                          description: The token's `aud` must name one of these.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        any_audience:
                          description: Accept any access token of this issuer, in place of `audience`.
                          type: boolean
                          nullable: true
                        issuer:
                          description: If set, the token's `iss` must be one of these.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        token_format:
                          description: The form of this issuer's access tokens. A token of another form is refused without a call.
                          type: string
                          enum:
                          - jwt
                          nullable: true
                        cache_ttl:
                          description: How long an active token is believed without asking again. Default 30s, at most 1h; 0s for never.
                          type: string
                          nullable: true
                        cache_max_bytes:
                          description: A number of bytes, such as 4096, 16KiB or 1MiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        timeout:
                          description: Default 1s, at most 30s.
                          type: string
                          nullable: true
                        max_in_flight:
                          type: integer
                          nullable: true
                        from:
                          description: When this is given, only the places that it names are read.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            header:
                              description: '`authorization` takes the `Bearer` scheme; in another header the scheme is optional.'
                              type: string
                              nullable: true
                            scheme:
                              description: The word before the token in `header`, in place of `Bearer`. With `none`, the whole value is the token.
                              type: string
                              nullable: true
                            cookie:
                              type: string
                              nullable: true
                            query:
                              type: string
                              nullable: true
                            trusted_origins:
                              description: Other origins whose pages may write with the cookie.
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              items:
                                type: string
                                nullable: true
                        max_token_bytes:
                          description: Default 16KiB, at most 128KiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        dpop:
                          description: Accept tokens that are bound to a key, with their proofs (RFC 9449).
                          type: string
                          enum:
                          - required
                          - optional
                          nullable: true
                        dpop_store:
                          description: A Redis or Valkey URL. With it, a proof passes once among all replicas.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            url:
                              type: string
                              nullable: true
                            password_file:
                              description: The password as it is, with no encoding.
                              type: string
                              nullable: true
                        tls:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            ca_file:
                              description: PEM certificates to trust in place of the system's.
                              type: string
                              nullable: true
                            ca:
                              description: The same, written inline.
                              type: string
                              nullable: true
                            cert_file:
                              description: A client certificate, for mTLS.
                              type: string
                              nullable: true
                            key_file:
                              type: string
                              nullable: true
                        insecure_http:
                          type: boolean
                          nullable: true
                        proxy:
                          type: string
                          nullable: true
                    remote:
                      description: A credential that a service of yours knows, such as a session cookie.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        url:
                          description: It gets a GET that carries the credential, and nothing else of the request.
                          type: string
                          nullable: true
                        from:
                          description: 'Where the credential is sent. Default: the `authorization` header.'
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            header:
                              description: '`authorization` takes the `Bearer` scheme; in another header the scheme is optional.'
                              type: string
                              nullable: true
                            scheme:
                              description: The word before the token in `header`, in place of `Bearer`. With `none`, the whole value is the token.
                              type: string
                              nullable: true
                            cookie:
                              type: string
                              nullable: true
                            query:
                              type: string
                              nullable: true
                            trusted_origins:
                              description: Other origins whose pages may write with the cookie.
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              items:
                                type: string
                                nullable: true
                        subject:
                          description: CEL over `response`. Without a value, the credential is refused.
                          type: string
                          nullable: true
                        claims:
                          description: CEL over `response`, by the claim's name.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          additionalProperties:
                            type: string
                            nullable: true
                        scopes:
                          description: 'CEL over `response`: a list, or a space-separated string.'
                          type: string
                          nullable: true
                        expires:
                          description: 'CEL over `response`: when the credential ends, as an RFC 3339 time or in Unix seconds.'
                          type: string
                          nullable: true
                        refuse_on:
                          description: Statuses that refuse the credential, beside 401 and 403.
                          type: array
                          nullable: true
                          items:
                            type: integer
                            nullable: true
                        cache_ttl:
                          description: How long a reply is believed without asking again. Default 30s, at most 1h; 0s for never.
                          type: string
                          nullable: true
                        cache_max_bytes:
                          description: A number of bytes, such as 4096, 16KiB or 1MiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        timeout:
                          description: Default 1s, at most 30s.
                          type: string
                          nullable: true
                        max_in_flight:
                          type: integer
                          nullable: true
                        max_token_bytes:
                          description: Default 16KiB, at most 128KiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        tls:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            ca_file:
                              description: PEM certificates to trust in place of the system's.
                              type: string
                              nullable: true
                            ca:
                              description: The same, written inline.
                              type: string
                              nullable: true
                            cert_file:
                              description: A client certificate, for mTLS.
                              type: string
                              nullable: true
                            key_file:
                              type: string
                              nullable: true
                        insecure_http:
                          type: boolean
                          nullable: true
                        proxy:
                          type: string
                          nullable: true
                    token_review:
                      description: Service account tokens, checked by a Kubernetes API server.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        audience:
                          description: The token must be for one of these, as a projected volume's `audience` makes it.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        url:
                          description: Another API server's address. By default Doorward asks its own cluster, as its own service account.
                          type: string
                          nullable: true
                        bearer_token_file:
                          description: 'With `url`: a token that may create TokenReviews there.'
                          type: string
                          nullable: true
                        cache_ttl:
                          description: How long a token is believed without asking again. Default 10s, at most 1h; 0s for never.
                          type: string
                          nullable: true
                        cache_max_bytes:
                          description: A number of bytes, such as 4096, 16KiB or 1MiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        timeout:
                          description: Default 1s, at most 30s.
                          type: string
                          nullable: true
                        max_in_flight:
                          type: integer
                          nullable: true
                        from:
                          description: When this is given, only the places that it names are read.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            header:
                              description: '`authorization` takes the `Bearer` scheme; in another header the scheme is optional.'
                              type: string
                              nullable: true
                            scheme:
                              description: The word before the token in `header`, in place of `Bearer`. With `none`, the whole value is the token.
                              type: string
                              nullable: true
                            cookie:
                              type: string
                              nullable: true
                            query:
                              type: string
                              nullable: true
                            trusted_origins:
                              description: Other origins whose pages may write with the cookie.
                              x-kubernetes-preserve-unknown-fields: true
                              nullable: true
                              items:
                                type: string
                                nullable: true
                        max_token_bytes:
                          description: Default 16KiB, at most 128KiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                        tls:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          properties:
                            ca_file:
                              description: PEM certificates to trust in place of the system's.
                              type: string
                              nullable: true
                            ca:
                              description: The same, written inline.
                              type: string
                              nullable: true
                            cert_file:
                              description: A client certificate, for mTLS.
                              type: string
                              nullable: true
                            key_file:
                              type: string
                              nullable: true
                        insecure_http:
                          type: boolean
                          nullable: true
                        proxy:
                          type: string
                          nullable: true
                    map_claims:
                      description: CEL over `claims` and `identity`, by the name of the claim that it sets.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: string
                        nullable: true
                    failure_limit:
                      description: Limits the wrong credentials that one client address may try.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        limit:
                          description: Wrong credentials in a burst, from one address.
                          type: integer
                          nullable: true
                        per:
                          description: The time in which a spent burst comes back. At most 24h.
                          type: string
                          nullable: true
                        ipv6_prefix:
                          description: IPv6 addresses that share this many bits count as one. Default 64.
                          type: integer
                          nullable: true
                        exempt:
                          description: Networks that are never limited.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
              backends:
                description: Policy services, by name, for this resource's `check` and `mutate`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
                nullable: true
                additionalProperties:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  nullable: true
                  properties:
                    url:
                      description: |-
                        `https://…`, `http://…` on loopback, or `unix:SOCKET[:/PATH]`.
                        Only `subject_access_review` may leave it out, to ask Doorward's own cluster.
                      type: string
                      nullable: true
                    protocol:
                      type: string
                      enum:
                      - webhook
                      - status
                      - opa
                      - authzen
                      - grpc
                      - ext_authz
                      - subject_access_review
                      nullable: true
                    timeout:
                      description: For the whole call. Default 1s, at most 30s.
                      type: string
                      nullable: true
                    connect_timeout:
                      description: For making a connection. By default only `timeout` bounds it.
                      type: string
                      nullable: true
                    on_error:
                      type: string
                      enum:
                      - deny
                      - allow
                      nullable: true
                    error_status:
                      description: The status of a refusal when the backend fails. Default 503.
                      type: integer
                      nullable: true
                    shadow:
                      description: Log and count what the backend would refuse, and let it through.
                      type: boolean
                      nullable: true
                    send:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        headers:
                          description: Request headers to send. None by default.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        query:
                          type: boolean
                          nullable: true
                        has_query:
                          description: Whether the request has a query, for a backend that is not sent it.
                          type: boolean
                          nullable: true
                        sni:
                          description: The TLS server name, where the gateway gives it.
                          type: boolean
                          nullable: true
                        body:
                          description: The parsed body, on routes that have `body`.
                          type: boolean
                          nullable: true
                        path:
                          type: string
                          enum:
                          - full
                          - route
                          nullable: true
                        source_ip:
                          type: boolean
                          nullable: true
                        drop_claims:
                          description: Claims to leave out.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        drop_arguments:
                          description: Fields to leave out of MCP arguments and of the body; `a.b` names a nested one.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                    accept:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        upstream_headers:
                          description: Headers that the backend may set on an allowed request.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        client_headers:
                          description: Headers that the backend may add to the client's response.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                        metadata:
                          description: Keys of Envoy's dynamic metadata that the backend may set on an allowed request.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                          items:
                            type: string
                            nullable: true
                    relay:
                      description: For the `status` protocol.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        redirect:
                          description: A redirect is a denial, and the client gets it.
                          type: boolean
                          nullable: true
                        body:
                          description: The client gets a denial's body.
                          type: boolean
                          nullable: true
                    deny_on:
                      description: 'For the `status` protocol: more statuses that deny, each with the status that the client gets.'
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: integer
                        nullable: true
                    resource:
                      description: For `subject_access_review`.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        verb:
                          type: string
                          nullable: true
                        group:
                          description: By default, the core group.
                          type: string
                          nullable: true
                        resource:
                          type: string
                          nullable: true
                        subresource:
                          type: string
                          nullable: true
                        namespace:
                          description: Without it, the caller needs the right in every namespace.
                          type: string
                          nullable: true
                        name:
                          description: Without it, the caller needs the right for every name.
                          type: string
                          nullable: true
                    user:
                      description: 'For `subject_access_review`: CEL that names the user. By default the caller''s subject.'
                      type: string
                      nullable: true
                    groups:
                      description: 'For `subject_access_review`: CEL that lists the user''s groups. By default the claim `groups`.'
                      type: string
                      nullable: true
                    cache:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        allow_ttl:
                          description: How long an allow is reused, at most 1h. Allows are not cached without it.
                          type: string
                          nullable: true
                        deny_ttl:
                          description: How long a denial is reused, at most 1h. Denials are not cached without it.
                          type: string
                          nullable: true
                        stale_if_error:
                          description: How long past its time a decision is reused while the backend is failing, at most 1h.
                          type: string
                          nullable: true
                        max_bytes:
                          description: Default 16MiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                    breaker:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        failures:
                          description: Failures in a row that open the breaker. Default 5.
                          type: integer
                          nullable: true
                        open_for:
                          description: How long it stays open before one probe is let through. Default 5s.
                          type: string
                          nullable: true
                    max_in_flight:
                      description: Calls at once; further ones fail without waiting. Default 256.
                      type: integer
                      nullable: true
                    max_reply_bytes:
                      description: Of a reply's body. Default 1MiB, at most 16MiB.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                    max_reply_header_bytes:
                      description: Of a reply's headers, and of those that it asks to set. Default 16KiB, at most 128KiB.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                    signing_secret_file:
                      description: 'The HMAC key that signs each call: the file''s exact bytes.'
                      type: string
                      nullable: true
                    bearer_token_file:
                      type: string
                      nullable: true
                    tls:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        ca_file:
                          description: PEM certificates to trust in place of the system's.
                          type: string
                          nullable: true
                        ca:
                          description: The same, written inline.
                          type: string
                          nullable: true
                        cert_file:
                          description: A client certificate, for mTLS.
                          type: string
                          nullable: true
                        key_file:
                          type: string
                          nullable: true
                    insecure_http:
                      description: Allow `http://` beyond loopback.
                      type: boolean
                      nullable: true
                    http2:
                      description: Speak HTTP/2 without negotiating it.
                      type: boolean
                      nullable: true
                    proxy:
                      description: An HTTP proxy's URL. Backends do not use `HTTPS_PROXY`.
                      type: string
                      nullable: true
              lookups:
                description: Services that this resource's rules read as `lookups.NAME`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
                nullable: true
                additionalProperties:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  nullable: true
                  properties:
                    url:
                      description: As a backend's. Each `{name}` in its path takes a value from `params`.
                      type: string
                      nullable: true
                    params:
                      description: CEL expressions, for the URL's path.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: string
                        nullable: true
                    query:
                      description: CEL expressions, for the URL's query. A list repeats the name.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: string
                        nullable: true
                    headers:
                      description: CEL expressions.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      additionalProperties:
                        type: string
                        nullable: true
                    body:
                      description: 'Makes the call a POST of JSON: a CEL expression, or a map or list of them.'
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                    cache:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        ttl:
                          description: How long a reply is reused, at most 1h.
                          type: string
                          nullable: true
                        stale_if_error:
                          description: How long past its time a reply is reused while the service is failing, at most 1h.
                          type: string
                          nullable: true
                        max_bytes:
                          description: Default 16MiB.
                          x-kubernetes-preserve-unknown-fields: true
                          nullable: true
                    timeout:
                      description: For the whole call. Default 1s, at most 30s.
                      type: string
                      nullable: true
                    connect_timeout:
                      description: For making a connection. By default only `timeout` bounds it.
                      type: string
                      nullable: true
                    max_reply_bytes:
                      description: Of a reply's body. Default 1MiB, at most 16MiB.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                    max_reply_header_bytes:
                      description: Of a reply's headers. Default 16KiB, at most 128KiB.
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                    breaker:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        failures:
                          description: Failures in a row that open the breaker. Default 5.
                          type: integer
                          nullable: true
                        open_for:
                          description: How long it stays open before one probe is let through. Default 5s.
                          type: string
                          nullable: true
                    max_in_flight:
                      description: Calls at once; further ones fail without waiting. Default 256.
                      type: integer
                      nullable: true
                    signing_secret_file:
                      description: 'The HMAC key that signs each call''s body: the file''s exact bytes.'
                      type: string
                      nullable: true
                    bearer_token_file:
                      type: string
                      nullable: true
                    tls:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      nullable: true
                      properties:
                        ca_file:
                          description: PEM certificates to trust in place of the system's.
                          type: string
                          nullable: true
                        ca:
                          description: The same, written inline.
                          type: string
                          nullable: true
                        cert_file:
                          description: A client certificate, for mTLS.
                          type: string
                          nullable: true
                        key_file:
                          type: string
                          nullable: true
                    insecure_http:
                      description: Allow `http://` beyond loopback.
                      type: boolean
                      nullable: true
                    http2:
                      description: Speak HTTP/2 without negotiating it.
                      type: boolean
                      nullable: true
                    proxy:
                      description: An HTTP proxy's URL. Lookups do not use `HTTPS_PROXY`.
                      type: string
                      nullable: true
          status:
            type: object
            properties:
              conditions:
                description: '`Accepted` says whether the latest spec is in force, and if not, why.'
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
                items:
                  type: object
                  required:
                  - type
                  - status
                  properties:
                    type:
                      type: string
                    status:
                      type: string
                    reason:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                      format: int64
                    lastTransitionTime:
                      type: string
                      format: date-time
              domains:
                description: The domains that it serves now.
                type: string
              lastAccepted:
                description: 'While the spec is wrong: the last good one, as JSON, for replicas that start later.'
                type: object
                properties:
                  generation:
                    type: integer
                    format: int64
                  spec:
                    type: string
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mcpwebhookconfigs.doorward.io
spec:
  group: doorward.io
  scope: Namespaced
  names:
    kind: MCPWebhookConfig
    plural: mcpwebhookconfigs
    singular: mcpwebhookconfig
    categories:
    - doorward
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Accepted
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].reason
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        description: Webhooks in ToolHive's format, which an MCP route takes by this resource's name.
        type: object
        required:
        - spec
        properties:
          spec:
            description: 'Lists of hooks, or one hook''s keys beside `type: validating` or `type: mutating`.'
            type: object
            x-kubernetes-preserve-unknown-fields: true
            properties:
              mutating:
                description: Hooks that may patch a message, in order.
                type: array
                items:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    name:
                      description: For logs and metrics.
                      type: string
                    url:
                      description: An https:// URL.
                      type: string
                    timeout:
                      description: From 1s to 30s. Default 10s.
                      x-kubernetes-preserve-unknown-fields: true
                    failurePolicy:
                      description: '`fail`, the default, or `ignore`.'
                      type: string
                    hmacSecretRef:
                      description: The key that signs each call.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        name:
                          description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                          type: string
                        key:
                          description: A key of that Secret.
                          type: string
                    bearerTokenSecretRef:
                      description: A token that is sent with each call.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        name:
                          description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                          type: string
                        key:
                          description: A key of that Secret.
                          type: string
                    tlsConfig:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        caSecretRef:
                          description: PEM certificates to trust in place of the system's.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                              type: string
                            key:
                              description: A key of that Secret.
                              type: string
                        clientCertSecretRef:
                          description: A client certificate, for mTLS.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                              type: string
                            key:
                              description: A key of that Secret.
                              type: string
                        clientKeySecretRef:
                          description: That certificate's key.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                              type: string
                            key:
                              description: A key of that Secret.
                              type: string
                        insecureSkipVerify:
                          description: Trust any server, and allow http://.
                          type: boolean
              validating:
                description: Hooks that must all allow the final message, in order.
                type: array
                items:
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    name:
                      description: For logs and metrics.
                      type: string
                    url:
                      description: An https:// URL.
                      type: string
                    timeout:
                      description: From 1s to 30s. Default 10s.
                      x-kubernetes-preserve-unknown-fields: true
                    failurePolicy:
                      description: '`fail`, the default, or `ignore`.'
                      type: string
                    hmacSecretRef:
                      description: The key that signs each call.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        name:
                          description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                          type: string
                        key:
                          description: A key of that Secret.
                          type: string
                    bearerTokenSecretRef:
                      description: A token that is sent with each call.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        name:
                          description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                          type: string
                        key:
                          description: A key of that Secret.
                          type: string
                    tlsConfig:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        caSecretRef:
                          description: PEM certificates to trust in place of the system's.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                              type: string
                            key:
                              description: A key of that Secret.
                              type: string
                        clientCertSecretRef:
                          description: A client certificate, for mTLS.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                              type: string
                            key:
                              description: A key of that Secret.
                              type: string
                        clientKeySecretRef:
                          description: That certificate's key.
                          x-kubernetes-preserve-unknown-fields: true
                          properties:
                            name:
                              description: 'A Secret of this namespace, with the label doorward.io/readable: "true".'
                              type: string
                            key:
                              description: A key of that Secret.
                              type: string
                        insecureSkipVerify:
                          description: Trust any server, and allow http://.
                          type: boolean
          status:
            type: object
            properties:
              conditions:
                description: '`Accepted` says whether the latest spec is in force, and if not, why.'
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
                items:
                  type: object
                  required:
                  - type
                  - status
                  properties:
                    type:
                      type: string
                    status:
                      type: string
                    reason:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      type: integer
                      format: int64
                    lastTransitionTime:
                      type: string
                      format: date-time
              domains:
                description: The domains that it serves now.
                type: string
              lastAccepted:
                description: 'While the spec is wrong: the last good one, as JSON, for replicas that start later.'
                type: object
                properties:
                  generation:
                    type: integer
                    format: int64
                  spec:
                    type: string
