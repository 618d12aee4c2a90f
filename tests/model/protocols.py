"""Asks the server as each kind of gateway would, and carries out its answer."""

import http.client
import json
from dataclasses import dataclass

from support import ext_proc
from support.check import CheckClient
from support.http_client import Headers
from support.wait import PATIENCE

from .policies import MANAGED_HEADERS

OK = "ok"
WATCHED_HEADERS = [*MANAGED_HEADERS, "authorization"]


@dataclass(frozen=True)
class Sent:
    """A request as it reaches the gateway."""

    host: str
    client_ip: str
    method: str
    path: str
    headers: dict
    body: bytes


@dataclass(frozen=True)
class Outcome:
    """The reason code, and on an allow the watched headers as the upstream gets them."""

    code: str
    upstream: dict | None = None


def allowed(headers: dict) -> Outcome:
    seen = {name: headers[name] for name in WATCHED_HEADERS if name in headers}
    if "authorization" in seen:
        seen["authorization"] = "the token"
    return Outcome(OK, seen)


def edited(headers: dict, removed, added) -> dict:
    return {name: value for name, value in headers.items() if name not in removed} | dict(list(added))


def refused(body: bytes) -> Outcome:
    error = json.loads(body)["error"]
    return Outcome(error if isinstance(error, str) else error["data"]["error"])


class Gateways:
    def __init__(self, client: CheckClient, http_check: str, forward_auth: str):
        self._client = client
        self._http = http.client.HTTPConnection(http_check, timeout=PATIENCE)
        self._forward_auth = http.client.HTTPConnection(forward_auth, timeout=PATIENCE)

    def close(self) -> None:
        self._http.close()
        self._forward_auth.close()

    def ext_authz(self, sent: Sent) -> Outcome:
        parts = {"method": sent.method, "host": sent.host, "headers": sent.headers, "body": sent.body}
        answer = self._client.check(sent.path, source_ip=sent.client_ip, raw=True, **parts)
        if not answer.allowed:
            return refused(answer.body)
        return allowed(edited(sent.headers, answer.removed, answer.headers))

    def ext_proc(self, sent: Sent) -> Outcome:
        parts = {"method": sent.method, "host": sent.host, "headers": sent.headers, "body": sent.body}
        answer = ext_proc.process(self._client.channel, sent.path, source_ip=sent.client_ip, **parts)
        if answer.refusal is not None:
            return refused(answer.refusal)
        assert answer.headers[":path"] == sent.path
        return allowed(answer.headers)

    def http(self, sent: Sent) -> Outcome:
        headers = sent.headers | {"host": sent.host, "x-forwarded-for": sent.client_ip}
        if sent.body:
            headers["x-envoy-auth-partial-body"] = "false"
        status, answer = ask(self._http, sent.method, sent.path, headers, sent.body)
        if status != 200:
            return Outcome(answer["x-doorward-code"])
        removed = (answer.get("x-envoy-auth-headers-to-remove") or "").replace(" ", "").split(",")
        # Envoy sets headers first, and removes afterwards.
        return allowed(edited(edited(sent.headers, [], answer), removed, []))

    def forward_auth(self, sent: Sent) -> Outcome:
        headers = {name: value for name, value in sent.headers.items() if name != "content-length"} | {
            "x-forwarded-method": sent.method,
            "x-forwarded-host": sent.host,
            "x-forwarded-uri": sent.path,
            "x-forwarded-for": sent.client_ip,
            "x-forwarded-body-length": str(len(sent.body)),
        }
        path = f"/forward_auth/{','.join(MANAGED_HEADERS)}"
        status, answer = ask(self._forward_auth, "GET", path, headers, b"")
        if status != 200:
            return Outcome(answer["x-doorward-code"])
        return allowed(edited(sent.headers, WATCHED_HEADERS, answer))


def ask(connection, method: str, path: str, headers: dict, body: bytes) -> tuple[int, Headers]:
    connection.request(method, path, body or None, headers)
    with connection.getresponse() as response:
        response.read()
        return response.status, Headers(response.getheaders())


PROTOCOLS = {
    "ext_authz": Gateways.ext_authz,
    "ext_proc": Gateways.ext_proc,
    "http": Gateways.http,
    "forward_auth": Gateways.forward_auth,
}
