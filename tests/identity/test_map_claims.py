"""`map_claims`, on each kind of authenticator and beside what reads claims."""

import json

import pytest

from support.dpop import Holder
from support.identities import host, mistakes, outcome, policy, replace_file
from support.sign_in import FILES, Visitor, oidc, wait_past_a_second

ROLES = {"roles": "claims.realm_access.roles"}
ADMIN = {"realm_access": {"roles": ["admin"]}}
BANS = {"bans": "claims.notes.map(note, note.kind)"}
GUARD = {"require": '"admin" in claims.roles'}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, shared_provider):
    network = {"cidr": "10.0.0.0/8", "subject": "pool", "claims": {"team": "admin"}}
    authenticators = {
        "corp": issuer.authenticator(dpop="optional") | {"map_claims": ROLES},
        "plain": issuer.authenticator(),
        "swap": issuer.authenticator() | {"map_claims": {"a": "claims.b", "b": "claims.a", "c": "null"}},
        "strict": issuer.authenticator() | {"map_claims": BANS},
        "auth0": issuer.authenticator() | {"map_claims": {"scope": "claims.permissions"}},
        "mesh": {"mtls": {}, "map_claims": {"roles": "[claims.service_account]"}},
        "office": {"address": {"networks": [network]}, "map_claims": {"roles": "[claims.team]"}},
        "web": oidc(shared_provider) | {"map_claims": ROLES},
        "strict-web": oidc(shared_provider) | {"map_claims": BANS},
    }
    hosts = [
        host("all", "corp", "mesh", "office", **GUARD),
        host("web", **GUARD),
        host("swap", headers={"x-auth-abc": "[claims.a, claims.b, string(has(claims.c))]"}),
        host(
            "strict", "strict", "plain", "anonymous", require='!has(claims.bans) || !("spam" in claims.bans)'
        ),
        host("auth0", scopes="write"),
    ]
    files = FILES | {"revoked": "jti stolen\nsub eve"}
    return module_lab.doorward(policy(authenticators, *hosts, revocation_file="revoked"), files=files)


def test_one_rule_serves_every_kind(doorward, issuer):
    callers = [
        {"token": issuer.token(**ADMIN)},
        {"principal": "spiffe://a/ns/b/sa/admin"},
        {"source_ip": "10.1.1.1"},
    ]
    assert [doorward.check(host="all", **caller).headers["x-auth-by"] for caller in callers] == [
        "corp",
        "mesh",
        "office",
    ]
    assert outcome(doorward.check(host="all", principal="spiffe://a/ns/b/sa/web")) == "policy_denied"


@pytest.mark.parametrize("source", [None, {}, {"roles": None}, {"roles": ["user"]}, "admin"])
def test_the_tokens_own_claim_of_that_name_never_stands(doorward, issuer, source):
    token = issuer.token(roles=["admin"], realm_access=source)
    assert [outcome(doorward.check(host="all", token=token)) for _ in "12"] == ["policy_denied"] * 2


def test_each_expression_sees_the_claims_as_they_came(doorward, issuer):
    answer = doorward.check(host="swap", token=issuer.token(a="1", b="2", c="3"))
    assert answer.headers["x-auth-abc"] == "2,1,false"


def test_a_computation_that_fails_refuses_and_no_other_authenticator_is_tried(doorward, issuer):
    assert outcome(doorward.check(host="strict", token=issuer.token(notes=[]))) == "alice"
    for notes in ([{"kind": "spam"}, {}], 7, None):
        assert outcome(doorward.check(host="strict", token=issuer.token(notes=notes))) == "policy_denied"
    assert "the claim `bans`" in doorward.wait_for_log("decision", host="strict", code="policy_denied")["why"]


def test_mapped_scopes_replace_all_of_the_tokens_own(doorward, issuer):
    assert doorward.check(host="auth0", token=issuer.token(permissions=["write"])).allowed
    token = issuer.token(scope="write", scp=["write"])
    assert outcome(doorward.check(host="auth0", token=token)) == "insufficient_scope"


def test_revocation_and_bindings_still_hold(doorward, issuer):
    holder = Holder()
    bound = issuer.token(cnf={"jkt": holder.thumbprint}, **ADMIN)
    for token in (issuer.token(jti="stolen", **ADMIN), issuer.token("eve", **ADMIN), bound):
        assert outcome(doorward.check(host="all", token=token)) == "invalid_credentials"
    proven = holder.headers("https://all/", bound)
    assert [outcome(doorward.check(host="all", headers=proven)) for _ in "12"] == [
        "alice",
        "invalid_credentials",
    ]


def test_a_session_is_mapped_and_keeps_its_renewal_when_the_mapping_fails(doorward, provider):
    provider.claims = ADMIN
    visitor = Visitor(doorward, "web")
    visitor.sign_in()
    assert visitor.who() == "alice"

    provider.claims, provider.members = {"notes": 7}, {"expires_in": 1}
    visitor = Visitor(doorward, "strict-web")
    visitor.sign_in()
    before = dict(visitor.cookies)
    wait_past_a_second()
    assert visitor.who() == "policy_denied"
    assert visitor.cookies != before


def test_a_cached_token_follows_a_changed_mapping(lab, issuer):
    def with_roles(source):
        corp = issuer.authenticator() | {"map_claims": {"roles": source}}
        return policy({"corp": corp}, host("corp", **GUARD))

    doorward, token = lab.doorward(with_roles("claims.a")), issuer.token(a=["admin"], b=["user"])
    assert doorward.check(host="corp", token=token).allowed
    replace_file(doorward, "doorward.yaml", with_roles("claims.b"))
    assert not doorward.check(host="corp", token=token).allowed


def test_given_claims_are_mapped_too(lab, issuer):
    lab.write(
        "doorward.yaml",
        policy({"corp": issuer.authenticator() | {"map_claims": ROLES}}, host("corp", **GUARD)),
    )
    explained = [
        lab.cli("explain", "--claims", json.dumps(claims), "https://corp/")
        for claims in (ADMIN, {"roles": ["admin"]})
    ]
    assert [each.returncode for each in explained] == [0, 1]


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ({"sub": "claims.email"}, "only the authenticator itself sets `sub`"),
        ({"iat": "0"}, "only the authenticator itself sets `iat`"),
        ({"team": 'request.headers["x-team"]'}, "`request` has no value here"),
        ({"young": "now < timestamp(claims.until)"}, "would go stale"),
    ],
)
def test_a_wrong_mapping_is_a_mistake(lab, mapping, cause):
    assert cause in mistakes(lab, policy({"mesh": {"mtls": {}, "map_claims": mapping}}))
