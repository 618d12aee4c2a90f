version: 1
hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [anonymous]
    headers: {x-stage: production}

#> FILE:6:15: unknown variable `production`
#>   fix: use request, identity, claims, mcp, data, lookups, now, or for text write '"production"'
#> 1 mistake
