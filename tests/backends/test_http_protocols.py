"""What `webhook`, `status`, `opa` and `authzen` backends are sent, and how their replies are read."""

import json

import pytest

from support.backend import Reply
from support.backend_policy import NEVER_OPENS, policy, tool_call, traced
from support.upstream import echoed

ACCEPT = {"upstream_headers": ["x-tier"], "client_headers": ["set-cookie", "www-authenticate"]}
EVERYTHING = {"headers": "X-Tenant", "query": True, "body": True}
COOKIES = [("set-cookie", "a=1"), ("set-cookie", "b=2")]


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def service(module_lab):
    return module_lab.backend()


@pytest.fixture(autouse=True)
def fresh_service(service):
    service.reply = Reply({"allowed": True, "result": True, "decision": True})
    service.calls.clear()


@pytest.fixture(scope="module")
def doorward(module_lab, service, issuer):
    dropping = {"drop_claims": ["email", "ssn"], "drop_arguments": ["password", "cards.number"]}
    backends = {
        "webhook": {},
        "open": {"on_error": "allow"},
        "teapot": {"error_status": 418},
        "all": {"send": EVERYTHING},
        "least": {"send": {"path": "route", "source_ip": False}},
        "status": {"protocol": "status", "send": {"headers": ["cookie", "x-forwarded-uri"], "query": True}},
        "relay": {"protocol": "status", "relay": {"redirect": True, "body": True}, "on_error": "allow"},
        "opa": {"protocol": "opa", "send": EVERYTHING},
        "authzen": {"protocol": "authzen", "send": EVERYTHING},
    } | {
        f"drop-{protocol}": {"protocol": protocol, "send": EVERYTHING | dropping}
        for protocol in ("webhook", "opa", "authzen")
    }
    common = {"accept": ACCEPT, "breaker": NEVER_OPENS}
    routes = [{"name": "chain", "path": "/chain", "check": ["webhook", "all", "least"]}]
    for name in backends:
        routes.append({"name": f"{name}-order", "path": f"/{name}/orders/{{id}}", "check": name, "body": {}})
        routes.append({"path": f"/{name}/mcp", "check": name, "mcp": {"tools": {"*": {}}}})
    backends = {name: {"url": f"{service.url}/{name}"} | common | own for name, own in backends.items()}
    return module_lab.doorward(policy(backends, routes, issuer=issuer, headers={"x-auth-user": "claims.sub"}))


@pytest.fixture(scope="module")
def envoy(module_lab, doorward):
    return module_lab.envoy(doorward)


@pytest.fixture
def order(doorward, issuer, service):
    """Posts an order through a backend, and gives the call that the backend got."""

    def post(backend: str):
        token = issuer.token(name="Alice", email="alice@example.com", iat=None)
        headers = {"x-tenant": "acme", "x-other": "unsent", "x-auth-user": "mallory"}
        path = f"/{backend}/orders/7?a=1&a=b%20c"
        assert doorward.check(path, method="POST", token=token, headers=headers, body={"n": 1}).allowed
        (call,) = service.calls
        assert not any(secret in str(call) for secret in (token, "unsent", "mallory"))
        return call

    return post


@pytest.mark.parametrize(
    ("backend", "path", "more"),
    [
        ("webhook", "/webhook/orders/7", {}),
        ("least", "/least/orders/{id}", {}),
        ("all", "/all/orders/7", {"query": "a=1&a=b%20c", "headers": {"x-tenant": "acme"}, "body": {"n": 1}}),
    ],
)
def test_the_envelope_holds_only_what_send_allows(order, backend, path, more):
    call = order(backend)
    envelope = call.json()
    assert (call.method, call.headers["content-type"]) == ("POST", "application/json")
    assert list(envelope) == ["version", "uid", "timestamp", "principal", "context", "request"]
    assert envelope["principal"].pop("claims")["aud"] == "test-api"
    assert envelope["principal"] == {"sub": "alice", "name": "Alice", "email": "alice@example.com"}
    source = {} if backend == "least" else {"source_ip": "192.0.2.1"}
    assert envelope["context"] == {"server_name": "shop", "transport": "http"} | source
    fixed = {"method": "POST", "scheme": "https", "host": "shop.example.com", "route": f"{backend}-order"}
    assert envelope["request"] == fixed | {"path": path} | more


def test_a_backend_judges_the_path_that_was_routed(doorward, service):
    doorward.check("//webhook//%61dmin;x=1/", host="Shop.Example.com:8443")
    envelope = service.calls[0].json()
    assert (envelope["request"]["host"], envelope["request"]["path"]) == (
        "shop.example.com",
        "/webhook/admin",
    )
    assert envelope["principal"] is None


@pytest.mark.parametrize(
    ("backend", "headers", "status"),
    [
        ("all", {"x-tenant": "a", "x_tenant": "b"}, 400),
        ("all", {"x.tenant": "b"}, 400),
        ("webhook", {"x-tenant": "a", "x_tenant": "b"}, 200),
        ("open", {"x-http-method-override": "DELETE"}, 400),
        ("status", {"x-method-override": "DELETE"}, 400),
        ("open", {"x-http-method-override": "get"}, 200),
    ],
    ids=str,
)
def test_what_the_upstream_could_read_otherwise_is_not_put_to_a_backend(
    doorward, service, backend, headers, status
):
    assert doorward.check(f"/{backend}", headers=headers).status == status
    assert len(service.calls) == (status == 200)


def test_opa_gets_the_claims_and_the_mapped_headers(order):
    given = order("opa").json()["input"]
    headers = given["attributes"]["request"]["http"]["headers"]
    assert (headers["x-tenant"], headers["x-auth-user"], given["claims"]["sub"]) == ("acme", "alice", "alice")


def test_authzen_gets_the_subject_the_method_and_the_route(order):
    given = order("authzen").json()
    assert (given["subject"]["type"], given["subject"]["id"]) == ("identity", "alice")
    assert given["action"] == {"name": "POST"}
    assert (given["resource"]["type"], given["resource"]["id"]) == ("route", "/authzen/orders/{id}")
    assert given["resource"]["properties"]["params"] == {"id": "7"}
    assert given["context"] == {"headers": {"x-tenant": "acme"}}


def test_status_gets_forwarded_headers_that_the_client_cannot_set(doorward, service, issuer):
    forged = {"x-forwarded-uri": "/public", "x-forwarded-for": "10.0.0.1", "x-auth-user": "mallory"}
    doorward.check(
        "/status/a%20b?q=1", method="PUT", token=issuer.token(), headers=forged | {"cookie": "s=1"}
    )
    (call,) = service.calls
    assert (call.method, call.body) == ("GET", b"")
    forwarded = [call.headers[f"x-forwarded-{name}"] for name in ("method", "proto", "host", "uri", "for")]
    assert forwarded == ["PUT", "https", "shop.example.com", "/status/a%20b?q=1", "192.0.2.1"]
    assert (call.headers["x-auth-user"], call.headers["cookie"]) == ("alice", "s=1")
    assert "authorization" not in call.headers


def test_status_gets_text_beyond_ascii_as_utf8(doorward, service, issuer):
    assert doorward.check("/status", token=issuer.token("José"), headers={"cookie": "city=東京"}).allowed
    sent = [service.calls[0].headers[name].encode("latin-1").decode() for name in ("x-auth-user", "cookie")]
    assert sent == ["José", "city=東京"]


@pytest.mark.parametrize("protocol", ["webhook", "opa", "authzen"])
@pytest.mark.parametrize("kind", ["json", "form", "mcp"])
def test_dropped_claims_and_arguments_are_not_sent(doorward, service, issuer, protocol, kind):
    fields = {"Password": "hidden", "cards": [{"number": "hidden"}], "note": "shown"}
    form = {"content-type": "application/x-www-form-urlencoded"}
    path, parts = {
        "json": ("orders/7", {"method": "POST", "body": fields}),
        "form": ("orders/7", {"method": "POST", "body": "pass%77ord=hidden&note=shown", "headers": form}),
        "mcp": ("mcp", tool_call("pay", **fields)),
    }[kind]
    token = issuer.token(email="hidden", ssn="hidden")
    assert doorward.check(f"/drop-{protocol}/{path}", token=token, **parts).allowed
    assert b"shown" in service.calls[0].body and b"hidden" not in service.calls[0].body


@pytest.mark.parametrize(
    ("backend", "reply", "status"),
    [
        ("webhook", Reply({"allowed": True, "code": 403}), 200),
        ("webhook", Reply('\ufeff{"allowed": true}'), 200),
        ("webhook", Reply({"allowed": False}), 403),
        *[("webhook", Reply({"allowed": False, "code": code}), code) for code in (400, 429, 499)],
        *[("webhook", Reply({"allowed": False, "code": code}), 403) for code in (200, 399, 500, "401")],
        *[("open", Reply(body), 503) for body in ({"result": False}, {"allowed": 1}, [True], "true", "null")],
        ("webhook", Reply({"allowed": True}, 201), 503),
        ("teapot", Reply(status=500), 418),
        ("open", Reply({"allowed": True}, 422), 403),
        ("open", Reply("<html>", 422), 403),
        ("open", Reply(b"x" * (2 << 20), 422), 403),
        ("open", Reply(status=422, headers={"x-padding": "x" * 20_000}), 403),
        *[("status", Reply(status=status), 200) for status in (200, 202, 204)],
        *[("status", Reply(status=status), status) for status in (401, 403)],
        *[("status", Reply(status=status), 503) for status in (302, 304, 400, 422, 429)],
        ("relay", Reply(b"x" * (2 << 20), 403), 403),
        ("relay", Reply(status=302, headers={"location": "/" + "x" * 20_000}), 302),
        ("opa", Reply({"result": True}), 200),
        ("opa", Reply({"result": False}), 403),
        ("opa", Reply({"result": {"allowed": True}}), 200),
        ("opa", Reply({"result": {"allowed": False, "http_status": 401}}), 401),
        ("opa", Reply({"result": {"allowed": False, "http_status": 200}}), 403),
        ("opa", Reply({"result": {"allow": True}}), 503),
        ("opa", Reply({"result": {"allowed": True, "query_parameters_to_set": {"a": "1"}}}), 503),
        ("authzen", Reply({"decision": True, "context": {"obligations": []}}), 200),
        ("authzen", Reply({"decision": True, "context": {"obligations": [{"type": "step-up"}]}}), 403),
        ("authzen", Reply({"decision": False}), 403),
    ],
)
def test_a_reply_gives_its_status(doorward, service, backend, reply, status):
    service.reply = reply
    answer = doorward.check(f"/{backend}")
    assert (answer.allowed, answer.status) == (status == 200, status)


def test_a_denial_whose_body_never_ends_is_still_a_denial(lab):
    service = lab.backend(Reply("x" * 10_000, 422, drip=0.05))
    doorward = lab.doorward(policy({"hook": {"url": service.url, "on_error": "allow", "timeout": "5s"}}))
    assert doorward.check("/hook").status == 403


@pytest.mark.parametrize(("over", "status"), [(0, 200), (1, 503)])
@pytest.mark.parametrize("part", ["body", "headers", "accepted headers"])
def test_a_reply_is_taken_up_to_its_limits(doorward, service, part, over, status):
    yes, room = '{"allowed": true}', 16384 + over
    service.reply = {
        "body": Reply(yes.ljust((1 << 20) + over)),
        "headers": Reply(yes, headers={"x": "x" * (room - len("x" + "content-length" + "17"))}),
        "accepted headers": Reply({"allowed": True, "headers": {"x-tier": "x" * (room - len("x-tier"))}}),
    }[part]
    assert doorward.check("/webhook").status == status


def test_the_client_reads_a_webhooks_explanation(envoy, service):
    told = {"message": "Over quota.", "reason": "quota", "details": {"limit": "5"}}
    service.reply = Reply({"allowed": False, "code": 429} | told)
    response = envoy.get("/webhook", headers={"x-request-id": "r1"})
    assert (response.status, response.json()) == (429, {"error": "policy_denied", "request_id": "r1"} | told)


SET = {"X-Tier": "gold", "x-auth-user": "root", "x-unlisted": "1"}
SET_COOKIES = {"set-cookie": ["a=1", "b=2"]}
OPA_ALLOW = {"allowed": True, "headers": [SET], "response_headers_to_add": SET | SET_COOKIES}


@pytest.mark.parametrize(
    ("backend", "reply"),
    [
        ("webhook", Reply({"allowed": True, "headers": SET | SET_COOKIES})),
        ("relay", Reply(headers=[*SET.items(), *COOKIES, ("location", "/unlisted")])),
        ("opa", Reply({"result": OPA_ALLOW})),
    ],
)
def test_only_accepted_headers_pass_on_an_allow(envoy, service, issuer, backend, reply):
    service.reply = reply
    response = envoy.get(f"/{backend}", token=issuer.token(), headers={"x-tier": "forged"})
    seen = echoed(response).headers
    assert (seen["x-tier"], seen["x-auth-user"]) == ("gold", "alice")
    assert "x-unlisted" not in seen and "set-cookie" not in seen
    assert response.headers.all("set-cookie") == ["a=1", "b=2"]
    assert not any(name in response.headers for name in ("x-tier", "x-unlisted", "location"))


@pytest.mark.parametrize(
    ("given", "seen"), [(None, None), ("", None), (["a", "b"], "a,b"), ("a\r\nx: 1", "a%0D%0Ax: 1")]
)
def test_an_accepted_header_is_the_backends_or_absent(envoy, service, given, seen):
    service.reply = Reply({"allowed": True, "headers": {"x-tier": given}})
    assert echoed(envoy.get("/webhook", headers={"x-tier": "forged"})).headers.get("x-tier") == seen


CHALLENGE = {"www-authenticate": 'Basic realm="shop"', "x-internal": "1"}


@pytest.mark.parametrize(
    ("backend", "reply"),
    [
        ("webhook", Reply({"allowed": False, "code": 401, "headers": CHALLENGE})),
        ("status", Reply("not relayed", 401, CHALLENGE)),
        ("opa", Reply({"result": {"allowed": False, "http_status": 401, "headers": CHALLENGE}})),
    ],
)
def test_only_listed_headers_of_a_401_reach_the_client(envoy, service, backend, reply):
    service.reply = reply
    response = envoy.get(f"/{backend}")
    assert (response.status, response.error) == (401, "policy_denied")
    assert response.headers["www-authenticate"] == 'Basic realm="shop"'
    assert "x-internal" not in response.headers and "not relayed" not in response.text


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_a_status_backend_may_relay_its_redirect(envoy, service, status):
    service.reply = Reply(status=status, headers=[("location", "/sign-in"), *COOKIES])
    response = envoy.get("/relay")
    assert (response.status, response.headers["location"]) == (status, "/sign-in")
    assert response.headers.all("set-cookie") == ["a=1", "b=2"]


def test_a_status_backend_may_relay_its_body_even_a_slow_one(envoy, service):
    service.reply = Reply("<p>No", 403, {"content-type": "text/html"}, drip=0.05)
    response = envoy.get("/relay")
    assert (response.status, response.headers["content-type"], response.text) == (403, "text/html", "<p>No")


def test_opa_removes_headers_and_parameters(envoy, service):
    removals = {"request_headers_to_remove": ["X-Debug", "host"], "query_parameters_to_remove": ["debug"]}
    service.reply = Reply({"result": {"allowed": True} | removals})
    seen = echoed(envoy.get("/opa?debug=1&page=2", headers={"x-debug": "1"}))
    assert seen.path == "/opa?page=2" and "x-debug" not in seen.headers


@pytest.mark.parametrize(
    ("denier", "asked"), [("/webhook", 1), ("/all", 2), ("/least", 3), (None, 3)], ids=str
)
def test_backends_run_in_order_until_one_denies(doorward, service, denier, asked):
    service.reply = lambda call: Reply({"allowed": call.path != denier})
    assert doorward.check("/chain").allowed == (denier is None)
    assert [call.path for call in service.calls] == ["/webhook", "/all", "/least"][:asked]
    assert len({call.json()["uid"] for call in service.calls}) == 1


@pytest.mark.parametrize(
    ("reply", "status", "outcome", "reason", "error_class"),
    [
        (Reply({"allowed": True}), 200, "allow", "", ""),
        (Reply({"allowed": False, "reason": "r" * 200}), 200, "deny", "r" * 200, ""),
        (Reply({"allowed": False, "reason": "r" * 201}), 200, "deny", "r" * 200, ""),
        (Reply(status=502), 502, "error", "HTTP 502", "server_error"),
    ],
    ids=["allow", "deny", "long reason", "error"],
)
def test_each_call_is_audited(doorward, service, issuer, reply, status, outcome, reason, error_class):
    service.reply = reply
    _, event = traced(doorward, "/webhook", token=issuer.token())
    expected = {"backend": "webhook", "type": "validating", "principal": "alice", "status": status}
    expected |= {"outcome": outcome, "reason": reason, "error_class": error_class}
    assert {name: event[name] for name in expected} == expected
    assert event["uid"] == service.calls[0].json()["uid"] and event["duration_us"] > 0


@pytest.mark.parametrize(
    "reply",
    [
        Reply("s3cret"),
        Reply("s3cret", 500),
        Reply({"allowed": "s3cret"}),
        Reply({"allowed": True, "uid": "s3cret"}),
        Reply({"allowed": False, "message": "s3cret", "details": {"a": "s3cret"}}),
    ],
)
def test_neither_what_is_sent_nor_the_reply_is_logged(doorward, service, issuer, reply):
    service.reply, token = reply, issuer.token()
    traced(doorward, "/all?q=s3cret", "decision", token=token, headers={"x-tenant": "s3cret"})
    assert "s3cret" in json.dumps(service.calls[0].json())
    assert "s3cret" not in doorward.output and token not in doorward.output
