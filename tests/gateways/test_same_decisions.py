"""One table of requests through the shipped files of Envoy, the module, nginx, Caddy and Traefik."""

import contextlib
import http.client
import json
from urllib.parse import parse_qs, urlsplit

import pytest

from support.backend import Reply
from support.check import HOST
from support.gateways import GATEWAYS, MODULES, Replica, start_gateway
from support.http_client import send
from support.upstream import echoed
from support.wait import PATIENCE

PAGE = {"accept": "text/html"}
# One more than nginx can relay.
COOKIES = [f"c{n}={'x' * 900}; Expires=Wed, 21 Oct 2099 07:28:00 GMT; HttpOnly" for n in range(9)]
FORGED = {"x-forwarded-uri": "/public/a", "x-forwarded-method": "GET", "x-forwarded-host": "open.example.com"}
PREFLIGHT = {"origin": "https://other.example.com", "access-control-request-method": "POST"}
UPLOAD = {"content-length": "900000"}
READS_BODIES = ["envoy", "envoy-http", *MODULES]


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def api_key(module_lab):
    made = module_lab.cli("key", "new", "--sub", "robot", "--file", "keys.jsonl")
    assert made.returncode == 0, made.stderr
    return made.stdout.strip()


@pytest.fixture(scope="module")
def scripted(module_lab):
    return module_lab.backend()


@pytest.fixture(scope="module")
def replica(module_lab, issuer, api_key, scripted):
    def cookies(allowed):
        def reply(_):
            headers = [("set-cookie", cookie) for cookie in COOKIES]
            return Reply(status=200 if allowed else 403, headers=headers)

        url = module_lab.backend(reply).url
        return {
            "url": url,
            "protocol": "status",
            "timeout": "4s",
            "accept": {"client_headers": ["set-cookie"]},
        }

    routes = [
        {"path": "/admin/*", "require": '"admins" in claims.groups'},
        {"path": "/orders", "methods": ["POST", "PURGE"], "scopes": ["write"]},
        {"path": "/orders/{id}/refund", "body": {}, "require": "!has(request.body.force)"},
        {"path": "/unbuffered", "body": {}},
        {"path": "/gated", "approve": {"approvers": "true", "mode": "retry"}},
        {"path": "/scripted", "check": ["scripted"]},
        {"path": "/limited", "rate_limit": {"limit": 1, "per": "24h"}},
        {"path": "/down", "check": ["down"]},
        {"path": "/renewed", "check": ["renews"]},
        {"path": "/expelled", "check": ["expels"]},
        {"path": "/keyed", "authenticate": ["corp", "keys", "staff"]},
        {"path": "/kept", "forward_credentials": True},
        {"path": "/where", "headers": {"x-auth-groups": "request.source_ip + ' ' + request.scheme"}},
        {"path": "/query", "require": 'request.query.q == "a b"'},
    ]
    shop = {
        "name": "shop",
        "domains": [HOST],
        "authenticate": ["corp"],
        "headers": {"x-auth-user": "claims.sub", "x-auth-groups": "claims.groups"},
        "public": ["/public/*"],
        "allow_preflight": True,
        "login": {"url": "https://login.example.com/start", "return_parameter": "rd"},
        "routes": routes,
    }
    legacy = {"name": "legacy", "domains": ["legacy.example.com"], "authenticate": ["corp"]}
    policy = {
        "trusted_proxies": ["127.0.0.1/32"],
        "authenticators": {
            "corp": issuer.authenticator(**{"from": {"header": "authorization", "cookie": "token"}}),
            "keys": {"api_key": {"keys_file": module_lab.folder / "keys.jsonl"}},
            "staff": {"basic": {"htpasswd_file": module_lab.write("htpasswd", f"bob:$2b$05${'.' * 53}\n")}},
        },
        "approvals": {"store": f"sqlite:{module_lab.folder}/approvals.db", "authenticate": ["corp"]},
        "backends": {
            "down": {"url": module_lab.backend(Reply(status=500)).url},
            "scripted": {"url": scripted.url, "timeout": "4s"},
            "renews": cookies(True),
            "expels": cookies(False),
        },
        "hosts": [
            shop,
            legacy | {"headers": {"remote-user": "claims.sub"}},
            {"name": "open", "domains": ["open.example.com"], "authenticate": ["anonymous"]},
        ],
    }
    return Replica(module_lab, policy)


@pytest.fixture(scope="module", params=[*GATEWAYS, *MODULES])
def gateway(request, module_lab, replica):
    return start_gateway(module_lab, request.param, replica)


# The request, the token's claims (None for no token), and the status and code that the client gets.
DECISIONS = {
    "a token": ("GET /", {}, {}, 200, None),
    "a public path": ("GET /public/a", {}, None, 200, None),
    "a host with a port": ("GET /", {"host": f"{HOST}:8443"}, {}, 200, None),
    "a rule that holds": ("GET /admin/a?b=c", {}, {"groups": ["admins"]}, 200, None),
    "a rule on the query": ("GET /query?q=a%20b", {}, {}, 200, None),
    "a scope": ("POST /orders", {"body": "x"}, {"scope": "write"}, 200, None),
    "a preflight": ("OPTIONS /orders", {"headers": PREFLIGHT}, None, 200, None),
    "HEAD": ("HEAD /", {}, {}, 200, None),
    "no token": ("GET /", {}, None, 401, "missing_credentials"),
    "no token, with a body": ("PUT /", {"body": "x"}, None, 401, "missing_credentials"),
    "an upload that is not awaited": ("PUT /", {"headers": UPLOAD}, None, 401, "missing_credentials"),
    "an expired token": ("GET /", {}, {"ttl": -3600}, 401, "invalid_credentials"),
    "a rule that fails": ("GET /admin/a", {}, {"groups": ["staff"]}, 403, "policy_denied"),
    "an encoded path": ("GET /%61dmin//a", {}, {"groups": []}, 403, "policy_denied"),
    "a missing scope": ("POST /orders", {}, {}, 403, "insufficient_scope"),
    "an unusual method": ("PURGE /orders", {}, {}, 403, "insufficient_scope"),
    "an unknown host": ("GET /", {"host": "other.example.com"}, {}, 403, "unknown_host"),
    "dot segments": ("GET /public/../admin/a", {}, None, 400, "bad_request"),
    "encoded dot segments": ("GET /public/%2e%2e/admin/a", {}, None, 400, "bad_request"),
    "an encoded slash": ("GET /public/a%2Fb", {}, None, 400, "bad_request"),
    "a backend that fails": ("GET /down", {}, {}, 503, "backend_unavailable"),
    "a forged path and host": ("GET /admin/a", {"headers": FORGED}, None, 401, "missing_credentials"),
    "a forged method": ("POST /orders", {"headers": FORGED}, {}, 403, "insufficient_scope"),
    "a forged verdict": (
        "GET /",
        {"headers": {"x-doorward-status": "200"}},
        None,
        401,
        "missing_credentials",
    ),
}


@pytest.mark.parametrize("case", DECISIONS)
def test_every_gateway_gives_the_same_decision(gateway, issuer, case):
    line, options, claims, status, code = DECISIONS[case]
    token = None if claims is None else issuer.token(**claims)
    if gateway.name == "traefik" and "dot segments" in case:
        # It resolves them, for Doorward and the service alike.
        status, code = 401, "missing_credentials"
    response = gateway.request(*line.split(), token=token, **options)
    assert response.status == status
    assert ("x-echo" in response.headers) == (code is None)
    if code:
        assert (response.error, response.headers["content-type"]) == (code, "application/json")


def test_the_service_gets_the_identity_and_the_request_but_not_the_token(gateway, issuer):
    token = issuer.token("al{env.HOME}ice $host", groups=["a", "b"])
    seen = echoed(gateway.request("PUT", "/a%20b?c=d", token=token, headers={"cookie": "e=f"}, body="hello"))
    assert (seen.method, seen.path, seen.body) == ("PUT", "/a%20b?c=d", b"hello")
    assert (seen.headers["x-auth-user"], seen.headers["x-auth-groups"]) == ("al{env.HOME}ice $host", "a,b")
    assert (seen.headers["host"], seen.headers["cookie"]) == (HOST, "e=f")
    assert "authorization" not in seen.headers


# A forged header, and the gateways that cannot remove it, so that Doorward refuses the request.
FORGERIES = {
    "x-auth-user": [],
    "X-Auth-Groups": [],
    "x-auth-role": ["nginx"],
    "x-user-id": ["nginx"],
    "x_auth_user": ["caddy", "traefik"],
    "x-auth_groups": ["caddy", "traefik"],
    "X_USER_ID": ["caddy", "traefik"],
    "x.auth.user": ["caddy", "traefik"],
    "x-forwarded-uri": [],
    "x-forwarded-method": [],
    "x-forwarded-host": [],
    "x-user-agent-id": ["nginx"],
}


@pytest.mark.parametrize("path", ["/", "/public/a"])
@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_header_never_reaches_the_service(gateway, issuer, name, path):
    response = gateway.request("GET", path, token=issuer.token(), headers=[(name, "forged")] * 2)
    if gateway.name in FORGERIES[name]:
        assert (response.status, response.error) == (400, "bad_request")
    else:
        seen = echoed(response).headers
        assert "forged" not in json.dumps(seen)
        assert (seen.get("x-auth-user"), seen.get("x-auth-groups")) == (
            "alice" if path == "/" else None,
            None,
        )


def test_grpc_webs_user_agent_is_an_ordinary_header(gateway, issuer):
    for headers in [{"x-user-agent": "grpc-web {env.HOME}"}, {}]:
        seen = echoed(gateway.request(token=issuer.token(), headers=headers)).headers
        assert seen.get("x-user-agent") == headers.get("x-user-agent")


def test_a_websocket_opens_for_a_signed_in_caller_only(gateway, upstream, issuer):
    upgrade = {"connection": "upgrade", "upgrade": "websocket"}
    upstream.reply = Reply(status=101, headers=upgrade)
    for token, status in [(issuer.token(), b"101"), (None, b"401")]:
        connection = send(gateway.address, host=HOST, token=token, headers=upgrade)
        with connection, connection.makefile("rb") as response:
            assert response.readline().split()[1] == status


def test_a_mapped_header_that_the_shipped_files_do_not_name_cannot_be_forged(gateway, issuer):
    options = {"host": "legacy.example.com", "token": issuer.token(), "headers": {"remote-user": "forged"}}
    response = gateway.request(**options)
    if gateway.name.startswith("envoy"):
        assert echoed(response).headers["remote-user"] == "alice"
    else:
        assert response.status == 400
        assert "`remote-user`" in response.json()["message"]


@pytest.mark.parametrize("connection", ["x-auth-user", "Upgrade, X-Auth-User"])
def test_a_client_cannot_have_its_identity_dropped_as_a_hop_header(gateway, issuer, connection):
    response = gateway.request(token=issuer.token(), headers={"connection": connection})
    assert echoed(response).headers["x-auth-user"] == "alice"


def test_only_the_credential_that_was_used_is_removed(gateway, issuer, api_key):
    token = issuer.token()
    seen = lambda path, headers: echoed(gateway.request("GET", path, headers=headers)).headers  # noqa: E731
    assert seen("/", {"cookie": f"a=1; token={token}; b=2"})["cookie"] == "a=1; b=2"
    assert "cookie" not in seen("/", {"cookie": f"token={token}"})
    assert "x-api-key" not in seen("/keyed", {"x-api-key": api_key})
    assert seen("/", {"cookie": f"token={token}", "x-api-key": "theirs"})["x-api-key"] == "theirs"
    assert seen("/kept", {"authorization": f"Bearer {token}"})["authorization"] == f"Bearer {token}"


def test_another_site_cannot_open_a_websocket_with_the_cookie(gateway, issuer):
    headers = {"cookie": f"token={issuer.token()}", "origin": "https://other.example.com"}
    assert gateway.request(headers=headers).status == 200
    handshake = {"connection": "Upgrade", "upgrade": "websocket", "sec-websocket-version": "13"}
    assert gateway.request(headers=headers | handshake).status == 403


def test_a_client_cannot_choose_its_address_or_scheme(gateway, issuer):
    headers = {"x-forwarded-for": "203.0.113.9", "x-forwarded-proto": "https"}
    # From an address that is not the gateway's own, and so not a trusted proxy's.
    client = http.client.HTTPConnection(gateway.address, timeout=PATIENCE, source_address=("127.0.0.7", 0))
    with contextlib.closing(client):
        client.request("GET", "/where", headers=headers | {"host": HOST, "cookie": f"token={issuer.token()}"})
        assert ["x-auth-groups", "127.0.0.7 http"] in json.load(client.getresponse())["headers"]


def test_every_challenge_reaches_the_client_once(gateway):
    challenges = ", ".join(gateway.request("GET", "/keyed").headers.all("www-authenticate"))
    assert (challenges.count("Bearer "), challenges.count("Basic ")) == (1, 1)


def test_a_missing_scope_is_named_in_the_challenge(gateway, issuer):
    response = gateway.request("POST", "/orders", token=issuer.token())
    assert 'scope="write"' in response.headers["www-authenticate"]


def test_a_browser_is_redirected_to_sign_in(gateway):
    response = gateway.request("GET", "/a?b=c", host=f"{HOST}:8443", headers=PAGE)
    location = urlsplit(response.headers["location"])
    assert (response.status, location.netloc) == (302, "login.example.com")
    assert parse_qs(location.query) == {"rd": [f"http://{HOST}:8443/a?b=c"]}


def test_a_browser_gets_a_page_for_a_refusal(gateway, issuer):
    response = gateway.request("GET", "/admin/a.json", token=issuer.token(), headers=PAGE)
    assert (response.status, response.headers["content-type"]) == (403, "text/html; charset=utf-8")
    assert "<code>policy_denied</code>" in response.text


def test_a_rate_limit_says_when_to_retry(gateway, issuer):
    token = issuer.token(gateway.name)
    first, second = (gateway.request("GET", "/limited", token=token) for _ in range(2))
    assert (first.status, second.status, second.error) == (200, 429, "rate_limited")
    assert int(second.headers["retry-after"]) > 0


@pytest.mark.parametrize(("path", "status"), [("/renewed", 200), ("/expelled", 403)])
def test_each_cookie_reaches_the_client(gateway, issuer, path, status):
    response = gateway.request("GET", path, token=issuer.token())
    relayed = COOKIES[:8] if gateway.name == "nginx" else COOKIES
    if (gateway.name, status) == ("traefik", 200):
        # It relays only the names in its file.
        relayed = []
    assert (response.status, response.headers.all("set-cookie")) == (status, relayed)
    assert "HttpOnly" not in response.text


@pytest.mark.parametrize("status", [404, 422, 424])
def test_a_backends_status_is_relayed_unless_nginx_has_no_line_for_it(gateway, issuer, scripted, status):
    scripted.reply = Reply({"allowed": False, "code": status, "message": "No."})
    response = gateway.request("GET", "/scripted", token=issuer.token())
    wanted = 403 if (gateway.name, status) == ("nginx", 424) else status
    assert (response.status, response.json()["message"]) == (wanted, "No.")


@pytest.mark.parametrize("method", ["POST", "DELETE", "GET"])
@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_body_that_the_gateway_withholds_passes_only_where_no_policy_reads_it(
    gateway, issuer, method, is_chunked
):
    chunked = {"body": b"2\r\n{}\r\n0\r\n\r\n", "headers": {"transfer-encoding": "chunked"}}
    options = {"token": issuer.token()} | (chunked if is_chunked else {"body": b"{}"})
    if gateway.name == "caddy" and is_chunked and method != "POST":
        assert gateway.request(method, "/", **options).status == 411
        return
    assert echoed(gateway.request(method, "/", **options)).body == b"{}"
    if gateway.name in MODULES:
        # It withholds nothing.
        options["headers"] = options.get("headers", {}) | {"content-type": "application/json"}
        assert echoed(gateway.request(method, "/unbuffered", **options)).body == b"{}"
        return
    is_cut = gateway.name in READS_BODIES and method != "POST"
    assert gateway.request(method, "/unbuffered", **options).status == (413 if is_cut else 400)


@pytest.mark.parametrize("method", ["GET", "DELETE"])
def test_nobody_is_asked_to_approve_a_request_whose_body_is_unseen(gateway, issuer, method):
    def ask(**options):
        return gateway.request(method, "/gated", token=issuer.token(), **options)

    # Behind Traefik, any request may have one.
    assert ask().error == ("bad_request" if gateway.name == "traefik" else "approval_pending")
    assert ask(body=b"{}").status == 400
    denial = {"x-forwarded-body-length": "0", "connection": "x-forwarded-body-length"}
    assert ask(body=b"{}", headers=denial).status == 400
    chunked = ask(body=b"2\r\n{}\r\n0\r\n\r\n", headers={"transfer-encoding": "chunked"})
    assert chunked.status == (411 if gateway.name == "caddy" else 400)


def test_a_path_that_is_not_utf8_is_refused(gateway):
    assert gateway.request("GET", b"/public/.\xff./admin/a").status == 400


def padded(size: int) -> str:
    return json.dumps({"note": "x" * (size - len('{"note": ""}'))})


@pytest.mark.parametrize(
    ("method", "body", "status"),
    [
        ("POST", padded(65535), 200),
        ("POST", padded(65536), 200),
        ("POST", padded(65537), 413),
        ("POST", '{"force": true}', 403),
        ("DELETE", '{"force": true}', 403),
        ("POST", b'{"for\xffce": true}', 400),
    ],
    ids=["under the limit", "at the limit", "past the limit", "refused by a rule", "DELETE", "not UTF-8"],
)
def test_a_body_is_judged_whole_or_the_request_is_refused(gateway, issuer, method, body, status):
    options = {"token": issuer.token(), "body": body, "headers": {"content-type": "application/json"}}
    response = gateway.request(method, "/orders/1/refund", **options)
    if (gateway.name, len(body)) == ("envoy-http", 65536):
        # It fills Envoy's buffer, and over HTTP no length shows that nothing follows.
        status = 413
    assert response.status == (status if gateway.name in READS_BODIES else 400)
    if response.status == 200:
        assert echoed(response).body == body.encode()


@pytest.mark.parametrize("name", GATEWAYS)
def test_no_request_passes_while_doorward_is_down(lab, name):
    replica = Replica(lab, {"hosts": [{"name": "open", "domains": ["*"], "authenticate": ["anonymous"]}]})
    gateway = start_gateway(lab, name, replica)
    assert gateway.request().status == 200
    replica.server.kill()
    assert gateway.request().status == {"nginx": 500, "caddy": 502, "traefik": 500}.get(name, 503)
    assert len(lab.upstream.calls) == 1
