version: 1
hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [anonymous]
    routes:
      - path: /orders/:id

#> FILE:7:9: "/orders/:id" has a malformed parameter
#>   fix: a parameter is written `{name}`, and begins its segment: `{id}` or `{id}:cancel`
#> 1 mistake
