"""The `remote` authenticator against scripted replies. test_oauth2_proxy.py has a real service."""

import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.backend import Reply
from support.identities import host, mistakes, outcome, policy, whole_log
from support.issuer import Key
from support.sign_in import PAGE
from support.wait import PATIENCE, wait_until

INVALID, UNAVAILABLE = "invalid_credentials", "keys_unavailable"
ALICE = {"user": {"id": "alice"}, "groups": ["ops"], "scope": "read write"}


def remote(url, **settings):
    defaults = {"url": url, "from": {"cookie": "session"}, "subject": "response.body.user.id"}
    return {"remote": defaults | {"timeout": "30s", "cache_ttl": "1h"} | settings}


@pytest.fixture(scope="module")
def shared_service(module_lab):
    return module_lab.backend()


@pytest.fixture
def service(shared_service):
    shared_service.calls.clear()
    shared_service.reply = Reply(ALICE)
    return shared_service


@pytest.fixture(scope="module")
def doorward(module_lab, shared_service):
    url = f"{shared_service.url}/whoami"
    claims = {"groups": "response.body.groups", "plan": 'response.headers["x-plan"]'}
    authenticators = {
        "web": remote(url, claims=claims, scopes="response.body.scope", expires="response.body.until"),
        "uncached": remote(url, cache_ttl="0s", refuse_on=[302, 404]),
        "hasty": remote(url, timeout="100ms"),
        "narrow": remote(url, max_in_flight=1),
        "fragile": remote(url),
        "computed": remote(url, claims={"bans": "response.body.bans.map(ban, ban.name)"}),
        "by-header": remote(url, subject='response.headers["x-user"]'),
        "bearer": remote(url, **{"from": {"header": "authorization", "query": "token"}}),
        "token": remote(url, **{"from": {"header": "authorization", "scheme": "Token"}}),
        "whole": remote(url, **{"from": {"header": "authorization", "scheme": "none"}}),
        "sturdy": remote(url),
        "own-header": remote(url, **{"from": {"header": "x-session-token"}}),
    }
    shown = {"x-auth-groups": "claims.groups", "x-auth-plan": "claims.plan"}
    hosts = [
        host("web", headers=shown, routes=[{"path": "/write", "scopes": "write"}]),
        host("either", "computed", "uncached"),
        host("open", "uncached", "anonymous"),
        host("site", "uncached", login={"url": "https://accounts.example.com/"}),
    ]
    return module_lab.doorward(policy(authenticators, *hosts, revocation_file="no"), files={"no": "sub eve"})


def visit(doorward, name="web", path="/", cookie=None, headers=None, **parts):
    headers = {"cookie": cookie or f"session={uuid.uuid4().hex}"} | (headers or {})
    return doorward.check(path, host=name, headers=headers, **parts)


def test_the_reply_gives_the_subject_claims_and_scopes(doorward, service):
    service.reply = Reply(ALICE, headers={"X-Plan": "gold"})
    answer = visit(doorward, path="/write?a=b", cookie="theme=dark; session=hush", headers={"x-other": "1"})

    assert (outcome(answer), answer.headers["x-auth-groups"]) == ("alice", "ops")
    assert (answer.headers["x-auth-plan"], answer.headers["cookie"]) == ("gold", "theme=dark")
    [call] = service.calls
    assert (call.method, call.path, call.headers["cookie"]) == ("GET", "/whoami", "session=hush")
    assert {name for name, _ in call.headers} == {"accept", "cookie", "host", "user-agent"}
    assert doorward.wait_for_log("decision", path="/write")["subject"] == "alice"
    assert "hush" not in whole_log(doorward)

    service.reply = Reply({"user": {"id": 7}, "scope": ["read"]})
    assert outcome(visit(doorward)) == "7"
    assert outcome(visit(doorward, path="/write")) == "insufficient_scope"


@pytest.mark.parametrize(
    ("name", "sent", "received"),
    [
        ("bearer", {"token": "t1"}, ("authorization", "Bearer t1")),
        ("bearer", {"path": "/?token=t2"}, ("authorization", "Bearer t2")),
        ("token", {"headers": {"authorization": "token t3"}}, ("authorization", "Token t3")),
        ("whole", {"headers": {"authorization": "Sig a=1, b=2"}}, ("authorization", "Sig a=1, b=2")),
        ("own-header", {"headers": {"x-session-token": "t4"}}, ("x-session-token", "t4")),
        ("web", {"headers": {"cookie": "session.0=a; sessions=x; session_x=y; session.1=b"}},
         ("cookie", "session.0=a; session.1=b")),
    ],
)  # fmt: skip
def test_the_credential_goes_where_the_service_expects_it(doorward, service, name, sent, received):
    assert doorward.check(host=name, **sent).allowed
    assert received in service.calls[0].headers


REPLIES = {
    "401": (Reply(ALICE, 401), INVALID),
    "403": (Reply(ALICE, 403), INVALID),
    "a listed redirect": (Reply(status=302, headers={"location": "/login"}), INVALID),
    "a listed 404": (Reply(status=404), INVALID),
    "no user": (Reply({}), INVALID),
    "a null user": (Reply({"user": None}), INVALID),
    "null": (Reply("null"), INVALID),
    "no body": (Reply(status=204), INVALID),
    "an empty subject": (Reply({"user": {"id": ""}}), INVALID),
    "a blank subject": (Reply({"user": {"id": " "}}), INVALID),
    "a null subject": (Reply({"user": {"id": None}}), INVALID),
    "false for a subject": (Reply({"user": {"id": False}}), INVALID),
    "a map for a subject": (Reply({"user": {"id": {}}}), INVALID),
    "a revoked subject": (Reply({"user": {"id": "eve"}}), INVALID),
    "another redirect": (Reply(ALICE, 307, {"location": "/whoami"}), UNAVAILABLE),
    "429": (Reply(ALICE, 429), UNAVAILABLE),
    "500": (Reply(ALICE, 500), UNAVAILABLE),
    "a page": (Reply("<h1>Back soon</h1>"), UNAVAILABLE),
    "a hang-up": (Reply(hang_up=True), UNAVAILABLE),
    "over 1 MiB": (Reply(ALICE | {"more": "x" * (1 << 20)}), UNAVAILABLE),
    "a byte-order mark": (Reply('\ufeff{"user": {"id": "alice"}}'), "alice"),
}


@pytest.mark.parametrize(("reply", "expected"), REPLIES.values(), ids=REPLIES)
def test_no_reply_makes_a_caller_anonymous(doorward, service, reply, expected):
    service.reply = reply
    assert outcome(visit(doorward, "open")) == expected
    assert all(call.path == "/whoami" for call in service.calls)


@pytest.mark.parametrize(("theirs", "ours"), [(401, 302), (404, 302), (403, 401), (500, 503)])
def test_a_browser_is_sent_to_sign_in_only_where_that_can_help(doorward, service, theirs, ours):
    service.reply = Reply(status=theirs)
    assert visit(doorward, "site", headers=PAGE).status == ours


def test_without_the_credential_nothing_is_called(doorward, service):
    assert outcome(visit(doorward, "open", cookie="other=1")) == "anonymous"
    assert outcome(visit(doorward, cookie="session=")) == "missing_credentials"
    assert outcome(visit(doorward, cookie="session=a; session=b")) == INVALID
    assert outcome(visit(doorward, cookie="; ".join(f"session_{n}=a" for n in range(33)))) == INVALID
    assert outcome(visit(doorward, cookie="session=" + "a" * (16 << 10))) == INVALID
    assert outcome(doorward.check("/?token=a%0D%0Ab", host="bearer")) == INVALID
    assert (
        outcome(visit(doorward, method="POST", headers={"sec-fetch-site": "cross-site"})) == "policy_denied"
    )
    bound = Key("ES256").sign({"sub": "alice", "cnf": {"jkt": "a"}})
    assert {outcome(doorward.check(host="bearer", token=token)) for token in (bound, f"{bound}.")} == {
        INVALID
    }
    assert service.calls == []


@pytest.mark.parametrize(
    ("claims", "expected"),
    [({"cnf": {"jkt": "a"}}, INVALID), ({"events": {"urn:logout": {}}}, INVALID), ({}, "alice")],
)
def test_a_token_is_examined_however_it_is_wrapped(doorward, service, claims, expected):
    token = Key("ES256").sign({"sub": "alice"} | claims)
    for name, header, value in [
        ("whole", "authorization", f"Bearer {token}"),
        ("whole", "authorization", f'Token token="{token}", a=b'),
        ("bearer", "authorization", f"Bearer Bearer {token}"),
        ("web", "cookie", f"session={token}"),
        ("web", "cookie", f"session=Bearer%20{token}"),
        ("web", "cookie", f"session_1={token[50:]}; session_0={token[:50]}"),
    ]:
        assert outcome(doorward.check(host=name, headers={header: value})) == expected, value
    assert bool(service.calls) == (expected == "alice")


def test_a_failed_claim_ends_the_chain_and_keeps_the_renewed_cookie(doorward, service):
    service.reply = Reply(ALICE | {"bans": [{}]}, headers={"set-cookie": "session=new"})
    answer = visit(doorward, "either")
    assert (outcome(answer), answer.headers.all("set-cookie")) == ("policy_denied", ["session=new"])
    assert len(service.calls) == 1


def test_one_credential_that_the_service_fails_on_shuts_out_no_other(doorward, service):
    service.reply = Reply(status=500)
    assert {outcome(visit(doorward, "sturdy", cookie="session=junk")) for _ in range(8)} == {UNAVAILABLE}
    service.reply = Reply(ALICE)
    assert outcome(visit(doorward, "sturdy")) == "alice"


def test_a_body_that_no_expression_reads_need_not_be_json(doorward, service):
    service.reply = Reply("Accepted", 202, {"x-user": "bob"})
    assert outcome(visit(doorward, "by-header")) == "bob"


def test_a_claim_that_cannot_be_computed_refuses(doorward, service):
    service.reply = Reply(ALICE | {"bans": [{"name": "spam"}, {}]})
    assert outcome(visit(doorward, "computed")) == "policy_denied"
    assert "`bans`" in doorward.wait_for_log("decision", host="computed")["why"]


def test_replies_are_cached_by_the_whole_credential_and_failures_are_not(doorward, service):
    service.reply = Reply(status=500)
    assert outcome(visit(doorward, cookie="session_0=a; session_1=b")) == UNAVAILABLE
    service.reply = Reply(ALICE)
    assert outcome(visit(doorward, cookie="session_0=a; session_1=b")) == "alice"
    service.reply = Reply(status=401)
    assert outcome(visit(doorward, cookie="session_0=a; theme=dark; session_1=b")) == "alice"
    assert [outcome(visit(doorward, cookie="session_0=a; session_1=c")) for _ in "12"] == [INVALID] * 2
    assert len(service.calls) == 3


def test_a_cached_reply_does_not_outlast_its_expiry(doorward, service):
    for until, expected in [
        ("2020-01-01T00:00:00.123+02:00", INVALID),
        ("soon", "policy_denied"),
        (1, INVALID),
        (1_700_000_000_000, "policy_denied"),
        ("1700000000000", "policy_denied"),
        ("inf", "policy_denied"),
        (253_402_300_799, "alice"),
    ]:
        service.reply = Reply(ALICE | {"until": until})
        assert outcome(visit(doorward)) == expected
    service.reply = lambda _: Reply(ALICE | {"until": time.time() + 2})
    assert outcome(visit(doorward, cookie="session=brief")) == "alice"
    wait_until(lambda: outcome(visit(doorward, cookie="session=brief")) == INVALID)


def test_checks_of_one_credential_share_a_call_and_calls_are_bounded(doorward, service):
    release = threading.Event()
    service.reply = lambda _: release.wait(PATIENCE) and Reply(ALICE)
    with ThreadPoolExecutor(5) as pool:
        checks = [pool.submit(visit, doorward, "narrow", cookie="session=one") for _ in range(5)]
        service.wait_for_calls()
        assert outcome(visit(doorward, "narrow")) == UNAVAILABLE
        release.set()
    assert ([outcome(check.result()) for check in checks], len(service.calls)) == (["alice"] * 5, 1)


def test_a_slow_service_is_given_up_and_a_failing_one_is_spared(doorward, service):
    service.reply = Reply(status=503)
    assert {outcome(visit(doorward, "fragile")) for _ in range(8)} == {UNAVAILABLE}
    assert len(service.calls) == 5
    service.reply = Reply(ALICE, delay=5)
    assert outcome(visit(doorward, "hasty")) == UNAVAILABLE


def test_the_service_may_renew_its_own_cookie_and_set_no_other(doorward, service):
    service.reply = Reply(ALICE, headers=[("set-cookie", "session=new; Path=/"), ("set-cookie", "admin=1")])
    assert visit(doorward).response_headers.all("set-cookie") == ["session=new; Path=/"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"subject": '"alice"'}, "every caller would be the same"),
        ({"subject": 'request.headers["x-user"]'}, "`request` has no value here"),
        ({"claims": {"sub": "response.body.name"}}, "only the authenticator itself sets `sub`"),
        ({"claims": {"roles": "claims.groups"}}, "the caller is not known yet"),
        ({"claims": {"at": "now"}}, "would go stale"),
        ({"claims": {"scp": "response.body.a"}, "scopes": "response.body.b"}, "gives scopes too"),
        ({"refuse_on": [500]}, "500 cannot mean a refusal"),
        ({"url": "https://admin:pw@accounts.example.com"}, "the user in this URL"),
        ({"url": "http://accounts.example.com"}, "plain HTTP"),
        ({"cache_ttl": "2h"}, "out of range"),
    ],
)
def test_a_wrong_setting_is_a_mistake(lab, settings, cause):
    authenticator = remote(**{"url": "https://accounts.example.com"} | settings)
    assert cause in mistakes(lab, policy({"web": authenticator}))
