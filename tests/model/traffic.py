"""Generates requests."""

from dataclasses import dataclass, replace
from random import Random

from .definitions import carrier_of
from .protocols import PROTOCOLS
from .routing import example
from .vocabulary import BAD_TOKEN, MANAGED_HEADERS, NAMES, NO_TOKEN, OUTSIDER, TOKEN_HEADER

CALLERS = {"admin": 10, "reader": 4, "guest": 2, OUTSIDER: 1.5, NO_TOKEN: 3, BAD_TOKEN: 1.5}
PATHS = ["/a", "/a/b", "/a/7", "/a/b/c", "/a/open", "/open/x", "/other"]
PATHS += ["/a/7:cancel", "/a/8:cancel", "/a/7-all:cancel", "/a/:cancel", "/a/7%3Acancel"]
HOUSEKEEPING = [
    "initialize",
    "server/discover",
    "ping",
    "logging/setLevel",
    "tools/list",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
    "notifications/initialized",
    "notifications/cancelled",
    "notifications/progress",
    "notifications/roots/list_changed",
]


@dataclass(frozen=True)
class Request:
    protocol: str
    caller: str
    method: str
    path: str
    headers: dict
    body: dict | None = None
    carrier: str = "Bearer"
    network: str = "office"
    has_tls: bool = False

    @property
    def is_browser(self) -> bool:
        return "accept" in self.headers

    @property
    def mcp_method(self) -> str | None:
        return (self.body or {}).get("method")


def amount(random: Random, amounts: list[int]) -> dict:
    """Some have two keys that differ only in case, in what rules read or beside it."""
    # From a generator of its own, so that the mix of oddities does not change the rest of a run.
    [oddity] = Random(hash(random.getstate()[1])).choices(
        [{}, {"Amount": 500}, {"note": 1, "Note": 2}], [7, 2, 1]
    )
    return {"amount": random.choice(amounts)} | oddity


def named(random: Random, kind: str) -> dict:
    params = {"name": random.choice(NAMES[kind])}
    if random.random() < 0.85:
        params["arguments"] = amount(random, [5, 5, 500])
    return params


def resource(random: Random) -> dict:
    return {"uri": random.choice(NAMES["resources"])}


def completion(random: Random) -> dict:
    prompt = {"type": "ref/prompt", "name": random.choice(NAMES["prompts"])}
    reference = random.choice([prompt, {"type": "ref/resource"} | resource(random)])
    return {"ref": reference, "argument": {"name": "amount", "value": "5"}}


def subscriptions(random: Random) -> dict:
    wanted = {}
    if random.random() < 0.7:
        wanted["resourceSubscriptions"] = random.choices(NAMES["resources"], k=random.choice([0, 1, 1, 1, 2]))
    if random.random() < 0.35:
        wanted["taskIds"] = ["task-1", "task-2"][: random.choice([0, 1, 1, 2])]
    if random.random() < 0.3:
        wanted[random.choice(["toolsListChanged", "promptsListChanged", "resourcesListChanged"])] = True
    if random.random() < 0.2:
        wanted["acmeEvents"] = random.choice([True, ["a"], False, None])
    return {"notifications": wanted}


# Each MCP method: how often it is sent, and what makes its `params`.
MESSAGES = {
    **{method: (1, lambda random: {}) for method in HOUSEKEEPING},
    "tools/call": (16, lambda random: named(random, "tools")),
    "prompts/get": (7, lambda random: named(random, "prompts")),
    "resources/read": (4, resource),
    "resources/subscribe": (3, resource),
    "resources/unsubscribe": (2, resource),
    "completion/complete": (4, completion),
    "subscriptions/listen": (30, subscriptions),
    **{method: (3, lambda random: {"taskId": "task-1"}) for method in NAMES["methods"]},
}


def message(random: Random) -> dict:
    [method] = random.choices(list(MESSAGES), [weight for weight, _ in MESSAGES.values()])
    identifier = {} if method.startswith("notifications/") else {"id": 1}
    return {"jsonrpc": "2.0", **identifier, "method": method, "params": MESSAGES[method][1](random)}


def target(random: Random, host: dict) -> tuple[str, str, dict | None]:
    """A method, a path and a body."""
    kind = random.random()
    if kind < 0.5:
        return "POST", "/mcp", message(random)
    if kind < 0.55:
        response = {"jsonrpc": "2.0", "id": 1, "result": {}}
        method, body = random.choice([("GET", None), ("DELETE", None), ("POST", response), ("POST", {})])
        return method, "/mcp", body
    routes = [route for route in host.get("routes", []) if "mcp" not in route]
    route = random.choice(routes) if routes and random.random() < 0.6 else {}
    path = example(route["path"]) if route else random.choice(PATHS)
    method = random.choice(["GET", "POST" if "body" in route else "GET", "POST", "DELETE"])
    body = amount(random, [5, 500]) if method == "POST" else None
    return method, path, body


def caller(random: Random) -> str:
    return random.choices(list(CALLERS), list(CALLERS.values()))[0]


def carrier(random: Random, host: dict) -> str:
    """Mostly one that some authenticator of the host reads."""
    places = [host, *host.get("routes", [])]
    names = [name for place in places for name in place.get("authenticate", []) if name != "anonymous"]
    if names and random.random() < 0.9:
        return carrier_of(random.choice(names))
    return random.choice(["Bearer", "Bearer", "Bearer", "Token", "session"])


def request(random: Random, host: dict) -> Request:
    method, path, body = target(random, host)
    headers = {}
    if random.random() < 0.8:
        headers["x-tenant"] = random.choice(["acme", "acme", "acme", "other"])
    if random.random() < 0.3:
        headers |= dict.fromkeys([*MANAGED_HEADERS, TOKEN_HEADER], "forged")
    if (path != "/mcp" or method == "GET") and random.random() < 0.35:
        headers["accept"] = "text/html"
    # Forward auth is refused on MCP routes, so few of their requests go that way.
    weights = [0.2 if path == "/mcp" and name == "forward_auth" else 1 for name in PROTOCOLS]
    [protocol] = random.choices(list(PROTOCOLS), weights)
    connection = {
        "network": random.choice(["office", "office", "office", "home"]),
        "has_tls": random.random() < 0.6,
    }
    return Request(protocol, caller(random), method, path, headers, body, carrier(random, host), **connection)


def case(random: Random, host: dict | None = None) -> list[Request]:
    """A few requests that share their rate limits with each other, and with no other case.

    With a host, more of them fit its routes and authenticators.
    """
    requests = [request(random, host or {})]
    while len(requests) < 4 and random.random() < 0.5:
        last = requests[-1]
        again, by_another = last, replace(last, caller=caller(random))
        elsewhere = replace(request(random, host or {}), caller=last.caller, carrier=last.carrier)
        requests.append(random.choice([again, by_another, elsewhere]))
    return requests
