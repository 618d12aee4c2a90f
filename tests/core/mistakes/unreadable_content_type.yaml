version: 1
hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [anonymous]
    routes:
      - path: /orders/{id}
        body: {content_types: [text/xml]}

#> FILE:8:32: a body of type text/xml cannot be read
#>   fix: use application/json, a +json type, application/x-www-form-urlencoded or multipart/form-data
#> 1 mistake
