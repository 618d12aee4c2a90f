"""`doorward explain` on each kind of refusal."""

import json

import pytest

from support.backend import Reply
from support.issuer import Key

SHOP = "https://shop.example.com"
RULES = {
    "/admin": '"admins" in claims.groups',
    "/team": 'claims["a.b"].team.startsWith(request.query.team) && "claims.quoted" != identity.subject',
    "/secret": 'request.headers["x-api-key"] == "" || request.headers.exists(name, name == "x-pass")',
}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def explain(module_lab, issuer):
    down = module_lab.backend(lambda _: Reply(status=500))
    refusing = module_lab.backend(
        lambda call: Reply({"uid": call.json()["uid"], "allowed": False, "reason": "unpaid"})
    )
    routes = [{"path": path, "require": rule} for path, rule in RULES.items()] + [
        {"path": "/orders", "methods": "GET"},
        {"path": "/write", "scopes": "orders:write"},
        {"path": "/refund", "body": {"max_bytes": 32}, "require": "request.body.amount < 100"},
        {"path": "/down", "check": "down"},
        {"path": "/plan", "check": "plans"},
        {"path": "/keyless", "authenticate": "keyless"},
        {"path": "/either", "authenticate": ["corp", "by-email"]},
        {"path": "/gated", "approve": {"approvers": 'claims.sub == "bob"'}},
    ]
    host = {"name": "shop", "domains": "shop.example.com", "authenticate": "corp", "unmatched": "deny"}
    policy = {
        "version": 1,
        "authenticators": {
            "corp": issuer.authenticator(),
            "keyless": issuer.authenticator(jwks_url=down.url),
            "by-email": issuer.authenticator(audience="mail", subject_claim="email"),
        },
        "approvals": {"authenticate": "corp"},
        "backends": {
            "down": {"url": down.url, "timeout": "20s"},
            "plans": {"url": refusing.url, "timeout": "20s"},
        },
        "hosts": [host | {"headers": {"x-auth-user": "identity.subject"}, "routes": routes}],
    }
    module_lab.write("doorward.yaml", policy)

    def explain(url, *args, token=None):
        credential = ["-H", f"Authorization: Bearer {token}"] if token else []
        return module_lab.cli("explain", *credential, *args, SHOP + url if url.startswith("/") else url)

    return explain


REFUSALS = [
    # The URL, more arguments, the token's claims, the verdict, and what the output must say.
    ("https://shpo.example.com/", [], None, "403 unknown_host", ['"shpo.example.com"', "hosts: shop"]),
    ("/a/../admin", [], None, "400 bad_request", ["dot segment"]),
    ("/orders", ["-X", "PUT"], {}, "403 policy_denied", ["unmatched: deny", "hint: add a route"]),
    ("/orders", [], None, "401 missing_credentials", ["corp", "--claims"]),
    (
        "/orders",
        ["-H", "authorization: abc"],
        None,
        "401 missing_credentials",
        ["no scheme", "`from.scheme`"],
    ),
    (
        "/orders",
        ["-X", "OPTIONS", "-H", "origin: https://a.test", "-H", "access-control-request-method: GET"],
        None,
        "403 policy_denied",
        ["`allow_preflight: true`", "hint: browsers send a preflight"],
    ),
    ("/orders", ["-H", "authorization: Bearer opaque"], None, "401 invalid_credentials", ["`introspection`"]),
    ("/orders", [], {"ttl": -600}, "401 invalid_credentials", ["expired", "hint: get a new token"]),
    ("/orders", [], {"nbf": 4_000_000_000}, "401 invalid_credentials", ["`clock_skew`"]),
    (
        "/orders",
        [],
        {"aud": "other"},
        "401 invalid_credentials",
        ['"other", wanted "test-api"', "`audience`"],
    ),
    ("/orders", [], {"iss": "other"}, "401 invalid_credentials", ['`iss` is "other"', "final slash"]),
    ("/orders", [], {"key": Key("ES256")}, "401 invalid_credentials", ["ES256", "hint: check that the auth"]),
    ("/keyless", [], {}, "503 keys_unavailable", ["500", "--claims"]),
    (
        "/write",
        [],
        {"scope": "orders:read"},
        "403 insufficient_scope",
        ["orders:write", "[orders:read]", "`scp`"],
    ),
    ("/admin", [], {"groups": ["ops"]}, "403 policy_denied", [RULES["/admin"], 'claims.groups is ["ops"]']),
    ("/admin", [], {}, "403 policy_denied", ["claims.groups has no value", "has(…)"]),
    ("/refund", ["-d", '{"amount": 250}'], {}, "403 policy_denied", ["request.body.amount is 250"]),
    ("/refund", ["-d", "amount=5"], {}, "403 policy_denied", ['request.body.amount is "5"']),
    ("/refund", ["-d", '{"amount'], {}, "400 bad_request", ["JSON"]),
    ("/refund", ["-d", "a=" + "1" * 31], {}, "413 body_too_large", ["32", "`body.max_bytes`"]),
    ("/plan", [], {}, "403 policy_denied", ["plans", "unpaid"]),
    ("/down", [], {}, "503 backend_unavailable", ["down", "500", "`url`"]),
    ("/gated", [], {}, "403 approval_pending", ["every other step passed"]),
]


@pytest.mark.parametrize(("url", "args", "claims", "verdict", "phrases"), REFUSALS)
def test_a_refusal_shows_its_cause(explain, issuer, url, args, claims, verdict, phrases):
    token = None if claims is None else issuer.token(**claims)
    result = explain(url, *args, token=token)
    steps = result.stdout.partition("\n\n")[0].splitlines()
    assert result.returncode == 1
    assert [step for step in steps if step.startswith("✗")] == steps[-1:], result.stdout + result.stderr
    assert f"\nDENY {verdict}\n" in result.stdout
    assert [phrase for phrase in phrases if phrase not in result.stdout] == [], result.stdout
    assert token is None or token.rpartition(".")[2] not in result.stdout


def values(result) -> list[str]:
    return [line.split(maxsplit=2)[2] for line in result.stdout.splitlines() if line.startswith("· value")]


def test_it_shows_each_value_that_the_rule_read_and_nothing_else(explain):
    result = explain("/team?team=red", "--claims", json.dumps({"sub": "alice", "a.b": {"team": "blue"}}))
    expected = ['claims["a.b"].team is "blue"', 'request.query.team is "red"', 'identity.subject is "alice"']
    assert values(result) == expected


def test_it_hides_a_value_that_may_be_a_credential(explain):
    result = explain("/secret", "--claims", "{}", "-H", "x-api-key: hunter2")
    assert values(result) == [
        'request.headers["x-api-key"] is (hidden)',
        'request.headers is a map of ["x-api-key"]',
    ]
    assert "hunter2" not in result.stdout


@pytest.mark.parametrize(("length", "end"), [(196, '"]'), (197, '"…')])
def test_a_value_is_cut_past_200_bytes(explain, length, end):
    result = explain("/admin", "--claims", json.dumps({"groups": ["g" * length]}))
    assert values(result) == [f'claims.groups is ["{"g" * length}{end}']


def test_an_allow_shows_the_edits(explain, issuer):
    result = explain("/orders", "-H", "x-auth-admin: 1", token=issuer.token())
    edits = [line.split(maxsplit=1) for line in result.stdout.partition("\nALLOW\n")[2].splitlines()]
    assert edits == [["set", "x-auth-user: alice"], ["remove", "authorization"], ["remove", "x-auth-admin"]]
    assert result.returncode == 0


def test_given_claims_name_the_caller_as_their_authenticator_would(explain):
    claims = json.dumps({"sub": "17", "email": "alice@example.com"})
    assert "17 by corp" in explain("/either", "--claims", claims).stdout
    assert (
        "alice@example.com by by-email"
        in explain("/either", "--claims", claims, "--authenticator", "by-email").stdout
    )


def test_it_opens_no_store(explain, module_lab):
    assert "approval_pending" in explain("/gated", "--claims", "{}").stdout
    assert list(module_lab.folder.glob("approvals.db*")) == []


def test_a_claim_cannot_steer_the_terminal(explain):
    output = explain("/orders", "--claims", json.dumps({"sub": "\x1b[2J\nDENY"})).stdout
    assert "\x1b" not in output and "\nDENY" not in output and "ALLOW" in output


@pytest.mark.parametrize(
    ("args", "complaint"),
    [
        (["https:///orders"], "write https://HOST/PATH"),
        (["htps://shop.example.com/"], "write https://HOST/PATH"),
        (["/orders", "-H", "x auth: 1"], "not a header's name"),
        (["/orders", "-d", "@absent.json"], "cannot read absent.json"),
        (["/orders", "--claims", "{}", "--authenticator", "corpp"], "did you mean `corp`?"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(explain, args, complaint):
    result = explain(*args)
    assert (result.returncode, result.stdout) == (1, "")
    assert complaint in result.stderr
