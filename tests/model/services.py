"""The one scripted server behind all backends, lookups and the `remote` authenticator."""

from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

import jwt

from support.backend import Call, Reply

from .definitions import ALLOW, DENY, LOOKUPS, NO_VERDICT, OUTAGE, SECRET, WEBHOOK_METADATA, WEBHOOKS
from .reference.actions import read_message
from .vocabulary import Facts

REPLIES = {
    ALLOW: Reply({"allowed": True, "metadata": WEBHOOK_METADATA}),
    DENY: Reply({"allowed": False, "metadata": WEBHOOK_METADATA}),
    OUTAGE: Reply(status=500),
    NO_VERDICT: Reply({}),
}


def answer(call: Call) -> Reply:
    name = urlsplit(call.path).path.split("/")[1]
    if name in WEBHOOKS:
        return webhook(name, call)
    return lookup(name, call) if name in LOOKUPS else session(call)


def webhook(name: str, call: Call) -> Reply:
    envelope = call.json()
    facts = Facts(envelope["request"]["method"], {}, (envelope["principal"] or {}).get("claims", {}))
    if message := envelope.get("mcp_request"):
        facts = replace(facts, **read_message(message))
    return REPLIES[WEBHOOKS[name](facts)]


def lookup(name: str, call: Call) -> Reply:
    place, _, replies = LOOKUPS[name]
    match place:
        case "params":
            value = call.path.rpartition("/")[2]
        case "query":
            [value] = parse_qs(urlsplit(call.path).query)["value"]
        case "headers":
            value = call.headers["value"]
        case _:
            value = call.json()["value"]
    if value not in replies:
        return Reply(status=404)
    return REPLIES[OUTAGE] if replies[value] == OUTAGE else Reply(replies[value])


def session(call: Call) -> Reply:
    try:
        return Reply(jwt.decode(call.headers["x-session"], SECRET, ["HS256"], audience="api"))
    except jwt.InvalidAudienceError:
        # A failure that is no outage, or the breaker would open on the other callers.
        return Reply(status=404)
    except jwt.InvalidSignatureError:
        return Reply(status=401)
