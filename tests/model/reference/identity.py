"""Who the caller is, by docs/identity.md, jwt.md, remote.md and rate-limits.md."""

from collections import Counter
from dataclasses import replace

from ..definitions import AUTHENTICATORS, carrier_of
from ..expressions import FAILED, evaluate
from ..traffic import Request
from ..vocabulary import BAD_TOKEN, CLAIMS, NO_TOKEN, OUTSIDER, Facts
from .refusal import Refusal, TooManyFailures


def authenticate(names: list[str], request: Request, facts: Facts, spent: Counter) -> Facts:
    """The facts, with the caller's authenticator and claims."""
    listed = [name for name in names if name != "anonymous"]
    finders = [name for name in listed if request.caller != NO_TOKEN and carrier_of(name) == request.carrier]
    if not finders and "anonymous" in names:
        return facts
    if not finders:
        raise Refusal("missing_credentials", "there is no token")

    stopped = [name for name in finders if is_stopped(name, request, spent)]
    for name in finders:
        if name not in stopped and accepts(AUTHENTICATORS[name], request.caller):
            spent["passed", name, request.network, request.caller] += 1
            facts = replace(facts, authenticator=name, claims=CLAIMS[request.caller])
            return replace(facts, claims=map_claims(AUTHENTICATORS[name].get("map_claims", {}), facts))
    bad = Refusal("invalid_credentials", "the token is bad")
    if stopped:
        refusal = TooManyFailures()
        # The manual does not say whose refusal is sent, if several authenticators refuse.
        refusal.rivals = [bad] if stopped != finders else []
        raise refusal
    spent.update(("failed", name, request.network) for name in finders)
    raise bad


def is_stopped(name: str, request: Request, spent: Counter) -> bool:
    limit = AUTHENTICATORS[name].get("failure_limit")
    if not limit or spent["passed", name, request.network, request.caller]:
        return False
    return spent["failed", name, request.network] >= limit["limit"]


def accepts(settings: dict, caller: str) -> bool:
    if caller != OUTSIDER:
        return caller != BAD_TOKEN
    if "remote" in settings:
        raise Refusal("keys_unavailable", "the session service gives another status")
    return settings["jwt"].get("any_audience", False)


def map_claims(mappings: dict, facts: Facts) -> dict:
    claims = {name: value for name, value in facts.claims.items() if name not in mappings}
    for name, expression in mappings.items():
        value = evaluate(expression, facts)
        is_plain_path = "(" not in expression
        if value is not FAILED:
            claims[name] = value
        elif not is_plain_path:
            raise Refusal("policy_denied", "a claim's mapping fails")
    return claims


def need_scopes(policies: list[dict], claims: dict) -> None:
    needed = {scope for policy in policies for scope in policy.get("scopes", [])}
    if needed and not claims:
        raise Refusal("missing_credentials", "an anonymous caller has no scopes")
    held = claims.get("scope", [])
    if needed - set(held.split() if isinstance(held, str) else held):
        raise Refusal("insufficient_scope", "a scope is missing")
