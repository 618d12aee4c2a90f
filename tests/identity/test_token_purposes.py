"""Tokens that the issuer made for something else than calling an API."""

import secrets
import time
from urllib.parse import parse_qs

import pytest

from support.backend import Reply
from support.identities import mistakes, outcome, policy

INVALID = "invalid_credentials"
LOGOUT = "http://schemas.openid.net/event/backchannel-logout"
OTHER_PURPOSES = [
    ("logout+jwt", {LOGOUT: {}}),
    ("logout+jwt", None),
    ("Logout+JWT", None),
    ("APPLICATION/logout+jwt; charset=utf-8", None),
    ("application/secevent+jwt", None),
    ("dpop+jwt", None),
    ("token-introspection+jwt", None),
    ("oauth-id-jag+jwt", None),
    (None, {LOGOUT: {}}),
    ("JWT", {LOGOUT: {}}),
    ("JWT", {LOGOUT: []}),
    ("at+jwt", {"note": 1, "https://schemas.openid.net/secevent/caep/event-type/session-revoked": {}}),
    ("JWT", {"urn:ietf:params:scim:event:create": {"ref": "/Users/1"}}),
    (None, {"https://idp.example.com/event-type/locked": {}}),
]


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def endpoint(module_lab):
    return module_lab.backend(Reply({"active": True, "sub": "alice", "aud": "test-api"}))


def introspection(endpoint, **settings):
    return {"introspection": {"url": endpoint.url, "audience": "test-api", "timeout": "30s"} | settings}


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, endpoint):
    return module_lab.doorward(policy({"corp": issuer.authenticator(), "asked": introspection(endpoint)}))


@pytest.mark.parametrize("host", ["corp", "asked"])
@pytest.mark.parametrize(("typ", "events"), OTHER_PURPOSES, ids=str)
def test_a_token_of_another_purpose_gets_401(doorward, issuer, host, typ, events):
    answer = doorward.check(host=host, token=token_of_type(issuer, typ, events=events))
    assert (answer.status, answer.error) == (401, INVALID)


def token_of_type(issuer, typ, **claims):
    # PyJWT writes `typ: JWT` unless it is given an empty one, which it leaves out.
    return issuer.token(header={"typ": typ or ""}, **claims)


@pytest.mark.parametrize(
    "events",
    [
        ["concert", "https://tickets.example.com/1"],
        "read",
        {},
        {"concert": {"seat": 4}, "room:12": {}},
        {"https://tickets.example.com/1": "host"},
    ],
    ids=str,
)
@pytest.mark.parametrize("typ", [None, "JWT", "at+jwt", "JOSE"])
def test_an_applications_own_events_claim_is_ordinary(doorward, issuer, typ, events):
    assert outcome(doorward.check(host="corp", token=token_of_type(issuer, typ, events=events))) == "alice"


def test_an_introspection_reply_that_describes_a_logout_token_gets_401(lab):
    endpoint = lab.backend(Reply({"active": True, "sub": "alice", "aud": "test-api", "events": {LOGOUT: {}}}))
    doorward = lab.doorward(policy({"asked": introspection(endpoint)}))
    assert outcome(doorward.check(host="asked", token="opaque")) == INVALID


def test_a_type_can_be_required(lab, issuer):
    authenticators = {
        "one": issuer.authenticator(typ="at+jwt"),
        "two": issuer.authenticator(typ=["application/AT+JWT", "JWT"]),
    }
    doorward = lab.doorward(policy(authenticators))
    for typ, expected in [
        ("at+jwt", ["alice", "alice"]),
        ("Application/at+JWT", ["alice", "alice"]),
        ("JWT", [INVALID, "alice"]),
        ("text/at+jwt", [INVALID, INVALID]),
        (None, [INVALID, INVALID]),
    ]:
        token = token_of_type(issuer, typ)
        assert [outcome(doorward.check(host=host, token=token)) for host in authenticators] == expected, typ
    doorward.wait_for_output("`typ` is missing, wanted at+jwt")


@pytest.mark.parametrize(
    ("typ", "cause"), [([], "is empty"), ([""], "is empty"), (["at+jwt", "Logout+jwt"], "never a credential")]
)
def test_a_wrong_type_does_not_load(lab, issuer, typ, cause):
    assert cause in mistakes(lab, policy({"corp": issuer.authenticator(typ=typ)}))


def test_token_format_stops_authentiks_refresh_token(lab, issuer):
    """After authentik/providers/oauth2: `views/introspection.py`, `views/token.py` and `models.py`.

    It looks among access tokens and then refresh tokens, whatever the hint, and answers with the ID token
    that it stored beside the one that it finds. An access token is a JWT, and a refresh token is random.
    """
    now = int(time.time())
    access, refresh = issuer.token(azp="test-api"), secrets.token_hex(64)
    stored = {access: {"exp": now + 3600}, refresh: {"exp": now + 30 * 86400, "at_hash": "c2FtcGxl"}}
    shared = {"iss": issuer.url, "sub": "alice", "aud": "test-api", "iat": now, "auth_time": now}
    shared |= {"active": True, "scope": "openid offline_access", "client_id": "test-api"}

    def answer(call):
        found = stored.get(parse_qs(call.body.decode())["token"][0])
        return Reply(shared | found if found else {"active": False})

    authentik = lab.backend(answer)
    authenticators = {"any": introspection(authentik), "jwt": introspection(authentik, token_format="jwt")}
    doorward = lab.doorward(policy(authenticators))
    assert outcome(doorward.check(host="jwt", token=refresh)) == INVALID
    assert authentik.calls == []
    assert outcome(doorward.check(host="jwt", token=access)) == "alice"
    assert outcome(doorward.check(host="jwt", token=issuer.token("unknown"))) == INVALID
    assert outcome(doorward.check(host="any", token=refresh)) == "alice", "the manual warns of this"
