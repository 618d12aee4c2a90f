"""Makes a host stricter in one way. No such edit may let through a request that was refused."""

import copy
from random import Random

from .policies import SHARED_KEYS, layers, loads, usable_rules
from .vocabulary import BACKENDS, PATTERNS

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
        layer["check"] = list(dict.fromkeys(BACKENDS[name][0] for name in layer["check"]))


def refuse_anonymous(random: Random, layer: dict, route: dict) -> None:
    if layer.get("authenticate") == ["corp", "anonymous"]:
        layer["authenticate"] = ["corp"]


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
    "take `shadow` off a route": removing("shadow"),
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
        if stricter != host and loads(stricter):
            return name, stricter
