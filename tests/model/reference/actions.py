"""What a request asks to do, and the policies that apply to each part of that, by docs/mcp.md."""

from dataclasses import dataclass, field, replace

from ..routing import setting
from ..traffic import HOUSEKEEPING, Request
from ..vocabulary import Facts
from .refusal import Refusal

LISTEN = "subscriptions/listen"
LISTS = {f"{kind}/list": kind for kind in ["tools", "prompts", "resources"]}
FILTERING = {"ext_proc", "module"}
CORE_SUBSCRIPTIONS = {
    "toolsListChanged",
    "promptsListChanged",
    "resourcesListChanged",
    "resourceSubscriptions",
    "taskIds",
}


@dataclass
class Action:
    """A plain request, an MCP message, or one of the things that a `subscriptions/listen` watches."""

    facts: Facts
    entry: dict
    is_gated: bool = True
    is_watched: bool = False
    # The host, the route's parents, and the route.
    outer: list[dict] = field(default_factory=list)
    # The entries by which its reply is filtered.
    listed: list[dict] = field(default_factory=list)

    @property
    def policies(self) -> list[dict]:
        return [*self.outer, self.entry]

    @property
    def about(self) -> str:
        return "something watched" if self.is_watched else "it"

    @property
    def gates(self) -> list[dict]:
        return [policy["approve"] for policy in self.policies if "approve" in policy and self.is_gated]

    def items(self, key: str) -> list[tuple[str, object, bool]]:
        """Those of `require` or `check`, each with its owner and whether that is in shadow mode."""
        owners = ["host", *["parent"] * (len(self.outer) - 2), "route"][: len(self.outer)]
        return [
            (owner, item, policy.get("shadow", False))
            for owner, policy in zip([*owners, "entry"], self.policies, strict=True)
            for item in policy.get(key, [])
        ]


def read_body(outer: list[dict], request: Request, facts: Facts) -> list[Action]:
    """The request itself comes first."""
    mcp = outer[-1].get("mcp")
    if mcp is not None or setting(outer, "body") is not None:
        if request.protocol == "forward_auth":
            raise Refusal("bad_request", "the gateway sends no body")
        facts = replace(facts, body=request.body)
    if mcp is None:
        return [Action(facts, {}, outer=outer)]
    if request.body is not None and "jsonrpc" not in request.body:
        raise Refusal("bad_request", "the body is not JSON-RPC")
    kind = LISTS.get(request.mcp_method) if request.protocol in FILTERING else None
    listed = list(mcp.get(kind, {}).values())
    actions = mcp_actions(mcp, request.body or {}, facts)
    return [replace(action, outer=outer, listed=listed) for action in actions]


def read_message(message: dict) -> dict:
    """What rules and backends learn from an MCP message, as fields of `Facts`."""
    params = message.get("params", {})
    subject = params.get("ref", params)
    name = subject.get("name") or subject.get("uri") or subject.get("taskId", "")
    return {
        "mcp_method": message.get("method", ""),
        "mcp_name": name,
        "arguments": params.get("arguments", {}),
    }


def mcp_actions(mcp: dict, message: dict, facts: Facts) -> list[Action]:
    facts = replace(facts, **read_message(message))
    method = facts.mcp_method
    if not method or method in HOUSEKEEPING:
        return [Action(facts, {}, is_gated=False)]
    if method == LISTEN:
        return listen_actions(mcp, message["params"]["notifications"], facts)
    if method == "tools/call":
        return [Action(facts, find_entry(mcp, "tools", facts.mcp_name))]
    if method == "prompts/get" or message["params"].get("ref", {}).get("type") == "ref/prompt":
        return [Action(facts, find_entry(mcp, "prompts", facts.mcp_name))]
    if method.startswith("resources/") or method == "completion/complete":
        return [Action(facts, find_entry(mcp, "resources", facts.mcp_name))]
    return [Action(facts, find_entry(mcp, "methods", method))]


def listen_actions(mcp: dict, wanted: dict, facts: Facts) -> list[Action]:
    itself = Action(facts, {}, is_gated=False)
    if any(value not in (False, None) for name, value in wanted.items() if name not in CORE_SUBSCRIPTIONS):
        # With an extension it is a call like any other that needs an entry.
        itself = Action(facts, find_entry(mcp, "methods", LISTEN))
    messages = [
        {"method": "resources/subscribe", "params": {"uri": uri}}
        for uri in wanted.get("resourceSubscriptions", [])
    ]
    messages += [{"method": "tasks/get", "params": {"taskId": task}} for task in wanted.get("taskIds", [])]
    watched = [replace(mcp_actions(mcp, message, facts)[0], is_watched=True) for message in messages]
    if any("check" in action.entry or "approve" in action.entry for action in watched):
        raise Refusal("policy_denied", "a watched entry has a backend or a gate")
    return [itself, *watched]


def find_entry(mcp: dict, kind: str, name: str) -> dict:
    def narrowest(name: str) -> str | None:
        if name in mcp.get(kind, {}):
            return name
        prefixes = [each for each in mcp.get(kind, {}) if each.endswith("*") and name.startswith(each[:-1])]
        return max(prefixes, key=len, default=None)

    pattern = narrowest(name)
    if pattern is None:
        raise Refusal("policy_denied", f"`{kind}` has no entry for it")
    if pattern != narrowest(name.lower()):
        raise Refusal("policy_denied", "it is another spelling of a narrower entry")
    return mcp[kind][pattern]
