"""What the manual says that a host answers. It is written from docs/, and never from the server's code."""

from collections import Counter
from dataclasses import dataclass, replace

from .policies import layers
from .protocols import Outcome, allowed
from .traffic import HOUSEKEEPING, Request
from .vocabulary import (
    BACKENDS,
    BAD_TOKEN,
    CLAIMS,
    DENY,
    EXPRESSIONS,
    NO_TOKEN,
    NO_VERDICT,
    OUTAGE,
    WEBHOOKS,
    Facts,
)

FAILED = object()
LISTEN = "subscriptions/listen"
CORE_SUBSCRIPTIONS = {
    "toolsListChanged",
    "promptsListChanged",
    "resourcesListChanged",
    "resourceSubscriptions",
    "taskIds",
}


class Refusal(Exception):
    def __init__(self, code: str, why: str):
        self.code, self.why = code, why


@dataclass(frozen=True)
class Expected:
    outcome: Outcome
    why: str


@dataclass
class Action:
    """A plain request, an MCP message, or one of the things that a `subscriptions/listen` watches."""

    facts: Facts
    entry: dict
    is_gated: bool = True
    is_watched: bool = False


def expect(host: dict, case: list[Request]) -> list[Expected]:
    spent, answers = Counter(), []
    for request in case:
        try:
            answers.append(Expected(allowed(judge(host, request, spent)), "nothing refuses it"))
        except Refusal as refusal:
            answers.append(Expected(Outcome(refusal.code), refusal.why))
    return answers


def judge(host: dict, request: Request, spent: Counter) -> dict:
    """The steps of docs/configuration.md, in order. Gives the headers that the upstream gets."""
    managed = {"x-auth-user"} | {name for _, layer, _ in layers(host) for name in layer.get("headers", {})}
    headers = {name: value for name, value in request.headers.items() if name not in managed}
    if request.caller != NO_TOKEN:
        headers["authorization"] = "the token"

    route = find_route(host, request)
    if route.get("public"):
        return headers
    if not route and host.get("unmatched") == "deny":
        raise Refusal("policy_denied", "no route matches")

    claims = authenticate(route.get("authenticate", host["authenticate"]), request.caller)
    facts = Facts(request.method, headers, claims)
    count_limits([host, route], facts, spent)
    need_scopes([host, route], claims)
    actions = read_body(route, request, facts)
    entries = [action.entry for action in actions]
    for action in actions:
        count_limits([action.entry], action.facts, spent)
    need_scopes(entries, claims)
    refuse_oddities(host, route, actions[0])
    for step in [require, check]:
        for action in actions:
            step(host, route, action)
    # Nobody is asked about a message that one of its watches has doomed.
    for action in reversed(actions):
        approve(host, route, action, request)

    upstream = dict(headers)
    if claims and not route.get("forward_credentials", host.get("forward_credentials")):
        del upstream["authorization"]
    mapped = host.get("headers", {}) | route.get("headers", {}) | entries[0].get("headers", {})
    values = {name: evaluate(expression, facts) for name, expression in mapped.items()}
    return upstream | {name: value for name, value in values.items() if value is not FAILED}


def evaluate(expression: str, facts: Facts):
    meaning = EXPRESSIONS[expression]
    try:
        return meaning(facts)
    except (KeyError, TypeError):
        return FAILED


def find_route(host: dict, request: Request) -> dict:
    """The most specific route or public path, or else an empty one."""
    public = [{"path": path, "public": True} for path in host.get("public", [])]
    matching = [
        route
        for route in host.get("routes", []) + public
        if request.method in route.get("methods", [request.method]) and matches(route["path"], request.path)
    ]

    def breadth(route: dict) -> list[int]:
        return [{"{id}": 1, "*": 2}.get(segment, 0) for segment in route["path"].split("/")]

    return min(matching, key=breadth, default={})


def matches(pattern: str, path: str) -> bool:
    wanted, given = pattern.split("/"), path.split("/")
    if wanted[-1] == "*":
        wanted, given = wanted[:-1], given[: len(wanted) - 1]
    return len(wanted) == len(given) and all(a in (b, "{id}") for a, b in zip(wanted, given, strict=True))


def authenticate(authenticators: list[str], caller: str) -> dict:
    """The caller's claims, which are empty for an anonymous one."""
    if "corp" in authenticators and caller == BAD_TOKEN:
        raise Refusal("invalid_credentials", "the token is bad")
    if "corp" in authenticators and caller != NO_TOKEN:
        return CLAIMS[caller]
    if "anonymous" not in authenticators:
        raise Refusal("missing_credentials", "there is no token")
    return {}


def count_limits(policies: list[dict], facts: Facts, spent: Counter) -> None:
    for policy in policies:
        for limit in policy.get("rate_limit", []):
            key = evaluate(limit["key"], facts) if "key" in limit else facts.claims.get("name")
            if key is FAILED:
                raise Refusal("policy_denied", "a limit's key fails")
            if spent[id(limit), key] == limit["limit"]:
                raise Refusal("rate_limited", "a limit is spent")
            spent[id(limit), key] += 1


def need_scopes(policies: list[dict], claims: dict) -> None:
    needed = {scope for policy in policies for scope in policy.get("scopes", [])}
    if needed and not claims:
        raise Refusal("missing_credentials", "an anonymous caller has no scopes")
    if needed - set(claims.get("scope", "").split()):
        raise Refusal("insufficient_scope", "a scope is missing")


def read_body(route: dict, request: Request, facts: Facts) -> list[Action]:
    if "body" not in route and "mcp" not in route:
        return [Action(facts, {})]
    if request.protocol == "forward_auth":
        raise Refusal("bad_request", "the gateway sends no body")
    facts = replace(facts, body=request.body)
    if "mcp" not in route:
        return [Action(facts, {})]
    if request.body is not None and "jsonrpc" not in request.body:
        raise Refusal("bad_request", "the body is not JSON-RPC")
    return mcp_actions(route["mcp"], request.body or {}, facts)


def read_message(message: dict) -> dict:
    """What rules and backends learn from an MCP message, as fields of `Facts`."""
    params = message.get("params", {})
    subject = params.get("ref", params)
    name = subject.get("name") or subject.get("uri", "")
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


def enforced(host: dict, route: dict, action: Action, key: str) -> list[tuple[str, str]]:
    """The items of `require` or `check` that can refuse, each with its owner."""
    owners = {"host": host, "route": {} if route.get("shadow") else route, "entry": action.entry}
    return [(owner, item) for owner, policy in owners.items() for item in policy.get(key, [])]


def about(action: Action) -> str:
    return "something watched" if action.is_watched else "it"


def twins(fields: dict | None) -> set[str]:
    """The keys that are there in two cases."""
    return {key for key, count in Counter(key.lower() for key in fields or {}).items() if count > 1}


def refuse_oddities(host: dict, route: dict, action: Action) -> None:
    odd = twins(action.facts.arguments if "mcp" in route else action.facts.body)
    if odd and action.is_gated and any("approve" in policy for policy in (host, route, action.entry)):
        raise Refusal("bad_request", "a gate would show an oddity")
    field = "mcp.arguments.amount" if "mcp" in route else "request.body.amount"
    if "amount" in odd and any(field in rule for _, rule in enforced(host, route, action, "require")):
        raise Refusal("bad_request", "a rule reads an oddity")


def require(host: dict, route: dict, action: Action) -> None:
    for owner, rule in enforced(host, route, action, "require"):
        if evaluate(rule, action.facts) is not True:
            raise Refusal("policy_denied", f"the {owner}'s rule refuses {about(action)}")


def check(host: dict, route: dict, action: Action) -> None:
    for owner, name in enforced(host, route, action, "check"):
        webhook, settings = BACKENDS[name]
        answer = WEBHOOKS[webhook](action.facts)
        if settings.get("shadow"):
            continue
        if twins(action.facts.arguments):
            raise Refusal("bad_request", "a backend would be sent an oddity")
        if answer == DENY:
            raise Refusal("policy_denied", f"the {owner}'s backend refuses {about(action)}")
        if answer == NO_VERDICT or (answer == OUTAGE and settings.get("on_error") != "allow"):
            raise Refusal("backend_unavailable", f"the {owner}'s backend fails")


def approve(host: dict, route: dict, action: Action, request: Request) -> None:
    gates = [policy["approve"] for policy in (host, route, action.entry) if "approve" in policy]
    if not gates or not action.is_gated:
        return
    if request.body is not None and "body" not in route and "mcp" not in route:
        raise Refusal("bad_request", "a gate cannot show the body")
    if not action.facts.claims and not action.is_watched:
        raise Refusal("missing_credentials", "an approval needs a requester")
    if all(evaluate(gate.get("when", "true"), action.facts) is False for gate in gates):
        return
    if action.is_watched:
        raise Refusal("policy_denied", "a gate would ask about something watched")
    raise Refusal("approval_pending", "a gate asks")
