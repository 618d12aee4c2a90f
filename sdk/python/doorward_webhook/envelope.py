"""What Doorward posts. These are plain dicts, so they keep the members that are not named here."""

import json
from typing import Any, NotRequired, TypedDict, cast


class EnvelopeError(Exception):
    """The body is not an envelope. Answer it with 400."""


class Principal(TypedDict, total=False):
    sub: str
    name: str
    email: str
    groups: list[str]
    claims: dict[str, Any]


class Context(TypedDict):
    server_name: str
    transport: str
    source_ip: NotRequired[str]
    namespace: NotRequired[str]
    backend_server: NotRequired[str]


class Request(TypedDict):
    method: str
    scheme: str
    host: str
    path: str
    route: str
    query: NotRequired[str]
    has_query: NotRequired[bool]
    sni: NotRequired[str]
    headers: NotRequired[dict[str, str]]
    body: NotRequired[Any]


class Envelope(TypedDict):
    version: str
    uid: str
    timestamp: str
    # None for an anonymous caller.
    principal: Principal | None
    context: Context
    # Absent for a hook from a ToolHive file.
    request: NotRequired[Request]
    mcp_request: NotRequired[dict[str, Any]]


def parse(body: bytes) -> Envelope:
    """Reads a body that `verify` has accepted. Raises `EnvelopeError`."""
    try:
        envelope = json.loads(body)
    except ValueError:
        raise EnvelopeError("the body is not JSON") from None
    if not isinstance(member(envelope, "uid"), str):
        raise EnvelopeError("the body has no `uid`")
    for name in ("principal", "context", "request", "mcp_request"):
        if not isinstance(envelope.get(name), dict | None):
            raise EnvelopeError(f"`{name}` is not an object")
    return cast(Envelope, envelope)


def in_group(envelope: Envelope, group: str) -> bool:
    """Whether `principal.groups`, or without it the claim `groups`, is a list that has `group`."""
    groups = member(envelope, "principal", "groups")
    if groups is None:
        groups = member(envelope, "principal", "claims", "groups")
    return isinstance(groups, list) and group in groups


def tool_name(envelope: Envelope) -> str:
    """The MCP tool that is being called, or "" for any other request."""
    name = member(envelope, "mcp_request", "params", "name")
    is_call = member(envelope, "mcp_request", "method") == "tools/call"
    return name if is_call and isinstance(name, str) else ""


def member(value: Any, *path: str) -> Any:
    """The value at a path of nested objects, or None."""
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value
