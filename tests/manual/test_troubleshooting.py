"""Brings about the symptoms of docs/troubleshooting.md, and finds what the page says to look for."""

import re
import secrets
import time

import pytest

from support import envoy_config
from support.backend import Reply
from support.check import HOST
from support.issuer import Key
from support.mcp_gateway import call
from support.ports import free_address
from support.programs import ROOT
from support.sign_in import FILES, PAGE, Provider, Visitor, oidc, query_of
from support.upstream import echoed

TEXT = (ROOT / "docs/troubleshooting.md").read_text()
# Each quoted `why`, with the heading above it.
QUOTED = {
    row.strip("`").strip() if row.startswith("``") else row.strip("`"): section.partition("\n")[0]
    for section in TEXT.split("\n## ")
    for table in re.findall(r"^\| `why` has .*\n.*\n((?:\|.*\n)+)", section, re.MULTILINE)
    for row in re.findall(r"^\| (`.*?`) \|", table, re.MULTILINE)
}


class Shop:
    """A policy with a route for each fault, behind an Envoy that sends bodies and one that does not."""

    def __init__(self, lab):
        self.lab, self.issuer, self.provider = lab, lab.issuer(), lab.own(Provider())
        self.nowhere = f"http://{free_address()}"
        self.private, self.renamed = lab.issuer(tls=lab.authority().server_context()), lab.issuer()
        self.renamed.discovery["issuer"] = "https://idp.example.com"
        self.doorward = lab.doorward(self.policy(), files=FILES)
        self.bodiless = lab.envoy(self.doorward)
        self.envoy = lab.envoy(self.doorward, ext_authz={"with_request_body": {"max_request_bytes": 65536}})

    def policy(self) -> dict:
        faulty = {
            "down": self.issuer.authenticator(issuer=self.nowhere),
            "private": self.private.authenticator(),
            "renamed": self.renamed.authenticator(),
            "elsewhere": self.issuer.authenticator(**{"from": {"header": "x-token"}}),
        }
        routes = [
            {"path": "/admin/*", "require": '"admins" in claims.groups'},
            {"path": "/scoped", "scopes": ["write"]},
            {"path": "/body", "body": {"max_bytes": "1KiB"}, "require": "request.body.amount <= 100"},
            {"path": "/stopped", "check": ["stopped"]},
            {"path": "/slow", "check": ["slow"]},
            {"path": "/gate", "approve": {"wait": "180s"}},
            {"path": "/mcp", "mcp": {"tools": {"search": {}}}},
            *({"path": f"/{name}", "authenticate": [name]} for name in faulty),
        ]
        headers = {"x-auth-user": "claims.sub", "x-auth-team": "claims.team"}
        return {
            "authenticators": {"corp": self.issuer.authenticator(), "web": oidc(self.provider)} | faulty,
            "approvals": {"authenticate": ["corp"]},
            "backends": {
                "stopped": {"url": self.nowhere},
                "slow": {"url": self.lab.backend(Reply(delay=30)).url, "timeout": "500ms"},
            },
            "hosts": [
                {
                    "name": "shop",
                    "domains": [HOST],
                    "authenticate": ["corp"],
                    "routes": routes,
                    "headers": headers,
                },
                {"name": "closed", "domains": ["closed"], "authenticate": ["corp"], "unmatched": "deny"},
                {"name": "web", "domains": ["web"], "authenticate": ["web"]},
            ],
        }

    def get(self, path="/", **parts):
        return self.envoy.get(path, **{"token": self.issuer.token()} | parts)

    def post(self, path, **parts):
        return self.envoy.post(path, token=self.issuer.token(), **parts)

    def with_claims(self, path="/", **claims):
        return self.get(path, token=self.issuer.token(**claims))

    def sign_in(self, *, failure: Reply | None = None, claims=(), **parts):
        self.provider.failure, self.provider.claims = failure, dict(claims)
        visitor = Visitor(self.doorward)
        asked = visitor.begin()
        return visitor.get(f"/oauth2/callback?state={asked['state']}&code={asked['nonce']}", PAGE, **parts)

    def signed_in(self) -> Visitor:
        self.provider.reset()
        visitor = Visitor(self.doorward)
        visitor.sign_in()
        assert visitor.get().allowed
        return visitor

    def visit_a_replica_with_another_secret(self):
        cookies = self.signed_in().cookies
        self.doorward = self.lab.doorward(self.policy(), files=FILES | {"cookie": "x" * 32})
        return Visitor(self.doorward, cookies=cookies).get()


SYMPTOMS = {
    "the request has no credentials": lambda s: s.get(token=None),
    "header has no scheme": lambda s: s.get(token=None, headers={"authorization": s.issuer.token()}),
    "header has the scheme": lambda s: s.get(token=None, headers={"authorization": "Basic YTpi"}),
    "and not `authorization`": lambda s: s.get("/elsewhere"),
    "it is a CORS preflight": lambda s: s.envoy.request(
        "OPTIONS", "/", headers={"origin": "https://app.example.com", "access-control-request-method": "PUT"}
    ),
    "`aud` is": lambda s: s.with_claims(aud="account"),
    "`iss` is": lambda s: s.with_claims(iss=f"{s.issuer.url}/"),
    "the token expired": lambda s: s.with_claims(ttl=-300),
    "the token is not valid for another": lambda s: s.with_claims(nbf=int(time.time()) + 600),
    "it looks opaque": lambda s: s.get(token=secrets.token_hex(16)),
    "the client sent an unset variable": lambda s: s.get(token="undefined"),
    "the issuer has no RS256 key": lambda s: s.with_claims(key=Key("RS256")),
    "no host lists the domain": lambda s: s.get(host="192.0.2.7"),
    "is false": lambda s: s.with_claims("/admin", groups=["sales"]),
    "failed: there is no": lambda s: s.get("/admin"),
    "is needed, and the caller has": lambda s: s.get("/scoped"),
    "no route matches": lambda s: s.get(host="closed"),
    "a page of another origin made a write": lambda s: s.signed_in().get(
        method="POST", headers={"sec-fetch-site": "same-site"}
    ),
    "the gateway sent no body": lambda s: s.bodiless.post(
        "/body", token=s.issuer.token(), body={"amount": 1}
    ),
    "the body is over the route's": lambda s: s.post("/body", body={"note": "x" * 2000}),
    "the gateway sent only part of the body": lambda s: s.doorward.check(
        "/body",
        method="POST",
        token=s.issuer.token(),
        body=b"{",
        headers={"x-envoy-auth-partial-body": "true"},
    ),
    "the content type is not": lambda s: s.post("/body", body=b"1", headers={"content-type": "text/plain"}),
    "the path has an encoded slash": lambda s: s.get("/projects/a%2Fb"),
    "discovery: connect:": lambda s: s.with_claims("/down", iss=s.nowhere),
    "invalid peer certificate: UnknownIssuer": lambda s: s.get("/private", token=s.private.token()),
    "discovery: `iss` is": lambda s: s.get("/renamed", token=s.renamed.token()),
    "failed: connect:": lambda s: s.get("/stopped"),
    "failed: timeout:": lambda s: s.get("/slow"),
    "the request came over plain HTTP": lambda s: s.doorward.check(
        "/oauth2/callback", host="web", scheme="http", headers={"accept": "text/html"}
    ),
    "the provider said invalid_client": lambda s: s.sign_in(
        failure=Reply({"error": "invalid_client"}, status=401)
    ),
    "no answer before the gateway's deadline": lambda s: s.sign_in(failure=Reply(delay=30), timeout=3),
    "the session cookie cannot be read": Shop.visit_a_replica_with_another_secret,
    "the session does not fit in its cookies": lambda s: s.sign_in(
        claims={"groups": [secrets.token_hex(16) for _ in range(1200)]}
    ),
    "is not listed": lambda s: s.post("/mcp", body=call("drop_table")),
    "older HTTP+SSE transport": lambda s: s.get("/mcp", headers={"accept": "text/event-stream"}),
    "the approver could not see this request's body": lambda s: s.post("/gate", body={"amount": 1}),
    "is not held because the gateway's timeout": lambda s: s.get("/gate"),
}


@pytest.fixture(scope="module")
def shop(module_lab):
    return Shop(module_lab)


def test_the_page_quotes_the_causes_that_are_tried_here():
    assert list(QUOTED) == list(SYMPTOMS)


@pytest.mark.parametrize("quoted", SYMPTOMS)
def test_the_clients_request_id_leads_to_the_quoted_cause(shop, monkeypatch, quoted):
    # A symptom may bring in another replica, for this test only.
    monkeypatch.setattr(shop, "doorward", shop.doorward)
    answer = SYMPTOMS[quoted](shop)
    request_id = re.search(r"[0-9a-f]{8}-[0-9a-f-]{27}|\d{15,20}", answer.text)[0]
    assert quoted in shop.doorward.wait_for_log("decision", request_id=request_id)["why"]
    if statuses := re.findall(r"\d{3}", QUOTED[quoted]):
        assert str(answer.status) in statuses


@pytest.mark.parametrize("fault", ["down", "HTTP/1.1"])
def test_a_check_that_fails_gives_an_empty_403(lab, shop, fault):
    address = free_address() if fault == "down" else shop.doorward.grpc
    cluster = envoy_config.cluster("doorward", address, http2=fault == "down")
    answer = lab.envoy(address, clusters=[cluster]).get("/", token=shop.issuer.token())
    assert (answer.status, answer.body) == (403, b"")


def test_only_a_page_load_is_redirected_and_its_callback_is_https(shop):
    visitor = Visitor(shop.doorward)
    assert visitor.get(scheme="http").status == 401
    assert query_of(visitor.get("/", PAGE, scheme="http"))["redirect_uri"] == "https://web/oauth2/callback"


def test_the_headers_that_do_not_reach_the_service(shop):
    seen = echoed(shop.get("/headers", headers={"x-auth-token": "mine"})).headers
    assert seen["x-auth-user"] == "alice"
    assert [name for name in ["x-auth-team", "authorization", "x-auth-token"] if name in seen] == []
    assert "x-auth-token" in shop.doorward.wait_for_log("decision", path="/headers")["removed_headers"]


def test_status_shows_the_digest_that_validate_prints_and_a_failed_reload(lab):
    doorward = lab.doorward({"hosts": [{"name": "a", "domains": ["*"], "authenticate": ["anonymous"]}]})
    assert doorward.get("/status").json()["policy"] in lab.cli("validate", "-c", doorward.config).stdout
    doorward.write("doorward.yaml", "version: 1\nhots: []\n")
    doorward.wait_for_log("reload_failed")
    shown = re.search(r"\.reload_error\n(.*?)\n```", TEXT, re.DOTALL)[1]
    assert doorward.get("/status").json()["reload_error"].endswith(shown)
