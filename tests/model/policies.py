"""Generates hosts, as they are written in a policy file. `name` and `domains` are added by the server."""

from collections.abc import Iterator
from random import Random

from .vocabulary import (
    BACKENDS,
    BODY_RULES,
    HEADER_VALUES,
    LIMIT_KEYS,
    MCP_RULES,
    PATTERNS,
    RULES,
    SCOPES,
)

PLAIN_PATHS = ["/a", "/a/*", "/a/{id}", "/a/b", "/*"]
PUBLIC_PATHS = ["/open/*", "/a/open"]
MANAGED_HEADERS = ["x-auth-user", "x-role"]


def some(random: Random, choices, most: int = 2) -> list:
    return random.sample(list(choices), random.randint(1, most))


def rate_limit(random: Random, burst: int) -> dict:
    # Over a day, nothing that is spent comes back during a run.
    limit = {"limit": burst, "per": "24h"}
    if random.random() < 0.3:
        limit["key"] = random.choice(list(LIMIT_KEYS))
    return limit


def backends(random: Random, rules: list[str]) -> list[str]:
    # Only these two tell one MCP message from another.
    return some(random, ["names", "methods"] if random.random() < 0.3 else BACKENDS)


def gate(random: Random, rules: list[str]) -> dict:
    if random.random() < 0.4:
        return {"mode": "retry"}
    return {"mode": "retry", "when": random.choice(rules)}


# The keys that a host, a route and an MCP entry share. Each makes a value from the rules usable there.
SHARED_KEYS = {
    "scopes": lambda random, rules: some(random, SCOPES),
    "require": lambda random, rules: some(random, rules),
    "check": backends,
    "rate_limit": lambda random, rules: [rate_limit(random, burst) for burst in some(random, [1, 2, 2, 3])],
    "approve": gate,
    "headers": lambda random, rules: {
        name: random.choice(list(HEADER_VALUES)) for name in some(random, MANAGED_HEADERS)
    },
}


def usable_rules(route: dict) -> list[str]:
    if "mcp" in route:
        return [*RULES, *MCP_RULES, *MCP_RULES]
    if "body" in route:
        return [*RULES, *BODY_RULES, *BODY_RULES]
    return list(RULES)


def shared_keys(random: Random, route: dict, chance: float) -> dict:
    """The chance is lower further out, or few requests would get as far as an entry."""
    rules = usable_rules(route)
    return {key: make(random, rules) for key, make in SHARED_KEYS.items() if random.random() < chance}


def authenticate(random: Random) -> list[str]:
    return list(random.choices([["corp"], ["corp", "anonymous"], ["anonymous"]], [5, 4, 1])[0])


def route_keys(random: Random, route: dict) -> dict:
    route = route | shared_keys(random, route, 0.25)
    if random.random() < 0.3:
        route["shadow"] = True
    if random.random() < 0.2:
        route["authenticate"] = authenticate(random)
    if random.random() < 0.15:
        route["forward_credentials"] = random.random() < 0.7
    return route


def plain_route(random: Random, path: str) -> dict:
    route = {"path": path}
    if random.random() < 0.3:
        route["methods"] = some(random, ["GET", "POST", "DELETE"])
    if random.random() < 0.35:
        route["body"] = {}
    return route_keys(random, route)


def mcp_route(random: Random) -> dict:
    route = {"path": "/mcp", "mcp": {}}
    for kind, patterns in PATTERNS.items():
        if random.random() < 0.9:
            listed = some(random, patterns, 3)
            route["mcp"][kind] = {pattern: shared_keys(random, route, 0.22) for pattern in listed}
    if random.random() < 0.2:
        route["mcp"]["denials"] = "status"
    return route_keys(random, route)


def host(random: Random) -> dict:
    while not loads(drafted := draft(random)):
        pass
    return drafted


def draft(random: Random) -> dict:
    routes = [plain_route(random, path) for path in some(random, PLAIN_PATHS, 3)]
    routes.insert(random.randint(0, len(routes)), mcp_route(random))
    host = {"authenticate": authenticate(random)} | shared_keys(random, {}, 0.15)
    if random.random() < 0.3:
        host["public"] = some(random, PUBLIC_PATHS)
    if random.random() < 0.3:
        host["unmatched"] = "deny"
    if random.random() < 0.15:
        host["forward_credentials"] = True
    return host | {"routes": routes}


def layers(host: dict) -> Iterator[tuple[str, dict, dict]]:
    """Each place that takes the shared keys: its kind, its keys, and its route."""
    yield "host", host, {}
    for route in host.get("routes", []):
        yield "route", route, route
        for kind in PATTERNS:
            for entry in route.get("mcp", {}).get(kind, {}).values():
                yield kind, entry, route


def loads(host: dict) -> bool:
    """False for the mistakes that generating, restricting or shrinking a host can make."""
    if "authenticate" not in host:
        return False
    for _, layer, route in layers(host):
        rules = [*layer.get("require", []), layer.get("approve", {}).get("when", "true")]
        if not set(rules) <= set(usable_rules(route)):
            return False
        is_gated = "approve" in layer or "approve" in host
        if is_gated and route.get("authenticate", host["authenticate"]) == ["anonymous"]:
            return False
    return True
