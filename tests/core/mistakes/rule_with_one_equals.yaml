version: 1
hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [anonymous]
    routes:
      - path: /orders/{id}
        require: claims.sub = "alice"

#> FILE:8:18: the rule is not valid CEL: unexpected '= ' (character 12)
#>   fix: CEL compares with `==` and `!=`
#> 1 mistake
