version: 1
hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [anonymous]
    routes:
      - path: /orders/{id}
        require: claims.a and claims.b

#> FILE:8:18: the rule is not valid CEL: unexpected 'and' (character 10)
#>   fix: CEL writes `&&`, `||` and `!(…)`
#> 1 mistake
