# A Mapping that is safe behind the check. Hold each of yours to its comments.
apiVersion: getambassador.io/v3alpha1
kind: Mapping
metadata:
  name: shop
  namespace: default
spec:
  hostname: shop.example.com
  # End it with a slash. Emissary replaces the prefix with `/` after the check, so with `/shop`,
  # `/shopadmin/users` would miss the policy's `/shop/admin/*` and still reach `/admin/users`.
  prefix: /shop/
  # No `headers` or `query_parameters` that Doorward sets or removes, such as `authorization` or `x-auth-*`:
  # Emissary chooses the Mapping again after the check.
  service: shop:3000
