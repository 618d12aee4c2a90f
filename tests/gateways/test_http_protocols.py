"""`listen.http` and `listen.forward_auth`, spoken to directly."""

import pytest

from support.backend import Reply
from support.check import HOST
from support.gateways import Replica
from support.http_client import request
from support.serving import policy

FORWARDED = {"x-forwarded-method": "GET", "x-forwarded-host": HOST, "x-forwarded-uri": "/"}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def backend(module_lab):
    return module_lab.backend()


@pytest.fixture(scope="module")
def replica(module_lab, issuer, backend):
    host = {
        "headers": {"x-auth-user": "claims.sub", "x-auth-groups": "claims.groups"},
        "public": ["/public/*"],
        "routes": [
            {"path": "/body", "body": {}, "require": "request.body.amount < 10"},
            {"path": "/read", "body": {}},
            {"path": "/asked", "check": ["asked"]},
            {"path": "/other", "authenticate": ["other"]},
            {"path": "/mcp", "mcp": {"resource": f"https://{HOST}/mcp", "tools": {"search": {}}}},
        ],
    }
    whole = policy(
        issuer, host, backends={"asked": {"url": backend.url, "protocol": "opa", "timeout": "30s"}}
    )
    whole["authenticators"]["other"] = issuer.authenticator(**{"from": {"header": "x-token"}})
    return Replica(module_lab, whole)


@pytest.fixture
def http(replica, issuer):
    def ask(method, path, **options):
        return request(replica.http, method, path, **{"host": HOST, "token": issuer.token()} | options)

    return ask


@pytest.fixture
def forward(replica, issuer):
    def ask(path="/", headers=None):
        return request(
            replica.forward_auth, "GET", path, token=issuer.token(), headers=FORWARDED | (headers or {})
        )

    return ask


def test_an_allow_sets_headers_and_lists_the_removals(http):
    response = http("PROPFIND", "/check/a", headers={"x_user_id": "7"})
    assert (response.status, response.headers["x-auth-user"]) == (200, "alice")
    assert response.headers["x-envoy-auth-headers-to-remove"] == "authorization,x-auth-groups,x_user_id"


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/check/public/a", 200),
        ("/check/check/public/a", 401),
        ("/public/a", 400),
        ("/checkpublic/a", 400),
        ("/check", 400),
    ],
)
def test_the_path_prefix_is_required_and_taken_off_once(http, path, status):
    assert http("GET", path, token=None).status == status


def test_only_the_forward_auth_listener_believes_forwarded_headers(http, replica):
    headers = FORWARDED | {"x-forwarded-uri": "/public/a"}
    assert request(replica.forward_auth, headers=headers).status == 200
    assert http("GET", "/check/a", token=None, headers=headers).status == 401
    assert replica.server.check("/a", headers=headers).status == 401


@pytest.mark.parametrize(
    ("body", "partial", "status"),
    [
        ({"amount": 1}, "false", 200),
        ({"amount": 99}, "false", 403),
        ({"amount": 1}, "true", 413),
        (b"", "false", 400),
    ],
)
def test_a_rule_judges_the_body_unless_it_is_only_a_prefix(http, body, partial, status):
    assert (
        http("POST", "/check/body", body=body, headers={"x-envoy-auth-partial-body": partial}).status
        == status
    )


def test_a_body_prefix_does_not_matter_where_no_rule_reads_it(http):
    assert http("POST", "/check/a", body="{", headers={"x-envoy-auth-partial-body": "true"}).status == 200


@pytest.mark.parametrize(("length", "status"), [("0", 200), ("2", 400), ("chunked", 400)])
def test_a_gateway_can_say_that_there_is_a_body_which_it_does_not_send(http, length, status):
    assert http("DELETE", "/check/read", headers={"x-forwarded-body-length": length}).status == status


def test_a_failed_backend_is_never_sent_as_5xx(http, backend):
    backend.reply = Reply(status=500)
    response = http("GET", "/check/asked")
    assert (response.status, response.headers["x-doorward-status"]) == (403, "503")
    assert response.error == "backend_unavailable"


def test_a_slow_backend_is_given_up_within_envoys_timeout(http, backend):
    backend.reply = Reply(delay=25)
    response = http("GET", "/check/asked", headers={"x-envoy-expected-rq-timeout-ms": "100"})
    assert response.error == "backend_unavailable"


def test_what_grpc_answers_with_200_is_never_sent_as_200(http, replica, issuer):
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "drop"}}
    for method, path, body in [
        ("POST", "/mcp", call),
        ("GET", "/.well-known/oauth-protected-resource/mcp", b""),
    ]:
        answer = replica.server.check(path, method=method, body=body, token=issuer.token())
        assert (answer.allowed, answer.status) == (False, 200)
        whole = {"x-envoy-auth-partial-body": "false"}
        assert http(method, f"/check{path}", body=body, headers=whole).status == 403


@pytest.mark.parametrize("name", FORWARDED)
@pytest.mark.parametrize("count", [0, 2])
def test_each_forwarded_header_must_come_exactly_once(replica, issuer, name, count):
    headers = [pair for pair in FORWARDED.items() if pair[0] != name] + [(name, FORWARDED[name])] * count
    response = request(replica.forward_auth, token=issuer.token(), headers=headers)
    assert response.status == 400
    assert name in response.json()["message"]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/forward_auth/x-auth-user,X-User-Id", 200),
        ("/forward_auth/x-user-*", 200),
        ("/forward_auth/x-user-i", 400),
        ("/forward_auth/x-auth-*?,x-user-id", 400),
        ("/other/x-user-id", 400),
        ("/", 400),
    ],
)
def test_a_managed_header_passes_only_if_the_proxy_says_that_it_replaces_it(forward, path, status):
    response = forward(path, {"x-user-id": "7"})
    assert (response.status, response.headers.get("x-user-id")) == (status, None)


def test_a_credential_that_the_proxy_would_pass_on_is_refused(forward, issuer):
    headers = {"x-forwarded-uri": "/other", "x-token": issuer.token()}
    assert forward("/forward_auth/x-token", headers).status == 200
    assert forward("/", headers).status == 400


@pytest.mark.parametrize(("size", "is_carried"), [(4096, True), (4097, False)])
def test_nginx_gets_a_refusals_body_in_a_header_up_to_a_limit(forward, backend, size, is_carried):
    backend.reply = Reply({"result": {"allowed": False, "body": "x" * size}})
    headers = {"x-forwarded-uri": "/asked"}
    assert forward("/", headers).text == "x" * size
    response = forward("/auth_request/", headers)
    assert (response.status, "x-doorward-body" in response.headers) == (403, is_carried)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"a": "x" * 127_000}, 200),
        ({"a": "x" * 300_000}, 431),
        ({f"h{n}": "x" for n in range(998)}, 200),
        ({f"h{n}": "x" for n in range(999)}, 431),
    ],
    ids=["long", "too long", "many", "too many"],
)
def test_headers_past_the_limits_get_a_4xx(http, headers, status):
    try:
        assert http("GET", "/check/a", headers=headers).status == status
    except ConnectionError:
        # The connection is closed with the refusal, perhaps while we still write.
        assert len(headers.get("a", "")) == 300_000
