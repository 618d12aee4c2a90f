"""What a webhook answers. Send it as JSON with HTTP 200, for a denial too."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NotRequired, Required, TypedDict

from .envelope import Envelope, member

AnswerHeaders = Mapping[str, str | list[str]]

# One step of an RFC 6902 JSON Patch. `from` is a keyword, so this cannot be a class.
Operation = TypedDict(
    "Operation",
    {
        "op": Literal["add", "remove", "replace", "copy", "move", "test"],
        "path": str,
        "from": NotRequired[str],
        "value": NotRequired[Any],
    },
)


class Answer(TypedDict, total=False):
    allowed: Required[bool]
    code: int
    reason: str
    message: str
    details: dict[str, Any]
    headers: dict[str, str | list[str]]
    metadata: dict[str, Any]
    patch_type: Literal["json_patch"]
    patch: list[Operation]


def allow(*, headers: AnswerHeaders | None = None) -> Answer:
    """Lets the request go on. Doorward uses the `headers` that the backend's `accept` names."""
    return _with_headers({"allowed": True}, headers)


def deny(
    reason: str,
    message: str,
    *,
    code: int = 403,
    details: Mapping[str, Any] | None = None,
    headers: AnswerHeaders | None = None,
) -> Answer:
    """Refuses the request with the status `code`. The client reads `reason`, `message` and `details`."""
    answer: Answer = {"allowed": False, "code": code, "reason": reason, "message": message}
    if details:
        answer["details"] = dict(details)
    return _with_headers(answer, headers)


def patch(operations: Iterable[Operation], *, headers: AnswerHeaders | None = None) -> Answer:
    """Lets the request go on, changed. Only a webhook in a route's `mutate` can change it."""
    answer = allow(headers=headers)
    if steps := list(operations):
        answer["patch_type"], answer["patch"] = "json_patch", steps
    return answer


def pointer(*names: str) -> str:
    """A path for an operation. A `/` or `~` in a name stays part of that name."""
    return "".join("/" + name.replace("~", "~0").replace("/", "~1") for name in names)


def set_arguments(envelope: Envelope, values: Mapping[str, Any]) -> list[Operation]:
    """Operations that set arguments of an MCP call, in place of any that the client gave those names."""
    arguments = pointer("mcp_request", "params", "arguments")
    if member(envelope, "mcp_request", "params", "arguments") is None:
        return [{"op": "add", "path": arguments, "value": dict(values)}]
    return [
        {"op": "add", "path": arguments + pointer(name), "value": values[name]} for name in sorted(values)
    ]


def _with_headers(answer: Answer, headers: AnswerHeaders | None) -> Answer:
    if headers:
        answer["headers"] = dict(headers)
    return answer
