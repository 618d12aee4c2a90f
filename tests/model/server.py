"""One Doorward that serves many generated hosts, and the webhooks that their backends call."""

import itertools
import json
import time
from dataclasses import replace
from ipaddress import IPv4Address

import jwt

from support.backend import Call, Reply
from support.envoy_module import manager_of
from support.lab import Lab
from support.ports import free_address
from support.upstream import echoed

from .policies import layers
from .protocols import PROTOCOLS, Gateways, Outcome, Sent, allowed, refused
from .reference import read_message
from .traffic import Request
from .vocabulary import (
    ALLOW,
    BACKENDS,
    BAD_TOKEN,
    CLAIMS,
    DENY,
    NO_TOKEN,
    NO_VERDICT,
    OUTAGE,
    WEBHOOKS,
    Facts,
)

MODULE = "module"
ISSUER, SECRET = "https://idp.example.com", "a secret of more than thirty-two bytes"
# A token has these claims under `realm`. Its own claims of those names are an admin's, and must never count.
MAPPED = {"map_claims": {name: f"claims.realm.{name}" for name in CLAIMS["admin"]}}
REPLIES = {
    ALLOW: Reply({"allowed": True}),
    DENY: Reply({"allowed": False}),
    OUTAGE: Reply(status=500),
    NO_VERDICT: Reply({}),
}


def webhook(call: Call) -> Reply:
    envelope = call.json()
    facts = Facts(envelope["request"]["method"], {}, (envelope["principal"] or {}).get("claims", {}))
    if message := envelope.get("mcp_request"):
        facts = replace(facts, **read_message(message))
    return REPLIES[WEBHOOKS[call.path.removeprefix("/")](facts)]


def backends(hosts: list[dict], url: str) -> dict:
    """The definitions of those that the hosts name."""
    named = {name for host in hosts for _, layer, _ in layers(host) for name in layer.get("check", [])}
    return {
        name: {"url": f"{url}/{path}", "timeout": "30s", **settings}
        for name, (path, settings) in BACKENDS.items()
        if name in named
    }


def policy(hosts: list[dict], webhook_url: str) -> dict:
    def authenticator(audience: str) -> dict:
        return {"jwt": {"issuer": ISSUER, "audience": audience, "secret_file": "secret"}}

    room = {"max_pending": 1_000_000, "max_pending_per_requester": 1_000_000}
    return {
        "log": {"decisions": "none"},
        "trusted_proxies": ["127.0.0.1"],
        "authenticators": {"corp": authenticator("api") | MAPPED, "people": authenticator("approvals")},
        "approvals": {"authenticate": ["people"], **room},
        "backends": backends(hosts, webhook_url),
        "hosts": [
            {"name": f"h{number}", "domains": [f"h{number}.example.com"]} | host
            for number, host in enumerate(hosts)
        ],
    }


class Server:
    def __init__(self, lab: Lab, hosts: list[dict]):
        http, forward_auth = free_address(), free_address()
        listen = {"http": http, "forward_auth": forward_auth, "approvals": free_address()}
        settings = policy(hosts, lab.backend(webhook).url) | {"listen": listen}
        # JSON is YAML, and far quicker to write.
        doorward = lab.doorward(json.dumps({"version": 1} | settings), files={"secret": SECRET})
        self._gateways = lab.own(Gateways(doorward.client, http, forward_auth))
        self._cases = itertools.count(1)

    def play(self, host: int, case: list[Request]) -> list[Outcome]:
        """Sends a case to the host at that index, from callers that no rate limit has seen."""
        number = next(self._cases)
        return [PROTOCOLS[each.protocol](self._gateways, as_sent(each, host, number)) for each in case]


class ModuleServer:
    """The same inside Envoy. It has its own rate limits, so no case mixes it with other protocols."""

    def __init__(self, lab: Lab, hosts: list[dict]):
        settings = json.dumps({"version": 1} | policy(hosts, lab.backend(webhook).url))

        def keep_forwarded_address(config):
            # For a client on loopback, Envoy would append this machine's own address.
            manager_of(config)["skip_xff_append"] = True

        self._envoy = lab.module(settings, files={"secret": SECRET}, edit=keep_forwarded_address)
        self._cases = itertools.count(1)

    def play(self, host: int, case: list[Request]) -> list[Outcome]:
        number = next(self._cases)
        return [self._ask(as_sent(each, host, number)) for each in case]

    def _ask(self, sent: Sent) -> Outcome:
        headers = sent.headers | {"x-forwarded-for": sent.client_ip}
        response = self._envoy.request(
            sent.method, sent.path, host=sent.host, headers=headers, body=sent.body
        )
        return (
            allowed(dict(list(echoed(response).headers)))
            if "x-echo" in response.headers
            else refused(response.body)
        )


def as_sent(request: Request, host: int, case: int) -> Sent:
    headers, body = request.headers | {"x-case": str(case)}, b""
    if request.caller != NO_TOKEN:
        headers["authorization"] = f"Bearer {token(request.caller, case)}"
    if request.body is not None:
        body = json.dumps(request.body).encode()
        headers |= {"content-type": "application/json", "content-length": str(len(body))}
    address = str(IPv4Address("10.0.0.0") + case)
    return Sent(f"h{host}.example.com", address, request.method, request.path, headers, body)


def token(caller: str, case: int) -> str:
    claims = {"iss": ISSUER, "aud": "api", "sub": f"{caller}-{case}", "exp": int(time.time()) + 3600}
    claims |= CLAIMS["admin"]
    if caller == BAD_TOKEN:
        return jwt.encode(claims | {"realm": CLAIMS["admin"]}, SECRET.upper())
    return jwt.encode(claims | {"realm": CLAIMS[caller]}, SECRET)
