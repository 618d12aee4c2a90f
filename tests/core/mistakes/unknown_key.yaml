version: 1
hosts:
  - name: shop
    domains: [shop.example.com]
    authenticate: [anonymous]
colour: blue

#> FILE:6:1: unknown key `colour`
#>   fix: use one of: version, listen, log, limits, shutdown, privacy, trusted_proxies, revocation_file, signing, rate_limits, approvals, kubernetes, data, authenticators, backends, lookups, hosts
#> 1 mistake
