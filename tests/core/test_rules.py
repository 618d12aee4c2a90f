"""Scopes, CEL rules and the bodies that they read."""

import gzip
import json

import pytest

from support.check import HOST
from support.upstream import echoed

FORM = {"content-type": "application/x-www-form-urlencoded"}
JSON = {"content-type": "application/json"}
CLAIMS = {
    "scope": "shop orders:read",
    "groups": ["ops", "admins-old"],
    "team": "admins-old",
    "level": 3,
    "email": "Alice@example.com",
    "realm_access": {"roles": ["editor"]},
    "https://example.com/roles": ["owner"],
}
TRUE = [
    'request.method == "POST" && request.scheme == "http" && request.host == "shop.example.com"',
    'request.path.endsWith("/a b") && request.params.id == "a b" && request.query.q == "x y"',
    'request.headers["X-Tenant"] == "acme" && "x-tenant" in request.headers',
    'request.source_ip == "127.0.0.1" && request.source_principal == "" && size(request.context) == 0',
    'identity.subject == "alice" && identity.authenticator == "corp" && "orders:read" in identity.scopes',
    '"editor" in claims.realm_access.roles && "owner" in claims["https://example.com/roles"]',
    'claims.groups.exists(g, g in ["ops", "sre"]) && claims.groups.all(g, g.size() < 20)',
    'claims.email.lowerAscii().endsWith("@example.com") && claims.email.split("@")[0] == "Alice"',
    'claims.sub.matches("^[a-z]+$") && claims.sub.matches("lic")',
    "claims.level >= 2.5 && claims.level == 3.0 && int(request.query.n) == 12",
    '!has(claims.banned) && claims.?tier.orValue("free") == "free" && !("x" in claims.?absent.orValue([]))',
    'now - timestamp(claims.iat) < duration("1h") && now.getHours() < 24 && now.getDayOfWeek("+02:00") < 7',
    "request.body.items.all(item, item.price <= 100) && request.body.note == null",
    "claims.absent == 1 || true",
    'duration("1h" + "30m") == duration("1.5h") && duration("-1ms") < duration("0")',
    '" a,b ".trim().upperAscii().replace("A", "c").split(",").join("-").substring(1).indexOf("B") == 1',
    "!request.headers.exists(name, request.headers[name] == 'forged')",
    "1" + " + 1" * 30 + " == 31",
    "(" * 32 + "true" + ")" * 32,
    "[" * 30 + "1" + "]" * 30 + " != []",
    "[1].all(n, " * 15 + "true" + ")" * 15,
    "true" + " && true" * 1023 + " " * 4,
]
NOT_TRUE = [
    '"admins" in claims.groups',
    '"admins" in claims.team',
    '!("admins" in claims.team)',
    "claims.absent == 1",
    "claims.absent != 1",
    '!("banned" in claims.absent)',
    "!claims.absent.exists(g, g == 1)",
    "claims.team.all(g, false)",
    "claims.team",
    "claims.level",
    "claims.team > 1",
    "!(claims.team > 1)",
    "!claims.team",
    "claims.team && true",
    "claims.level ? true : true",
    "claims.groups[9] != 1",
    'request.headers["x-absent"] != "a"',
    "request.body.note < 100",
    "request.body.note.a != 1",
    "int(request.query.q) != 1",
    "1 / (claims.level - 3) != 1",
    'duration("1m" + "5d") < duration("1h")',
    'duration("1m" + " 5h") < duration("1h")',
]
RULES = TRUE + NOT_TRUE
ROUTES = [
    *({"path": f"/rules/{n}/{{id}}", "body": {}, "require": rule} for n, rule in enumerate(RULES)),
    {"path": "/write", "scopes": ["orders:read", "orders:write"]},
    {"path": "/both", "require": ["claims.level > 1", "claims.level < 5"]},
    {"path": "/optional", "authenticate": ["corp", "anonymous"]},
    {"path": "/search", "require": '!("debug" in request.query) && request.query.?q.orValue("") != "secret"'},
    {"path": "/filter", "require": 'request.query["by[a]"] == "1" && request.query["by[b]"] == "2"'},
    {"path": "/user", "require": 'request.query.user_id == "1"'},
    {"path": "/tenant", "require": 'request.headers["x-tenant"] == "a" && !("x-debug" in request.headers)'},
    {"path": "/computed", "require": 'request.headers["x-" + "tenant"] == "a"'},
    {"path": "/keep", "require": 'request.method != "DELETE"'},
    {"path": "/pay", "body": {"max_bytes": "1KiB"}, "require": "double(request.body.amount) <= 100"},
    {"path": "/show", "body": {}, "headers": {"x-auth-body": "{'is': request.body}"}},
    {"path": "/patch", "body": {"content_types": "application/merge-patch+json"}},
    {"path": "/loop", "body": {"max_bytes": "1MiB"}, "require": "request.body.all(n, n == 1)"},
]


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def token(issuer):
    return issuer.token(**CLAIMS)


@pytest.fixture(scope="module")
def envoy(module_lab, issuer):
    shop = {"name": "shop", "domains": HOST, "authenticate": "corp", "routes": ROUTES}
    shop |= {"scopes": "shop", "require": 'identity.subject != "mallory"'}
    doorward = module_lab.doorward({"authenticators": {"corp": issuer.authenticator()}, "hosts": shop})
    body = {"max_request_bytes": 8 << 20, "pack_as_bytes": True}
    return module_lab.envoy(doorward, ext_authz={"with_request_body": body})


def outcome(response) -> int:
    """The status, once it is clear that it is not Envoy's own 403 for a failed check."""
    assert response.body
    return response.status


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule[:60])
def test_only_a_rule_that_is_true_allows(envoy, token, rule):
    response = envoy.post(
        f"/rules/{RULES.index(rule)}/a%20b?q=x+y&n=12",
        token=token,
        headers={"x-tenant": "acme", "x-auth-role": "forged"},
        body={"items": [{"price": 5}, {"price": 99.5}], "note": None},
    )

    assert outcome(response) == (200 if rule in TRUE else 403)


@pytest.mark.parametrize(
    ("scope", "status"),
    [
        ("shop orders:read orders:write", 200),
        ("shop orders:read", 403),
        ("orders:read orders:write", 403),
        ("shop orders:read orders:writer", 403),
        ("shop orders:read ORDERS:WRITE", 403),
    ],
)
def test_the_hosts_and_the_routes_scopes_are_all_needed(envoy, issuer, scope, status):
    assert outcome(envoy.get("/write", token=issuer.token(scope=scope))) == status


def test_a_missing_scope_gets_a_challenge_that_lists_them(envoy, token):
    response = envoy.get("/write", token=token)

    assert response.error == "insufficient_scope"
    assert response.headers["www-authenticate"] == (
        'Bearer realm="shop", error="insufficient_scope", scope="shop orders:read orders:write"'
    )


def test_an_anonymous_caller_who_lacks_a_scope_is_asked_to_sign_in(envoy):
    assert envoy.get("/optional").error == "missing_credentials"


@pytest.mark.parametrize(
    ("name", "level", "status"),
    [("alice", 3, 200), ("alice", 1, 403), ("alice", 5, 403), ("mallory", 3, 403)],
)
def test_the_hosts_and_the_routes_rules_must_all_hold(envoy, issuer, name, level, status):
    assert outcome(envoy.get("/both", token=issuer.token(name, scope="shop", level=level))) == status


@pytest.mark.parametrize(
    ("target", "status"),
    [
        *[(f"/search?{query}", 200) for query in ["", "q=a", "q=a&tag=1&tag=2", "q=a;b", "debugger=1"]],
        *[(f"/search?{query}", 403) for query in ["debug", "%64ebug=1", "q=s%65cret", "q=secret&q=a"]],
        *[(f"/search?{query}", 403) for query in ["Debug=1", "debug[]=1", "a=1;debug=1", "q=a&q[0]=secret"]],
        *[(f"/user?user_id=1&{name}=2", 200) for name in ["user", "user[id]", "user_id_2", "[0].a"]],
        *[(f"/user?user_id=1&{name}=2", 403) for name in ["user.id", "user+id", "user[id", "user_id%00a"]],
        *[(f"/user?user_id=1&{name}=2", 403) for name in ["[user_id]", "[][user_id]", "user_id]"]],
        ("/filter?by[a]=1&by[b]=2", 200),
        ("/filter?by[a]=1&by[b]=2&by=3", 403),
    ],
)
def test_a_rule_does_not_judge_a_parameter_that_servers_read_differently(envoy, token, target, status):
    assert outcome(envoy.get(target, token=token)) == status


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/tenant", {"x_other": "b", "x-other": "c", "x-http-method": "DELETE"}, 200),
        ("/tenant", {"x_tenant": "b"}, 403),
        ("/tenant", {"x.debug": "1"}, 403),
        ("/computed", {"x_other": "b"}, 200),
        ("/computed", {"x_tenant": "b"}, 403),
        ("/keep", {"x-http-method-override": "post"}, 200),
        ("/keep", {"x-http-method-override": "DELETE"}, 403),
    ],
)
def test_a_rule_does_not_judge_what_another_header_may_replace(envoy, token, path, headers, status):
    assert outcome(envoy.post(path, token=token, headers={"x-tenant": "a"} | headers)) == status


@pytest.mark.parametrize(
    ("headers", "body", "value"),
    [
        (JSON, '{"a": [1, true, "x"]}', {"a": [1, True, "x"]}),
        ({"content-type": 'Application/JSON; charset="UTF-8"'}, "[1]", [1]),
        (JSON | {"transfer-encoding": "chunked"}, "1\r\n[\r\n2\r\n1]\r\n0\r\n\r\n", [1]),
        (FORM, "a=x+y%21&b=&t[]=1&t[]=2", {"a": "x y!", "b": "", "t[]": ["1", "2"]}),
        (FORM, "to[name]=a&to[city]=b&total=1", {"to[name]": "a", "to[city]": "b", "total": "1"}),
        ({}, "", None),
    ],
)
def test_rules_see_the_parsed_body(envoy, token, headers, body, value):
    seen = echoed(envoy.post("/show", token=token, headers=headers, body=body))

    assert json.loads(seen.headers["x-auth-body"]) == {"is": value}


BODIES = {
    "JSON within the rule": (JSON, '{"amount": 100}', 200),
    "a form within the rule": (FORM, "amount=100", 200),
    "JSON past the rule": (JSON, '{"amount": 100.01}', 403),
    "a form past the rule": (FORM, "amount=101", 403),
    "a number past any limit": (JSON, '{"amount": 1e999}', 403),
    "not a number": (FORM, "amount=NaN", 403),
    "no body": (JSON, "", 403),
    "not JSON": (JSON, "{amount: 1}", 400),
    "not UTF-8": (JSON, b'{"amount": 1, "a": "\xff"}', 400),
    "two documents": (JSON, '{"amount": 1}{"amount": 900}', 400),
    "a repeated key": (JSON, '{"amount": 900, "amount": 1}', 400),
    "a key in two cases": (JSON, '{"amount": 1, "Amount": 900}', 400),
    "a repeated field": (FORM, "amount=1&amount=900", 400),
    "a reserved name": (FORM, "amount=1&$serde_json::private::Number=1", 400),
    "a field and a list": (FORM, "amount=1&amount[]=900", 400),
    "a field and its member": (FORM, "amount=1&amount0=1&amount[0]=900", 400),
    "a member and its field": (FORM, "amount[0]=900&amount0=1&amount=1", 400),
    "a field in brackets": (FORM, "amount=1&[amount]=900", 400),
    "a field that ends at a NUL": (FORM, "amount%00a=900&amount=1", 400),
    "two spellings of a field that is not read": (FORM, "amount=1&a_b=1&a.b=2", 200),
    "a semicolon": (FORM, "amount=1&a=b;amount=900", 400),
    "no content type": ({}, '{"amount": 1}', 400),
    "another content type": ({"content-type": "text/plain"}, '{"amount": 1}', 400),
    "two content types": ([*JSON.items(), *FORM.items()], '{"amount": 1}', 400),
    "another charset": ({"content-type": "application/json; charset=utf-7"}, '{"amount": 1}', 400),
    "compressed": (JSON | {"content-encoding": "gzip"}, gzip.compress(b'{"amount": 1}'), 400),
    "at max_bytes": (JSON, '{"amount": 1}'.ljust(1024), 200),
    "past max_bytes": (JSON, '{"amount": 1}'.ljust(1025), 413),
    "64 levels": (JSON, '{"amount": 1, "a": ' + "[" * 63 + "]" * 63 + "}", 200),
    "65 levels": (JSON, '{"amount": 1, "a": ' + "[" * 64 + "]" * 64 + "}", 400),
}


@pytest.mark.parametrize(("headers", "body", "status"), BODIES.values(), ids=BODIES)
def test_a_body_is_judged_only_if_it_has_one_meaning(envoy, token, headers, body, status):
    assert outcome(envoy.post("/pay", token=token, headers=headers, body=body)) == status


def test_a_route_takes_only_its_content_types_and_64_kib_by_default(envoy, token):
    headers = {"content-type": "application/merge-patch+json"}
    body = "{}".ljust(64 << 10)

    assert echoed(envoy.post("/patch", token=token, headers=headers, body=body)).body == body.encode()
    assert envoy.post("/patch", token=token, headers=headers, body=body + " ").status == 413
    assert envoy.post("/patch", token=token, headers=JSON, body="{}").status == 400


@pytest.mark.parametrize("body", [b"{not JSON", b"a" * (5 << 20)], ids=["not JSON", "over 4 MiB"])
def test_a_body_has_no_effect_on_a_route_that_does_not_read_it(envoy, token, body):
    assert echoed(envoy.post("/upload", token=token, headers=JSON, body=body)).body == body
    assert envoy.post("/upload", headers=JSON, body=body).status == 401


@pytest.mark.parametrize(("items", "status"), [(20, 200), (100_001, 403)])
def test_a_rule_that_loops_too_long_denies(envoy, token, items, status):
    assert outcome(envoy.post("/loop", token=token, body=[1] * items)) == status
