"""What a lookup sends, and that no value of a client's can move it."""

from urllib.parse import parse_qsl, quote, unquote, urlsplit

import pytest

from support.backend import Reply
from support.backend_policy import PATIENT, policy, traced
from support.identities import mistakes


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def shared(module_lab):
    return module_lab.backend(Reply({"ok": True}))


@pytest.fixture
def service(shared):
    shared.calls.clear()
    return shared


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, shared):
    socket = module_lab.backend(
        lambda call: Reply({"ok": call.path == "/a/acme"}), unix=module_lab.folder / "s"
    )
    lookups = {
        "claim": {"url": f"{shared.url}/accounts/{{id}}/plan?v=2", "params": {"id": "claims.org"}},
        "param": {"url": f"{shared.url}/files/.{{id}}", "params": {"id": "request.params.id"}},
        "query": {"url": f"{shared.url}/search", "query": {"org": "claims.org", "n": "5"}},
        "header": {"url": f"{shared.url}/whoami", "headers": {"x-org": "claims.org"}},
        "asked": {"url": f"{shared.url}/a", "query": {"team": "request.query.team"}},
        "posted": {
            "url": f"{shared.url}/check",
            "bearer_token_file": "token",
            "signing_secret_file": "token",
            "body": {"who": {"org": "claims.org"}, "what": ["request.body.item", 1, True]},
        },
        "socket": {"url": f"{socket.url}:/a/{{id}}", "params": {"id": "claims.org"}},
    }
    routes = [{"path": f"/{name}/{{id}}", "body": {}, "require": f"lookups.{name}.ok"} for name in lookups]
    settings = policy({}, routes, issuer=issuer, allow_encoded_slashes=True)
    lookups = {name: lookup | {"timeout": PATIENT} for name, lookup in lookups.items()}
    return module_lab.doorward(settings | {"lookups": lookups}, files={"token": "t" * 32})


ODD = [
    "acme",
    "a/b",
    "a?b=c",
    "a#b",
    "@evil.example",
    "//evil.example/",
    "a\\b",
    "a;b",
    "a b",
    "é",
    "%41",
    "a\r\nb: c",
    "...",
]
CLIMBING = [
    "",
    " ",
    ".",
    "..",
    "../admin",
    "a/../../admin",
    "..\\admin",
    "%2e%2e",
    "%252e%252e",
    "..;x",
    ".. ",
    "..?",
]


@pytest.mark.parametrize("org", ODD)
def test_a_parameter_is_one_encoded_segment(doorward, issuer, service, org):
    assert doorward.check("/claim/1", token=issuer.token(org=org)).allowed
    [call] = service.calls
    assert (call.method, call.path) == ("GET", f"/accounts/{quote(org, safe='')}/plan?v=2")
    assert call.headers["host"] == service.address


@pytest.mark.parametrize("org", [*CLIMBING, None, ["a"], {"a": 1}, "x" * 6000 + "/" * 4000])
def test_a_value_that_is_no_segment_fails_the_lookup(doorward, issuer, service, org):
    answer, line = traced(doorward, "/claim/1", "decision", token=issuer.token(org=org))
    assert (answer.status, answer.error, service.calls) == (503, "backend_unavailable", [])
    assert line["why"].startswith("the lookup `claim` failed: unsendable")


def test_fixed_text_and_a_value_make_no_dot_segment(doorward, service):
    assert doorward.check("/param/a%2Fb").allowed
    assert not doorward.check("/param/%252e").allowed
    assert [unquote(call.path) for call in service.calls] == ["/files/.a/b"]


@pytest.mark.parametrize(
    ("org", "sent"), [("a&n=9#", ["a&n=9#"]), (["a", 7], ["a", "7"]), (2**53 + 1, [str(2**53 + 1)])]
)
def test_a_query_value_stays_one_value(doorward, issuer, service, org, sent):
    assert doorward.check("/query/1", token=issuer.token(org=org)).allowed
    assert parse_qsl(urlsplit(service.calls[0].path).query) == [*(("org", each) for each in sent), ("n", "5")]


@pytest.mark.parametrize(
    ("name", "org"),
    [("query", ""), ("query", []), ("query", [""]), ("header", "a\r\nx-admin: 1"), ("header", " acme")],
)
def test_a_value_that_the_service_would_misread_is_not_sent(doorward, issuer, service, name, org):
    assert (doorward.check(f"/{name}/1", token=issuer.token(org=org)).status, service.calls) == (503, [])


def test_only_what_the_lookup_names_is_sent(doorward, issuer, service):
    assert doorward.check("/header/1?a=b", token=issuer.token(org="acme"), headers={"cookie": "a=b"}).allowed
    [call] = service.calls
    assert (call.path, call.headers["x-org"]) == ("/whoami", "acme")
    assert not {"authorization", "cookie"} & {name.lower() for name, _ in call.headers}


def test_a_body_is_posted_as_json(doorward, issuer, service):
    token = issuer.token(org='a", "admin": "1')
    assert doorward.check("/posted/1", method="POST", body={"item": {"n": 1}}, token=token).allowed
    [call] = service.calls
    assert (call.method, call.headers["authorization"]) == ("POST", f"Bearer {'t' * 32}")
    assert call.json() == {"who": {"org": 'a", "admin": "1'}, "what": [{"n": 1}, 1, True]}
    assert any("signature" in name.lower() for name, _ in call.headers)


def test_a_value_with_two_readings_is_the_clients_fault(doorward, issuer, service):
    twice = {
        "method": "POST",
        "body": '{"item": 1, "Item": 2}',
        "headers": {"content-type": "application/json"},
    }
    assert doorward.check("/posted/1", token=issuer.token(org="a"), **twice).status == 400
    assert doorward.check("/asked/1?team=a&team=b").status == 400
    assert service.calls == []


def test_a_unix_socket_takes_a_path_with_parameters(doorward, issuer):
    allowed = [doorward.check("/socket/1", token=issuer.token(org=org)).allowed for org in ("acme", "other")]
    assert allowed == [True, False]


URL = "https://billing.internal"
MISTAKES = {
    "only in the URL's path": [
        {"url": "https://{id}.example.com/a", "params": {"id": "claims.org"}},
        {"url": "https://example.com{id}", "params": {"id": "claims.org"}},
        {"url": "https://example.com:{id}/a", "params": {"id": "claims.org"}},
        {"url": f"{URL}/a?b={{id}}", "params": {"id": "claims.org"}},
        {"url": "unix:/run/{id}.sock:/a", "params": {"id": "claims.org"}},
    ],
    "not an HTTP URL": [{"url": "https:///{id}/a", "params": {"id": "claims.org"}}],
    "gives no value for `{id}`": [{"url": f"{URL}/{{id}}"}],
    "has no `{id}`": [{"url": URL, "params": {"id": "claims.org"}}],
    "would complete a `%` escape": [{"url": f"{URL}/%2{{id}}", "params": {"id": "claims.org"}}],
    "may not set `host`": [{"url": URL, "headers": {"host": "claims.org"}}],
    "plain HTTP": [{"url": "http://billing.internal"}],
    "`lookups` has no value here": [{"url": URL, "query": {"a": "lookups.account"}}],
    "a signature covers the body": [{"url": URL, "signing_secret_file": "doorward.yaml"}],
    "`ttl` is out of range": [{"url": URL, "cache": {"ttl": "61m"}}],
    "cannot be made here: the route's path has no `{org}`": [
        {"url": URL, "query": {"a": "request.params.org"}}
    ],
    "cannot be made here: `request.body` has no value": [{"url": URL, "body": "request.body"}],
    "reads the header `x-auth-org`": [{"url": URL, "query": {"a": 'request.headers["x-auth-org"]'}}],
}


def with_lookup(lookup: dict, **route) -> dict:
    route = {"path": "/a", "require": "lookups.account.ok"} | route
    return {"version": 1, "lookups": {"account": lookup}} | policy({}, [route])


@pytest.mark.parametrize(
    ("cause", "lookup"), [(cause, each) for cause in MISTAKES for each in MISTAKES[cause]]
)
def test_a_mistake_in_a_lookup_is_named(lab, cause, lookup):
    assert cause in mistakes(lab, with_lookup(lookup))


@pytest.mark.parametrize(
    ("cause", "route"),
    [
        ("there is no lookup `acount`", {"require": "lookups.acount.ok"}),
        ("`lookups` is used as a whole", {"require": "size(lookups) > 0"}),
        ("`lookups` is used as a whole", {"require": "lookups[claims.which].ok"}),
        (
            "`lookups` has no value here",
            {"rate_limit": {"limit": 1, "per": "1s", "key": "lookups.account.id"}},
        ),
        ("`lookups` has no value here", {"denials": {"default": {"body": "lookups.account"}}}),
    ],
)
def test_a_mistake_in_reading_one_is_named(lab, cause, route):
    assert cause in mistakes(lab, with_lookup({"url": URL}, **route))


def test_privacy_forbids_lookups(lab):
    assert mistakes(lab, with_lookup({"url": URL})) == ""
    assert "`privacy: true` forbids lookups" in mistakes(lab, with_lookup({"url": URL}) | {"privacy": True})
