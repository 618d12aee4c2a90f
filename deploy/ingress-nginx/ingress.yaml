# ingress-nginx in front of one service. Doorward's policy needs
#
#   listen: {forward_auth: {address: "0.0.0.0:9194", proxy: ingress_nginx}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: shop
  annotations:
    # The path names the headers that are replaced below, beside Authorization and Cookie.
    # `$host` is the host that nginx routed by, which none of its headers tells.
    nginx.ingress.kubernetes.io/auth-url: http://doorward.doorward.svc.cluster.local:9194/forward_auth/x-api-key,x-auth-user,x-auth-groups,x-auth-request-redirect?host=$host
    # Each of these takes Doorward's value, or is removed. ingress-nginx puts the last in every check,
    # which hides whether the client sent one too.
    nginx.ingress.kubernetes.io/auth-response-headers: authorization,cookie,x-api-key,x-auth-user,x-auth-groups,x-auth-request-redirect
spec:
  ingressClassName: nginx
  rules:
    - host: shop.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: shop, port: {number: 3000}}
