"""Generates hosts, as they are written in a policy file. `name` and `domains` are added by the server."""

import copy
from collections.abc import Iterator
from random import Random

from .definitions import AUTHENTICATORS, BACKENDS, PAGE_FILE
from .expressions import (
    BASIC_RULES,
    BODY_RULES,
    CONNECTION_RULES,
    LIBRARY_RULES,
    LIMIT_KEYS,
    LOOKUP_RULES,
    LOOKUP_VALUES,
    MCP_RULES,
    PARAMETER_RULES,
    VALUES,
    rule_of,
)
from .outcome import NOTE_HEADER
from .routing import candidates, example, lineage, setting
from .vocabulary import MANAGED_HEADERS, METADATA_KEYS, PATTERNS, RULE_MESSAGES, SCOPES

PLAIN_PATHS = ["/a", "/a/*", "/a/{id}", "/a/b", "/a/{job}:cancel", "/a/{kind}-all:cancel", "/*"]
PUBLIC_PATHS = ["/open/*", "/a/open"]
METHODS = ["GET", "POST", "DELETE"]
DENIED_CODES = [
    "missing_credentials",
    "invalid_credentials",
    "insufficient_scope",
    "policy_denied",
    "rate_limited",
    "backend_unavailable",
]
DENIALS = [
    {"status": 404},
    {"status": 502, "body": {"code": "denial.code", "status": "denial.status"}},
    {"body": "claims.team", "headers": {NOTE_HEADER: "denial.code"}},
    {"page_file": PAGE_FILE},
    {"page_file": PAGE_FILE, "body": '"fixed"', "status": 451},
    {"redirect": "https://help.example.com/?why={{ denial.code }}"},
    {"redirect": "https://help.example.com/", "status": 303},
    {"redirect": "https://help.example.com/", "status": 404},
    {"status": 307, "headers": {"location": '"/new"'}},
]
RESPONSES = [
    {"body": {"team": "claims.team"}},
    {"body": "lookups.account.plan", "headers": {NOTE_HEADER: "lookups.quota.left"}},
    {"status": 204},
    {"status": 308, "headers": {"location": '"/new"'}},
    {"status": 410, "body": "claims.name"},
    {"status": 501, "body": '"fixed"'},
]


def some(random: Random, choices, most: int = 2) -> list:
    return random.sample(list(choices), random.randint(1, most))


def maybe(random: Random, chance: float, key: str, value) -> dict:
    return {key: value} if random.random() < chance else {}


def rate_limit(random: Random, burst: int) -> dict:
    # Over a day, nothing that is spent comes back during a run.
    return {"limit": burst, "per": "24h"} | maybe(random, 0.3, "key", random.choice(list(LIMIT_KEYS)))


def requirement(random: Random, rule: str) -> str | dict:
    own = maybe(random, 0.25, "status", random.choice([402, 404]))
    own |= maybe(random, 0.25, "message", random.choice(RULE_MESSAGES))
    return {"rule": rule} | own if own else rule


def backends(random: Random, rules: list[str]) -> list[str]:
    # Only `names` and `methods` tell one MCP message from another, and only `tiers` sets metadata.
    [choices] = random.choices(
        [["names", "methods"], ["tiers", "tiers-shadow"], ["down-advisory"], BACKENDS], [8, 2, 1, 11]
    )
    return some(random, choices, min(2, len(choices)))


def gate(random: Random, rules: list[str]) -> dict:
    return {"mode": "retry"} | maybe(random, 0.6, "when", random.choice(rules))


def value(random: Random) -> str:
    return random.choice(list(LOOKUP_VALUES if random.random() < 0.2 else VALUES))


# The keys that a host, a route and an MCP entry share. Each makes a value from the rules usable there.
SHARED_KEYS = {
    "scopes": lambda random, rules: some(random, SCOPES),
    "require": lambda random, rules: [requirement(random, rule) for rule in some(random, rules)],
    "check": backends,
    "rate_limit": lambda random, rules: [rate_limit(random, burst) for burst in some(random, [1, 2, 2, 3])],
    "approve": gate,
    "headers": lambda random, rules: {name: value(random) for name in some(random, MANAGED_HEADERS)},
    "metadata": lambda random, rules: {name: value(random) for name in some(random, METADATA_KEYS)},
}
# How much more often than the others a key is set.
FAVOUR = {"require": 1.4, "metadata": 0.8}


def usable_rules(route: dict) -> list[str]:
    """Those that only this route can have are listed several times."""
    own = [rule for name, rules in PARAMETER_RULES.items() if name in route.get("path", "") for rule in rules]
    own *= 4
    if "mcp" in route:
        own += MCP_RULES
    elif "body" in route:
        own += BODY_RULES
    return [*BASIC_RULES, *LIBRARY_RULES, *CONNECTION_RULES, *LOOKUP_RULES, *LOOKUP_RULES, *own * 4]


def shared_keys(random: Random, route: dict, chance: float) -> dict:
    """The chance is lower further out, or few requests would get as far as an entry."""
    rules = usable_rules(route)
    return {
        key: make(random, rules)
        for key, make in SHARED_KEYS.items()
        if random.random() < chance * FAVOUR.get(key, 1)
    }


def authenticate(random: Random) -> list[str]:
    if random.random() < 0.08:
        return ["anonymous"]
    names = ["corp"] if random.random() < 0.5 else some(random, AUTHENTICATORS)
    return [*names, "anonymous"] if random.random() < 0.4 else names


def denials(random: Random) -> dict:
    codes = some(random, [*DENIED_CODES, "policy_denied", "default", "default"], 3)
    return {code: copy.deepcopy(random.choice(DENIALS)) for code in codes}


def replacing_keys(random: Random, place: str) -> dict:
    """The keys with which a route replaces its host's, and `shadow`."""
    token = {"audience": place} | maybe(random, 0.6, "claims", {"note": value(random)})
    return (
        maybe(random, 0.15, "forward_credentials", random.random() < 0.7)
        | maybe(random, 0.2, "login", {"url": f"https://login.example.com/{random.randrange(100)}"})
        | maybe(random, 0.15, "upstream_token", token)
        | maybe(random, 0.3, "denials", denials(random))
        | maybe(random, 0.25, "shadow", True)
    )


def route_keys(random: Random, route: dict) -> dict:
    return (
        route
        | shared_keys(random, route, 0.25)
        | replacing_keys(random, route["path"])
        | maybe(random, 0.2, "authenticate", authenticate(random))
    )


def plain_route(random: Random, path: str) -> dict:
    route = (
        {"path": path}
        | maybe(random, 0.3, "methods", some(random, METHODS))
        | maybe(random, 0.35, "body", {})
    )
    route = route_keys(random, route)
    if "body" in route and random.random() < 0.6:
        route["require"] = [requirement(random, random.choice(list(BODY_RULES)))]
    return route | maybe(random, 0.2, "respond", copy.deepcopy(random.choice(RESPONSES)))


def mcp_route(random: Random) -> dict:
    route = {"path": "/mcp", "mcp": {}}
    for kind, patterns in PATTERNS.items():
        if random.random() < 0.9:
            listed = some(random, patterns, 3)
            route["mcp"][kind] = {pattern: shared_keys(random, route, 0.25) for pattern in listed}
    route["mcp"] |= maybe(random, 0.2, "denials", "status")
    return route_keys(random, route)


def host(random: Random) -> dict:
    while not loads(drafted := draft(random)):
        pass
    # With some keys left out of the whole host, more requests reach the others.
    for key in random.sample(["scopes", "check", "rate_limit", "approve", "metadata"], random.randint(0, 3)):
        for _, layer, _ in layers(drafted):
            layer.pop(key, None)
    for route in drafted["routes"]:
        if random.random() < (0.3 if "mcp" in route else 0.6):
            route["inherit"] = True
            if not loads(drafted):
                del route["inherit"]
        if random.random() < 0.5:
            route.setdefault("inherit", False)
    return drafted


def draft(random: Random) -> dict:
    # The wide paths are the parents, so they are drawn more often.
    paths = dict.fromkeys(some(random, [*PLAIN_PATHS, "/a/*", "/*"], 5))
    routes = [plain_route(random, path) for path in paths]
    routes.insert(random.randint(0, len(routes)), mcp_route(random))
    return (
        {"authenticate": authenticate(random)}
        | shared_keys(random, {}, 0.13)
        | replacing_keys(random, "host")
        | maybe(random, 0.3, "public", some(random, PUBLIC_PATHS))
        | maybe(random, 0.3, "unmatched", "deny")
        | {"routes": routes}
    )


def layers(host: dict) -> Iterator[tuple[str, dict, dict]]:
    """Each place that takes the shared keys: its kind, its keys, and its route."""
    yield "host", host, {}
    for route in host.get("routes", []):
        yield "route", route, route
        for kind in PATTERNS:
            for entry in route.get("mcp", {}).get(kind, {}).values():
                yield kind, entry, route


def lineages(host: dict, route: dict) -> Iterator[list[dict]]:
    """The route after its parents, for each of its methods. PUT stands for those that no route lists."""
    for method in route.get("methods", [*METHODS, "PUT"]):
        routes = candidates(host, method, example(route["path"]))
        yield lineage(routes[routes.index(route) :])


def loads(host: dict) -> bool:
    """False for the mistakes that generating, restricting or shrinking a host can make."""
    if "authenticate" not in host:
        return False
    for kind, layer, route in layers(host):
        rules = [*map(rule_of, layer.get("require", [])), layer.get("approve", {}).get("when", "true")]
        if not set(rules) <= set(usable_rules(route)):
            return False
        if not all(map(has_location, [layer.get("respond", {}), *layer.get("denials", {}).values()])):
            return False
        if kind in PATTERNS and "approve" not in layer:
            continue
        for routes in lineages(host, route) if route else [[]]:
            policies = [host, *routes, layer]
            is_orphan = routes and routes[0].get("inherit")
            is_anonymous = setting(policies, "authenticate") == ["anonymous"]
            if is_orphan or (is_anonymous and setting(policies, "approve")):
                return False
    return True


def has_location(answer: dict) -> bool:
    is_redirect = 300 <= answer.get("status", 200) < 400
    return not is_redirect or "redirect" in answer or "location" in answer.get("headers", {})
