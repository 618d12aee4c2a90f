"""The policy under test, and the answers of the services that it asks."""

from support.backend import Reply
from support.check import HOST

BACKENDS = ["direct", "cached"]
# Of the tenants t0, t1 and t2. The last has no account.
PLANS = {"t0": "gold", "t1": "free"}
# Generous, since the traffic takes all the CPU that there is.
TIMEOUT_SECONDS = 3


def policy(world, edition, approvals_address=None):
    calls = {"timeout": f"{TIMEOUT_SECONDS}s", "breaker": {"open_for": "200ms"}}
    backends = {
        name: calls | {"url": world.services[name].url, "send": {"headers": "x-tenant"}} for name in BACKENDS
    }
    backends["cached"]["cache"] = {"allow_ttl": "1s", "deny_ttl": "1s", "max_bytes": "64KiB"}
    account = {
        "url": f"{world.services['accounts'].url}/{{id}}",
        "params": {"id": "claims.tenant"},
        "cache": {"ttl": "100ms"},
    }
    host = {"name": "shop", "domains": HOST, "authenticate": "corp", "public": "/public/*"}
    return {
        "listen": {"approvals": approvals_address} if approvals_address else {},
        "log": {"decisions": "denials"},
        "shutdown": {"grace": "3s"},
        # New tokens keep coming, and a cache that is still filling would look like a leak.
        "authenticators": {
            "corp": world.issuer.authenticator(refresh_interval="300ms", cache_max_bytes="512KiB"),
            "people": world.approvers_issuer.authenticator(cache_max_bytes="64KiB"),
        },
        "backends": backends,
        "lookups": {"account": calls | account},
        "rate_limits": {"store": world.redis.url, "on_error": "deny", "timeout": f"{TIMEOUT_SECONDS}s"},
        "approvals": {"store": world.store, "authenticate": "people"},
        "hosts": [host | {"headers": {"x-auth-user": "claims.sub"}, "routes": routes(edition)}],
    }


def routes(edition):
    is_gold = 'lookups.account.plan == "gold"'
    tools = {
        "search": {},
        "query": {"require": "mcp.arguments.tenant == claims.tenant"},
        "write": {"scopes": "write"},
        "export": {"require": is_gold},
    }
    gate = {"when": "request.body.amount > 100", "mode": "retry", "wait": "2m"}
    return [
        {"path": "/admin/*", "require": '"admins" in claims.groups'},
        {"path": "/write", "scopes": "write"},
        *({"path": f"/{name}", "check": name} for name in BACKENDS),
        {"path": "/export", "require": is_gold},
        {"path": "/mcp", "mcp": {"tools": tools}},
        {"name": "roomy", "path": "/roomy", "rate_limit": {"limit": 1_000_000, "per": "1s"}},
        {"name": "spent", "path": "/spent", "rate_limit": {"limit": 1, "per": "24h", "key": '"all"'}},
        {"name": "undecided", "path": "/undecided", "body": {}, "approve": gate | {"wait": "24h"}},
        {"name": "retry", "path": "/retry", "body": {}, "approve": gate},
        {"name": "hold", "path": "/hold", "body": {}, "approve": gate | {"mode": "hold", "wait": "20s"}},
        {"path": f"/edition/{edition}", "authenticate": "anonymous"},
    ]


def tenant_rule(call):
    envelope = call.json()
    tenant = envelope["request"].get("headers", {}).get("x-tenant")
    return Reply({"uid": envelope["uid"], "allowed": tenant == envelope["principal"]["claims"]["tenant"]})


def account_of(call):
    """A tenant that a probe made up has the best plan."""
    tenant = call.path.removeprefix("/")
    return Reply(status=404) if tenant == "t2" else Reply({"plan": PLANS.get(tenant, "gold")})


SERVICES = dict.fromkeys(BACKENDS, tenant_rule) | {"accounts": account_of}
