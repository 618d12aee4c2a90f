"""What the upstream or the client gets, by docs/answers.md, configuration.md and mcp.md."""

import json
import re
from dataclasses import replace

from ..definitions import PAGE
from ..expressions import FAILED, evaluate, evaluate_each
from ..outcome import ANSWERED, JSON_RPC, USUAL_JSON, USUAL_PAGE, Outcome
from ..routing import merged, setting
from ..traffic import Request
from ..vocabulary import TOKEN_HEADER, Facts
from .actions import Action
from .refusal import Refusal, TooManyFailures

STATUSES = {
    "bad_request": 400,
    "missing_credentials": 401,
    "invalid_credentials": 401,
    "insufficient_scope": 403,
    "policy_denied": 403,
    "approval_pending": 403,
    "rate_limited": 429,
    "backend_unavailable": 503,
    "keys_unavailable": 503,
}
NOT_JSON_RPC = {"missing_credentials", "invalid_credentials", "insufficient_scope", "keys_unavailable"}
# These take any 2xx for an allow, and have no metadata.
OVER_HTTP = {"http", "forward_auth"}


def header_values(expressions: dict, facts: Facts) -> dict:
    values = evaluate_each(expressions, facts).items()
    return {name: ",".join(value) if isinstance(value, list) else str(value) for name, value in values}


def identity_headers(action: Action) -> dict:
    headers = header_values(merged(action.policies, "headers"), action.facts)
    token = setting(action.outer, "upstream_token")
    if token is not None and action.facts.claims:
        claims = evaluate_each(token.get("claims", {}), action.facts)
        headers[TOKEN_HEADER] = {"aud": token["audience"]} | claims
    return headers


def metadata(action: Action) -> dict:
    values = evaluate_each(merged(action.policies, "metadata"), action.facts).items()
    return {
        name: value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        for name, value in values
    }


def body_of(template: str | dict, facts: Facts):
    if isinstance(template, str):
        return evaluate(template, facts)
    values = evaluate_each(template, facts)
    return values if len(values) == len(template) else FAILED


def respond(settings: dict, request: Request, facts: Facts) -> Outcome:
    status = settings.get("status", 200)
    body = body_of(settings["body"], facts) if "body" in settings else ""
    if body is FAILED:
        raise Refusal("policy_denied", "a response's body has no value")
    headers = header_values(settings.get("headers", {}), facts)
    return Outcome(ANSWERED, status=carried(status, request), headers=headers, body=body)


def refuse_uncarried(respond: dict | None, metadata: dict, request: Request) -> None:
    if request.protocol not in OVER_HTTP:
        return
    if respond is not None and respond.get("status", 200) < 300:
        raise Refusal("policy_denied", "the gateway would take the response for an allow")
    if respond is None and metadata:
        raise Refusal("policy_denied", "the gateway cannot carry metadata")


def carried(status: int, request: Request) -> int:
    return 403 if request.protocol == "http" and status >= 500 else status


def deny(refusal: Refusal, outer: list[dict], request: Request, facts: Facts) -> Outcome:
    status = refusal.status or STATUSES[refusal.code]
    body = USUAL_PAGE if request.is_browser else USUAL_JSON
    usual = Outcome(refusal.code, status=status, headers={}, body=body, message=refusal.message)
    denials, login = merged(outer, "denials"), setting(outer, "login")
    if request.is_browser and login and status == 401:
        answer = redirect(usual, 302, login["url"])
    elif "mcp" in outer[-1] and not request.is_browser:
        answer = for_mcp_client(usual, outer[-1]["mcp"], refusal, request)
    else:
        entry = denials.get(refusal.code, denials.get("default", {}))
        answer = customize(usual, entry, refusal, request, facts)
    return replace(answer, status=carried(answer.status, request))


def redirect(answer: Outcome, status: int, location: str) -> Outcome:
    headers = answer.headers | {"location": location}
    return replace(answer, status=status, headers=headers, body="", message=None)


def for_mcp_client(usual: Outcome, mcp: dict, refusal: Refusal, request: Request) -> Outcome:
    if usual.code in NOT_JSON_RPC or request.method != "POST":
        return usual
    has_id = request.mcp_method and "id" in request.body and request.protocol not in OVER_HTTP
    keeps_status = usual.code == "bad_request" or isinstance(refusal, TooManyFailures)
    is_in_band = has_id and mcp.get("denials") != "status" and not keeps_status
    return replace(usual, status=200 if is_in_band else usual.status, body=JSON_RPC)


def customize(usual: Outcome, entry: dict, refusal: Refusal, request: Request, facts: Facts) -> Outcome:
    chosen = entry.get("status", usual.status)
    is_redirect = "redirect" in entry and chosen < 400
    status = refusal.status or (usual.status if is_redirect else chosen)
    facts = replace(facts, denial={"code": usual.code, "status": status})
    answer = replace(usual, status=status, headers=header_values(entry.get("headers", {}), facts))
    if request.is_browser and "redirect" in entry:
        return redirect(answer, chosen if is_redirect else 302, fill(entry["redirect"], facts))
    if request.is_browser and "page_file" in entry:
        return replace(answer, body=fill(PAGE, facts), message=None)
    if "body" in entry and (body := body_of(entry["body"], facts)) is not FAILED:
        return replace(answer, body=body, message=None)
    return answer


def fill(template: str, facts: Facts) -> str:
    def text(match: re.Match) -> str:
        value = evaluate(match[1], facts)
        return "" if value is FAILED else value

    return re.sub(r"\{\{ (.*?) \}\}", text, template)
