"""One Doorward that serves many generated hosts."""

import itertools
import json
import time
from ipaddress import IPv4Address

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.envoy_config import typed
from support.envoy_module import manager_of
from support.lab import Lab
from support.ports import free_address
from support.upstream import echoed

from . import services
from .definitions import AUTHENTICATORS, BACKENDS, ISSUER, LOOKUPS, PAGE, PAGE_FILE, SECRET, SIGNED
from .expressions import DATA
from .outcome import Outcome
from .policies import layers
from .protocols import PROTOCOLS, Gateways, Sent, allowed, answered
from .traffic import Request
from .vocabulary import BAD_TOKEN, CARRIERS, CLAIMS, CONNECTION, NETWORKS, NO_TOKEN, OUTSIDER

MODULE = "module"
# What `policy` needs beside it.
FILES = {
    "secret": SECRET,
    "signing.pem": ec.generate_private_key(ec.SECP256R1()).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ),
    PAGE_FILE: PAGE,
    "staff.txt": "\n".join(DATA["staff"]),
    "teams.json": json.dumps(DATA["teams"]),
}
# Fixed, so that a caller shows the same token throughout a case.
EXPIRY = int(time.time()) + 24 * 3600
PATIENT = {"timeout": "30s"}


def backends(hosts: list[dict], url: str) -> dict:
    """The definitions of those that the hosts name."""
    named = {name for host in hosts for _, layer, _ in layers(host) for name in layer.get("check", [])}
    return {
        name: {"url": f"{url}/{path}", **PATIENT, **settings}
        for name, (path, settings) in BACKENDS.items()
        if name in named
    }


def lookups(url: str) -> dict:
    # One caller's outages must not open the breaker on the others.
    shared = PATIENT | {"breaker": {"failures": 1000}}
    return {
        name: {"url": f"{url}/{name}" + "/{value}" * (place == "params"), place: {"value": value}} | shared
        for name, (place, value, _) in LOOKUPS.items()
    }


def policy(hosts: list[dict], webhook_url: str) -> dict:
    remote = AUTHENTICATORS["sessions"]["remote"] | {"url": f"{webhook_url}/session"} | PATIENT
    people = {"jwt": SIGNED | {"audience": "approvals"}}
    room = {"max_pending": 1_000_000, "max_pending_per_requester": 1_000_000}
    return {
        "log": {"decisions": "none"},
        "trusted_proxies": ["127.0.0.1"],
        "authenticators": AUTHENTICATORS | {"sessions": {"remote": remote}, "people": people},
        "approvals": {"authenticate": ["people"], **room},
        "signing": {"key_files": ["signing.pem"]},
        "data": {"staff": {"file": "staff.txt"}, "teams": {"file": "teams.json"}},
        "backends": backends(hosts, webhook_url),
        "lookups": lookups(webhook_url),
        "hosts": [
            {"name": f"h{number}", "domains": [f"h{number}.example.com"]} | host
            for number, host in enumerate(hosts)
        ],
    }


class Server:
    def __init__(self, lab: Lab, hosts: list[dict]):
        http, forward_auth = free_address(), free_address()
        listen = {"http": http, "forward_auth": forward_auth, "approvals": free_address()}
        settings = policy(hosts, lab.backend(services.answer).url) | {"listen": listen}
        # JSON is YAML, and far quicker to write.
        doorward = lab.doorward(json.dumps({"version": 1} | settings), files=FILES)
        self._gateways = lab.own(Gateways(doorward.client, http, forward_auth, lab.authority()))
        self._cases = itertools.count(1)

    def play(self, host: int, case: list[Request]) -> list[Outcome]:
        """Sends a case to the host at that index, from callers that no rate limit has seen."""
        number = next(self._cases)
        return [PROTOCOLS[each.protocol](self._gateways, as_sent(each, host, number)) for each in case]


class ModuleServer:
    """The same inside Envoy. It has its own rate limits, so no case mixes it with other protocols."""

    def __init__(self, lab: Lab, hosts: list[dict]):
        settings = json.dumps({"version": 1} | policy(hosts, lab.backend(services.answer).url))
        self._envoy = lab.module(settings, files=FILES, settings={"metadata": True}, edit=prepare_envoy)
        self._cases = itertools.count(1)

    def play(self, host: int, case: list[Request]) -> list[Outcome]:
        number = next(self._cases)
        return [self._ask(as_sent(each, host, number)) for each in case]

    def _ask(self, sent: Sent) -> Outcome:
        headers = sent.headers | {"x-forwarded-for": sent.client_ip}
        response = self._envoy.request(
            sent.method, sent.path, host=sent.host, headers=headers, body=sent.body
        )
        metadata = json.loads(response.headers["x-metadata"])
        if "x-echo" in response.headers:
            return allowed(dict(list(echoed(response).headers)), metadata)
        return answered(metadata["code"], response)


def prepare_envoy(config: dict) -> None:
    manager = manager_of(config)
    # For a client on loopback, Envoy would append this machine's own address.
    manager["skip_xff_append"] = True
    shown = {"key": "x-metadata", "value": "%DYNAMIC_METADATA(doorward)%"}
    mutations = {"response_mutations": [{"append": {"header": shown}}]}
    shower = typed("filters.http.header_mutation.v3.HeaderMutation", mutations=mutations)
    earlier = [{"metadata_namespace": name, "value": value} for name, value in CONNECTION["metadata"].items()]
    setter = typed("filters.http.set_metadata.v3.Config", metadata=earlier)
    manager["http_filters"][:0] = [
        {"name": "set", "typed_config": setter},
        {"name": "show", "typed_config": shower},
    ]


def as_sent(request: Request, host: int, case: int) -> Sent:
    headers, body = request.headers | {"x-case": str(case)}, b""
    if request.caller != NO_TOKEN:
        name, scheme = CARRIERS[request.carrier]
        headers[name] = scheme + token(request.caller, case)
    if request.body is not None:
        body = json.dumps(request.body).encode()
        headers |= {"content-type": "application/json", "content-length": str(len(body))}
    address = str(IPv4Address(NETWORKS[request.network]) + case)
    return Sent(f"h{host}.example.com", address, request.has_tls, request.method, request.path, headers, body)


def token(caller: str, case: int) -> str:
    audience = "another" if caller == OUTSIDER else "api"
    claims = {"iss": ISSUER, "aud": audience, "sub": f"{caller}-{case}", "exp": EXPIRY}
    if caller == BAD_TOKEN:
        return jwt.encode(claims | CLAIMS["admin"], SECRET.upper())
    return jwt.encode(claims | CLAIMS[caller], SECRET)
