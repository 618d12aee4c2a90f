"""Issuers and tokens that differ from the usual: large, SPIFFE's, OAuth's own metadata, and lookalikes."""

import base64

import pytest

from support.backend import Reply
from support.identities import mistakes, outcome, policy
from support.issuer import Key

INVALID = "invalid_credentials"
WORKLOAD = "spiffe://example.org/ns/shop/sa/web"


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    return module_lab.doorward(
        policy({"corp": issuer.authenticator(), "large": issuer.authenticator(max_token_bytes="32KiB")})
    )


def why(doorward, token: str, host: str = "corp") -> str:
    answer = doorward.check(host=host, token=token)
    assert answer.status == 401
    return doorward.wait_for_log("decision", request_id=answer.json()["request_id"])["why"]


def test_max_token_bytes_lets_a_token_with_500_roles_in(doorward, issuer):
    roles = [f"a-role-with-a-long-name-{number}" for number in range(1000)]
    token = issuer.token(roles=roles[:500])
    assert outcome(doorward.check(host="large", token=token)) == "alice"
    assert "`max_token_bytes`) is 16384" in why(doorward, token)
    assert "`max_token_bytes`) is 32768" in why(doorward, issuer.token(roles=roles), "large")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda issuer: issuer.token(header={"nonce": "n"})[:-8] + "A" * 8, "Microsoft Graph"),
        (
            lambda issuer: issuer.token(header={"nonce": "n"}, aud="https://graph.microsoft.com"),
            "Microsoft Graph",
        ),
        (lambda _: "2YotnFZFEjr1zCsicMWpAA", "looks opaque"),
        (lambda issuer: issuer.token() + "==", "padded"),
        (lambda issuer: issuer.token().replace(".", "=."), "padded"),
        (lambda _: "eyJhbGciOiJkaXIifQ..aXY.dGV4dA.dGFn", "encrypted"),
        (lambda issuer: issuer.token()[:120], "cut short"),
        (lambda issuer: f'"{issuer.token()}"', "in quotes"),
        (lambda issuer: f"Bearer {issuer.token()}", "written twice"),
        (lambda _: "undefined", "unset variable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_lookalike_is_named(doorward, issuer, make, cause):
    assert cause in why(doorward, make(issuer))


def test_a_p521_key_may_lack_its_leading_zero(lab):
    issuer = lab.issuer("ES512")
    while (x := issuer.keys[0].private.public_key().public_numbers().x) >> 520:
        issuer.rotate("ES512")
    issuer.keys[0].jwk["x"] = base64.urlsafe_b64encode(x.to_bytes(65, "big")).decode()
    doorward = lab.doorward(policy({"corp": issuer.authenticator()}))
    assert outcome(doorward.check(host="corp", token=issuer.token())) == "alice"


def test_a_spiffe_bundle_vouches_for_its_own_trust_domain(lab):
    issuer, authority = lab.issuer("ES256"), Key("ES256")
    issuer.keys[0].jwk["use"], issuer.extra_jwks = "jwt-svid", [authority.jwk | {"use": "x509-svid"}]
    spiffe = {"trust_domain": "example.org", "jwks_url": issuer.jwks_url}
    both = {"mesh": issuer.authenticator(issuer=None, **spiffe), "named": issuer.authenticator(**spiffe)}
    doorward = lab.doorward(policy(both))

    def judge(subject, host="mesh", **claims):
        return outcome(doorward.check(host=host, token=issuer.token(subject, **{"iss": None} | claims)))

    assert [judge(WORKLOAD), judge(WORKLOAD, "named", iss=issuer.url)] == [WORKLOAD, WORKLOAD]
    others = [
        judge("spiffe://example.org.example.com/web"),
        judge("alice"),
        judge(None),
        judge(WORKLOAD, "named"),
    ]
    assert {*others, judge(WORKLOAD, aud="other"), judge(WORKLOAD, key=authority)} == {INVALID}


@pytest.mark.parametrize(
    ("path", "metadata", "own_name", "expected"),
    [
        ("", "/.well-known/oauth-authorization-server", True, "alice"),
        ("/tenant", "/.well-known/oauth-authorization-server/tenant", True, "alice"),
        ("/tenant/", "/tenant/.well-known/oauth-authorization-server", True, "alice"),
        ("/tenant", "/.well-known/openid-configuration/tenant", True, "alice"),
        ("/tenant", "/.well-known/oauth-authorization-server/tenant", False, "keys_unavailable"),
    ],
)
def test_an_issuer_may_have_only_oauths_metadata(lab, issuer, path, metadata, own_name, expected):
    server = lab.backend()
    name = server.url + path
    document = {"issuer": name if own_name else issuer.url, "jwks_uri": issuer.jwks_url}
    server.reply = lambda call: Reply(document) if call.path == metadata else Reply(status=404)
    doorward = lab.doorward(policy({"corp": issuer.authenticator(issuer=name)}), ready=False)
    assert outcome(doorward.check(host="corp", token=issuer.token(iss=name))) == expected


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"issuer": None, "jwks_url": "https://idp.example.com/keys"}, "`issuer` is empty or missing"),
        ({"issuer": None, "trust_domain": "example.org"}, "cannot be discovered"),
        ({"trust_domain": "spiffe://example.org"}, "not a trust domain"),
        ({"max_token_bytes": "129KiB"}, "out of range"),
    ],
)
def test_wrong_settings_do_not_load(lab, issuer, settings, cause):
    assert cause in mistakes(lab, policy({"corp": issuer.authenticator(**settings)}))
