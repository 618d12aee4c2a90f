"""Requests whose right answers are known, in the form that the load generator takes."""

import json
from functools import cached_property

from support.check import HOST
from support.issuer import Key

from .policy import PLANS

TENANTS = ["t0", "t1", "t2"]
REGULARS = 30
# More than the token cache holds.
STRANGERS = 1500


class Caller:
    def __init__(self, world, number):
        self.world, self.name, self.tenant = world, f"user{number}", TENANTS[number % 3]
        self.is_admin, self.can_write = bool(number % 2), bool(number % 5)

    @cached_property
    def token(self):
        return self.signed()

    def signed(self, **changed):
        claims = {
            "tenant": self.tenant,
            "groups": ["admins" if self.is_admin else "admins-old"],
            "scope": "write" if self.can_write else "read",
        }
        return self.world.issuer.token(self.name, **{"key": self.world.key} | claims | changed)

    def case(self, path, right, **parts):
        return case(path, right, **{"token": self.token, "user": self.name} | parts)

    def call(self, tool, right, *, needs=None, **arguments):
        params = {"name": tool, "arguments": arguments}
        message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        return self.case("/mcp", right, body=json.dumps(message), needs=needs)


def case(path, right, *, token=None, user=None, headers=None, body="", needs=None):
    """Every client also claims to be root."""
    headers = {"x-auth-user": "root"} | (headers or {})
    headers |= {"authorization": f"Bearer {token}"} if token else {}
    headers |= {"content-type": "application/json"} if body else {}
    request = {"host": HOST, "path": path, "headers": headers, "body": body}
    return request | {"right": right, "user": user, "needs": needs}


def ok_if(is_allowed, otherwise="policy_denied"):
    return "ok" if is_allowed else otherwise


def rules(caller):
    yield caller.case("/orders", "ok")
    yield caller.case("/admin/a", ok_if(caller.is_admin))
    yield caller.case("//admin;x/", ok_if(caller.is_admin))
    yield caller.case("/write", ok_if(caller.can_write, "insufficient_scope"))
    yield case("/public/a", "ok", token="junk" if caller.is_admin else None)
    yield caller.case("/public/%2e%2e/admin" if caller.is_admin else "/public/..;/admin", "bad_request")
    yield case("/orders", "missing_credentials")


def bad_tokens(caller):
    for token in [caller.signed(ttl=-600), caller.signed(aud="other"), caller.token[:-8] + "A" * 8]:
        yield case("/orders", "invalid_credentials", token=token)
    # The replicas had this one in their caches until its key was withdrawn.
    stale = caller.world.stale_tokens.get(caller.name) or caller.signed(key=Key("ES256"))
    yield case("/orders", "invalid_credentials", token=stale, needs="issuer")


def new_tokens(caller):
    yield caller.case("/admin/a", ok_if(caller.is_admin))


def mcp(caller):
    yield caller.call("search", "ok")
    yield caller.call("drop", "policy_denied")
    yield caller.call("write", ok_if(caller.can_write, "insufficient_scope"))
    for tenant in TENANTS:
        yield caller.call("query", ok_if(tenant == caller.tenant), tenant=tenant)
    # A large body is checked on another task, or thread.
    yield caller.call("query", ok_if(caller.tenant == "t0"), text="x" * 9000, tenant="t0")
    twice = caller.call("search", "bad_request")
    yield twice | {"body": twice["body"].replace('"name"', '"name": "drop", "name"')}


def lookups(caller):
    right = ok_if(PLANS.get(caller.tenant) == "gold")
    yield caller.case("/export", right, needs="accounts")
    yield caller.call("export", right, needs="accounts")


def backend(name):
    def cases(caller):
        for tenant in TENANTS:
            yield caller.case(
                f"/{name}", ok_if(tenant == caller.tenant), headers={"x-tenant": tenant}, needs=name
            )

    return cases


def rate_limits(caller):
    yield caller.case("/roomy", "ok", needs="redis")
    yield caller.case("/spent", "rate_limited", needs="redis")


def gates(caller):
    for amount, right in [(100, "ok"), (101, "approval_pending")]:
        yield caller.case("/undecided", right, body=json.dumps({"amount": amount}), needs="postgres")


def callers(world):
    return [Caller(world, number) for number in range(REGULARS + STRANGERS)]


def lanes(callers):
    regulars, strangers = callers[:REGULARS], callers[REGULARS:]

    def lane(name, cases, streams, pause_ms=0, callers=regulars):
        cases = [each for caller in callers for each in cases(caller)]
        return {"name": name, "streams": streams, "pause_ms": pause_ms, "cases": cases}

    # The pauses keep the neighbours from taking the CPU that Doorward should have.
    return [
        lane("rules", rules, 96),
        lane("bad tokens", bad_tokens, 6),
        lane("new tokens", new_tokens, 4, callers=strangers),
        lane("MCP", mcp, 24),
        lane("lookups", lookups, 24),
        lane("cached backend", backend("cached"), 24),
        lane("direct backend", backend("direct"), 2, pause_ms=10),
        lane("rate limits", rate_limits, 8),
        lane("gates", gates, 2, pause_ms=20),
    ]
