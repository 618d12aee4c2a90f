"""What the manual says that a host answers. It is written from docs/, and never from the server's code."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import unquote

from ..definitions import ALLOW, BACKENDS, DENY, NO_VERDICT, OUTAGE, WEBHOOK_METADATA, WEBHOOKS
from ..expressions import FAILED, evaluate
from ..outcome import CREDENTIAL, OK, Outcome
from ..policies import layers
from ..routing import candidates, lineage, parameters, setting
from ..traffic import Request
from ..vocabulary import CARRIERS, CONNECTION, NO_TOKEN, TLS, TOKEN_HEADER, Facts
from . import answers
from .actions import Action, read_body
from .identity import authenticate, need_scopes
from .refusal import Refusal, in_any_order
from .rules import refuse_oddities, require, twins


@dataclass(frozen=True)
class Expected:
    """`rivals` are as right as `outcome`: the manual does not say which of these refusals comes first."""

    outcome: Outcome
    why: str
    # The host, the route's parents, the route, and the MCP entries, as far as the request got.
    policies: list[dict]
    rivals: list[Outcome] = field(default_factory=list)


def expect(host: dict, case: list[Request]) -> list[Expected]:
    spent = Counter()
    return [Check(host, request, spent).expected() for request in case]


class Check:
    """One request on its way through the steps. A refusal is answered with what is known by then."""

    def __init__(self, host: dict, request: Request, spent: Counter):
        self.host, self.request, self.spent = host, request, spent
        self.outer, self.entries = [host], []
        self.facts = Facts(
            request.method,
            visible_headers(host, request),
            {},
            network=request.network,
            connection=told(request),
        )

    def expected(self) -> Expected:
        try:
            return Expected(self.judge(), "nothing refuses it", self.outer + self.entries)
        except Refusal as refusal:
            outcome, *rivals = (
                answers.deny(each, self.outer, self.request, self.facts)
                for each in [refusal, *refusal.rivals]
            )
            return Expected(outcome, refusal.why, self.outer + self.entries, rivals)

    def judge(self) -> Outcome:
        """The steps of docs/configuration.md, in order."""
        self.find_route()
        outer, request = self.outer, self.request
        if outer[-1].get("public") is True:
            return Outcome(OK, for_upstream(self.facts.headers), {})

        self.facts = authenticate(setting(outer, "authenticate"), request, self.facts, self.spent)
        count_limits(outer, self.facts, self.spent)
        need_scopes(outer, self.facts.claims)
        itself, *_ = actions = read_body(outer, request, self.facts)
        self.entries = [action.entry for action in actions]
        for action in actions:
            count_limits([action.entry], action.facts, self.spent)
        need_scopes(self.entries, self.facts.claims)
        refuse_oddities(itself)
        in_any_order(partial(require, action) for action in actions)
        respond = outer[-1].get("respond")
        metadata = answers.metadata(itself) | accepted_metadata(itself, request)
        in_any_order(
            [
                partial(consult, actions, request),
                partial(answers.refuse_uncarried, respond, metadata, request),
                partial(answers.respond, respond or {}, request, itself.facts),
            ]
        )
        if respond is not None:
            return answers.respond(respond, request, itself.facts)
        return Outcome(OK, self.upstream_headers(itself), metadata)

    def find_route(self) -> None:
        path = unquote(self.request.path)
        routes = lineage(candidates(self.host, self.request.method, path))
        if not routes and self.host.get("unmatched") == "deny":
            raise Refusal("policy_denied", "no route matches")
        if routes and routes[-1]["path"].endswith(":cancel") and "%3A" in self.request.path:
            raise Refusal("bad_request", "the literal after a parameter is encoded")
        self.outer += routes
        for route in routes:
            self.facts.params.update(parameters(route["path"], path))

    def upstream_headers(self, action: Action) -> dict:
        headers = for_upstream(self.facts.headers)
        if self.facts.claims and not setting(self.outer, "forward_credentials"):
            del headers[CARRIERS[self.request.carrier][0]]
        return headers | answers.identity_headers(action)


def visible_headers(host: dict, request: Request) -> dict:
    managed = {name for _, layer, _ in layers(host) for name in layer.get("headers", {})}
    managed |= {"x-auth-user", TOKEN_HEADER}
    headers = {name: value for name, value in request.headers.items() if name not in managed}
    if request.caller != NO_TOKEN:
        headers[CARRIERS[request.carrier][0]] = CREDENTIAL
    return headers


def for_upstream(headers: dict) -> dict:
    return {name: value for name, value in headers.items() if name not in ("x-tenant", "accept")}


def told(request: Request) -> dict:
    """What the gateway says of the connection."""
    if request.protocol in answers.OVER_HTTP:
        return {}
    return CONNECTION | TLS if request.has_tls else CONNECTION


def count_limits(policies: list[dict], facts: Facts, spent: Counter) -> None:
    caller = (facts.authenticator, facts.claims.get("name", facts.network))
    for policy in policies:
        for limit in policy.get("rate_limit", []):
            key = evaluate(limit["key"], facts) if "key" in limit else caller
            if key is FAILED:
                raise Refusal("policy_denied", "a limit's key fails")
            if spent[id(limit), key] == limit["limit"]:
                raise Refusal("rate_limited", "a limit is spent")
            spent[id(limit), key] += 1


def consult(actions: list[Action], request: Request) -> None:
    for action in actions:
        check(action)
    # Nobody is asked about a message that one of its watches has doomed.
    for action in reversed(actions):
        if action.gates:
            approve(action, request)


def check(action: Action) -> None:
    for owner, name, is_shadowed in action.items("check"):
        webhook, settings = BACKENDS[name]
        answer = WEBHOOKS[webhook](action.facts)
        if is_shadowed or settings.get("shadow"):
            continue
        if twins(action.facts.arguments):
            raise Refusal("bad_request", "a backend would be sent an oddity")
        if answer == DENY:
            raise Refusal("policy_denied", f"the {owner}'s backend refuses {action.about}")
        if answer == NO_VERDICT or (answer == OUTAGE and settings.get("on_error") != "allow"):
            raise Refusal("backend_unavailable", f"the {owner}'s backend fails")


def accepted_metadata(action: Action, request: Request) -> dict:
    metadata = {}
    for _, name, is_shadowed in action.items("check"):
        webhook, settings = BACKENDS[name]
        # Shadow mode refuses nothing, even where the gateway cannot carry this.
        if (is_shadowed or settings.get("shadow")) and request.protocol in answers.OVER_HTTP:
            continue
        if WEBHOOKS[webhook](action.facts) == ALLOW and not twins(action.facts.arguments):
            metadata |= {key: WEBHOOK_METADATA[key] for key in settings.get("accept", {}).get("metadata", [])}
    return metadata


def approve(action: Action, request: Request) -> None:
    if request.body is not None and action.facts.body is None:
        raise Refusal("bad_request", "a gate cannot show the body")
    if not action.facts.claims and not action.is_watched:
        raise Refusal("missing_credentials", "an approval needs a requester")
    if all(evaluate(gate.get("when", "true"), action.facts) is False for gate in action.gates):
        return
    if action.is_watched:
        raise Refusal("policy_denied", "a gate would ask about something watched")
    raise Refusal("approval_pending", "a gate asks")
