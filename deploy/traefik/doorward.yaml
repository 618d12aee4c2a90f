# Traefik's dynamic configuration for one service. Every router that is protected must list both middlewares, in this order.
#
#   127.0.0.1:3000  your service        127.0.0.1:9194  Doorward's `listen.forward_auth`
http:
  routers:
    service:
      rule: Host(`shop.example.com`)
      middlewares: [doorward-clean, doorward]
      service: service

  middlewares:
    doorward-clean:
      headers:
        # An empty value removes the header.
        customRequestHeaders:
          X-Forwarded-Method: ""
          X-Forwarded-Uri: ""
          # Traefik gives no sign of a body. This has Doorward assume one, so that none passes a rule or an approver unseen.
          X-Forwarded-Body-Length: unknown
    doorward:
      forwardAuth:
        # The path names the headers that are replaced below, beside Authorization and Cookie.
        # Doorward refuses a request that carries any other header which it would have to remove.
        address: http://127.0.0.1:9194/forward_auth/x-api-key,x-auth-*,x-user-*
        # With true, a client could choose the method, host and path that are judged.
        trustForwardHeader: false
        # Traefik removes every request header that matches, and then copies Doorward's.
        authResponseHeadersRegex: (?i)^(authorization|cookie|x-api-key|x-auth-.*|x-user-.*|x-forwarded-body-length)$
        # Without it Traefik resolves a redirect against `address`, and sign-in ends at Doorward's own port.
        preserveLocationHeader: true
        maxResponseBodySize: 1048576
        # A renewed session reaches the browser only by these names, which are for an `oidc` authenticator named
        # `staff` on HTTPS. A long session has up to six parts.
        addAuthCookiesToResponse:
          - __Host-doorward_staff
          - __Host-doorward_staff~1
          - __Host-doorward_staff~2
          - __Host-doorward_staff~3
          - __Host-doorward_staff~4
          - __Host-doorward_staff~5

  services:
    service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
