"""Asks the server as each kind of gateway would, and carries out its answer."""

import http.client
import json
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote

import jwt
from cryptography import x509

from support import ext_proc
from support.certificates import Authority
from support.check import CheckClient, check_request
from support.http_client import Headers, Response
from support.wait import PATIENCE

from .outcome import ANSWERED, CREDENTIAL, JSON_RPC, NOTE_HEADER, OK, USUAL_JSON, USUAL_PAGE, Outcome
from .vocabulary import CONNECTION, MANAGED_HEADERS, METADATA_KEYS, RULE_MESSAGES, TLS, TOKEN_HEADER

CREDENTIAL_HEADERS = ["authorization", "x-session"]
WATCHED_HEADERS = [*MANAGED_HEADERS, TOKEN_HEADER, *CREDENTIAL_HEADERS]


@dataclass(frozen=True)
class Sent:
    """A request as it reaches the gateway."""

    host: str
    client_ip: str
    has_tls: bool
    method: str
    path: str
    headers: dict
    body: bytes

    @property
    def parts(self) -> dict:
        parts = {"method": self.method, "host": self.host, "headers": self.headers, "body": self.body}
        return parts | {"source_ip": self.client_ip}


def allowed(headers: dict, metadata: dict) -> Outcome:
    seen = {name: headers[name] for name in WATCHED_HEADERS if name in headers}
    seen |= {name: CREDENTIAL for name in CREDENTIAL_HEADERS if name in seen}
    if seen.get(TOKEN_HEADER, "forged") != "forged":
        claims = jwt.decode(seen[TOKEN_HEADER], options={"verify_signature": False})
        seen[TOKEN_HEADER] = {name: claims[name] for name in ["aud", "note"] if name in claims}
    return Outcome(OK, seen, {key: metadata[key] for key in METADATA_KEYS if key in metadata})


def answered(code: str, response: Response) -> Outcome:
    """A refusal, or a route's own response."""
    headers = {name: response.headers[name] for name in ["location", NOTE_HEADER] if name in response.headers}
    body, message = response.text, None
    if "json" in (response.headers.get("content-type") or ""):
        body = json.loads(body)
    if isinstance(body, dict) and "error" in body:
        body = JSON_RPC if "jsonrpc" in body else USUAL_JSON
    elif response.text.lower().startswith("<!doctype"):
        body = USUAL_PAGE
    if body in (JSON_RPC, USUAL_JSON, USUAL_PAGE):
        message = next((each for each in RULE_MESSAGES if each in response.text), None)
    code = ANSWERED if code == OK else code
    return Outcome(code, status=response.status, headers=headers, body=body, message=message)


def edited(headers: dict, removed, added) -> dict:
    return {name: value for name, value in headers.items() if name not in removed} | dict(list(added))


class Gateways:
    def __init__(self, client: CheckClient, http_check: str, forward_auth: str, authority: Authority):
        self._client = client
        self._http = http.client.HTTPConnection(http_check, timeout=PATIENCE)
        self._forward_auth = http.client.HTTPConnection(forward_auth, timeout=PATIENCE)
        issued = authority.client(
            "billing.example.com", subject=x509.Name.from_rfc4514_string(TLS["subject"])
        )
        self._certificate = quote(issued.cert_file.read_text())

    def close(self) -> None:
        self._http.close()
        self._forward_auth.close()

    def ext_authz(self, sent: Sent) -> Outcome:
        check = check_request(sent.path, raw=True, **sent.parts)
        told = check.attributes
        destination = told.destination.address.socket_address
        destination.address, destination.port_value = (
            CONNECTION["destination_ip"],
            CONNECTION["destination_port"],
        )
        for namespace, values in CONNECTION["metadata"].items():
            told.metadata_context.filter_metadata[namespace].update(values)
        if sent.has_tls:
            told.tls_session.sni, told.destination.principal = TLS["sni"], TLS["destination_principal"]
            told.source.certificate = self._certificate
        answer = self._client.send(check)
        if not answer.allowed:
            return answered(answer.metadata["code"], answer)
        return allowed(edited(sent.headers, answer.removed, answer.headers), answer.metadata)

    def ext_proc(self, sent: Sent) -> Outcome:
        edit = partial(add_attributes, sent)
        answer = ext_proc.process(self._client.channel, sent.path, edit=edit, **sent.parts)
        if answer.response:
            return answered(answer.metadata["code"], answer.response)
        assert answer.headers[":path"] == sent.path
        return allowed(answer.headers, answer.metadata)

    def http(self, sent: Sent) -> Outcome:
        headers = sent.headers | {"host": sent.host, "x-forwarded-for": sent.client_ip}
        if sent.body:
            headers["x-envoy-auth-partial-body"] = "false"
        answer = ask(self._http, sent.method, sent.path, headers, sent.body)
        if answer.status != 200:
            return answered(answer.headers["x-doorward-code"], answer)
        removed = (answer.headers.get("x-envoy-auth-headers-to-remove") or "").replace(" ", "").split(",")
        # Envoy sets headers first, and removes afterwards.
        return allowed(edited(edited(sent.headers, [], answer.headers), removed, []), {})

    def forward_auth(self, sent: Sent) -> Outcome:
        headers = {name: value for name, value in sent.headers.items() if name != "content-length"} | {
            "x-forwarded-method": sent.method,
            "x-forwarded-host": sent.host,
            "x-forwarded-uri": sent.path,
            "x-forwarded-for": sent.client_ip,
            "x-forwarded-body-length": str(len(sent.body)),
        }
        answer = ask(self._forward_auth, "GET", f"/forward_auth/{','.join(WATCHED_HEADERS)}", headers, b"")
        # These proxies take any 2xx for an allow.
        if answer.status >= 300:
            return answered(answer.headers["x-doorward-code"], answer)
        return allowed(edited(sent.headers, WATCHED_HEADERS, answer.headers), {})


def add_attributes(sent: Sent, message) -> None:
    told = message.attributes["envoy.filters.http.ext_proc"]
    told["destination.address"] = "{destination_ip}:{destination_port}".format(**CONNECTION)
    for namespace, values in CONNECTION["metadata"].items():
        message.metadata_context.filter_metadata[namespace].update(values)
    if sent.has_tls:
        told["connection.requested_server_name"] = TLS["sni"]
        told["connection.uri_san_local_certificate"] = TLS["destination_principal"]
        told["connection.subject_peer_certificate"] = TLS["subject"]


def ask(connection, method: str, path: str, headers: dict, body: bytes) -> Response:
    connection.request(method, path, body or None, headers)
    with connection.getresponse() as response:
        return Response(response.status, Headers(response.getheaders()), response.read())


PROTOCOLS = {
    "ext_authz": Gateways.ext_authz,
    "ext_proc": Gateways.ext_proc,
    "http": Gateways.http,
    "forward_auth": Gateways.forward_auth,
}
