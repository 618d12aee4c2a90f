"""Makes a host stricter in one way. No such edit may let through a request that was refused."""

import copy
from random import Random

from .expressions import LOOKUP_RULES
from .policies import SHARED_KEYS, layers, lineages, loads, usable_rules
from .routing import setting
from .vocabulary import PATTERNS

# Each restriction edits a layer in place, or leaves it as it is if it does not apply there.


def adding_to(key: str):
    def add(random: Random, layer: dict, route: dict) -> None:
        items = layer.setdefault(key, [])
        item = SHARED_KEYS[key](random, usable_rules(route))[0]
        if item not in items:
            items.insert(random.randint(0, len(items)), item)

    return add


def removing(key: str):
    return lambda random, layer, route: layer.pop(key, None)


def add_gate(random: Random, layer: dict, route: dict) -> None:
    layer.setdefault("approve", SHARED_KEYS["approve"](random, usable_rules(route)))


def always_ask(random: Random, layer: dict, route: dict) -> None:
    layer.get("approve", {}).pop("when", None)


def enforce_backends(random: Random, layer: dict, route: dict) -> None:
    if "check" in layer:
        layer["check"] = list(dict.fromkeys(name.partition("-")[0] for name in layer["check"]))


def refuse_anonymous(random: Random, layer: dict, route: dict) -> None:
    if layer.get("authenticate", [])[1:][-1:] == ["anonymous"]:
        layer["authenticate"].pop()


def replacing_authenticator(old: str, new: str):
    def swap(random: Random, layer: dict, route: dict) -> None:
        # Beside another, the caller could become someone else.
        if [name for name in layer.get("authenticate", []) if name != "anonymous"] == [old]:
            layer["authenticate"][0] = new

    return swap


def add_lookup(random: Random, layer: dict, route: dict) -> None:
    layer.setdefault("require", []).insert(0, random.choice(list(LOOKUP_RULES)))


def inherit(random: Random, layer: dict, route: dict) -> None:
    if layer is route:
        layer["inherit"] = True


def unshadowing(is_route: bool):
    def unshadow(random: Random, layer: dict, route: dict) -> None:
        if bool(route) == is_route:
            layer.pop("shadow", None)

    return unshadow


def deny_unmatched(random: Random, layer: dict, route: dict) -> None:
    if not route:
        layer["unmatched"] = "deny"


def remove_catch_all(random: Random, layer: dict, route: dict) -> None:
    # Removing any other entry could hand its names to a wider, more lenient one.
    for kind in PATTERNS:
        layer.get("mcp", {}).get(kind, {}).pop("*", None)


RESTRICTIONS = {
    "add a scope": adding_to("scopes"),
    "add a rule": adding_to("require"),
    "add a backend": adding_to("check"),
    "add a rate limit": adding_to("rate_limit"),
    "add a gate": add_gate,
    "make a gate always ask": always_ask,
    "take `shadow` and `on_error` off backends": enforce_backends,
    "take `shadow` off a route": unshadowing(is_route=True),
    "take `shadow` off a host": unshadowing(is_route=False),
    "add a rule that reads a lookup": add_lookup,
    "make a route inherit": inherit,
    "take `any_audience` off": replacing_authenticator("wide", "corp"),
    "remove the public paths": removing("public"),
    "refuse anonymous callers": refuse_anonymous,
    "deny unmatched requests": deny_unmatched,
    'remove the "*" entries': remove_catch_all,
}


def restrict(random: Random, host: dict, weights: list[float] | None = None) -> tuple[str, dict]:
    """The name of a restriction, and a copy of the host that has it. `weights` follow `RESTRICTIONS`."""
    while True:
        stricter = copy.deepcopy(host)
        [name] = random.choices(list(RESTRICTIONS), weights)
        # Entries are many and each sees few requests, so hosts and routes tend to come first.
        places = sorted(
            layers(stricter), key=lambda place: random.random() * (3 if place[0] in PATTERNS else 1)
        )
        for _, layer, route in places:
            RESTRICTIONS[name](random, layer, route)
            if stricter != host:
                break
        if (
            stricter != host
            and loads(stricter)
            and (name != "make a route inherit" or replaced(stricter) == replaced(host))
        ):
            return name, stricter


def replaced(host: dict) -> list:
    """What a new parent may replace rather than add to, and so loosen."""
    return [
        setting([host, *routes], key)
        for route in host["routes"]
        for routes in lineages(host, route)
        for key in ["authenticate", "body", "upstream_token", "headers", "metadata"]
    ]
