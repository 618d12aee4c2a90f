"""Which routes of a host take a request, by docs/configuration.md."""

import re
from functools import cache


def candidates(host: dict, method: str, path: str) -> list[dict]:
    """The routes and public paths that match, the most specific first."""
    public = [{"path": path, "public": True} for path in host.get("public", [])]
    matching = [
        route
        for route in host.get("routes", []) + public
        if method in route.get("methods", [method]) and parameters(route["path"], path) is not None
    ]
    return sorted(matching, key=lambda route: breadth(route["path"]))


def lineage(routes: list[dict]) -> list[dict]:
    """The first of the candidates, after those that it inherits from."""
    if routes and routes[0].get("inherit"):
        return [*lineage(routes[1:]), routes[0]]
    return routes[:1]


def setting(policies: list[dict], key: str, default=None):
    """The value of a key that the innermost of the policies replaces."""
    return next((policy[key] for policy in reversed(policies) if key in policy), default)


def merged(policies: list[dict], key: str) -> dict:
    """The same for each member of a map."""
    return {name: value for policy in policies for name, value in policy.get(key, {}).items()}


@cache
def parameters(pattern: str, path: str) -> dict | None:
    """None if the path does not match."""
    expression = re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", pattern).replace("/*", "(?:/.*)?")
    match = re.fullmatch(expression, path)
    return match.groupdict() if match else None


@cache
def breadth(pattern: str) -> list[tuple[int, int]]:
    def of(segment: str) -> tuple[int, int]:
        if segment.startswith("{"):
            return 1, -len(segment.partition("}")[2])
        return (2, 0) if segment == "*" else (0, 0)

    return [of(segment) for segment in pattern.split("/")]


def example(pattern: str) -> str:
    """A path that the pattern matches, and no narrower one of those that are generated."""
    return re.sub(r"\{\w+\}", "7", pattern).replace("*", "b/c")
