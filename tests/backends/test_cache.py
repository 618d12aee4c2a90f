"""The decision cache, and the sharing of calls in flight."""

import json
import random
import uuid
import zlib

import pytest

from support.backend import Call, Reply
from support.backend_policy import (
    NEVER_OPENS,
    Held,
    begin,
    finish,
    metric,
    policy,
    tool_call,
    traced,
    wait_for_checks_in_flight,
)
from support.wait import wait_until

YES, NO, DOWN = Reply({"allowed": True}), Reply({"allowed": False}), Reply(status=503)
LONG = {"allow_ttl": "1h", "deny_ttl": "1h"}
BRIEF = {"allow_ttl": "1ms", "deny_ttl": "1ms"}
SEND = {"headers": ["x-tenant", "x-zone"], "query": True, "body": True}
ACCEPT = {"upstream_headers": ["x-tier", "authorization"], "client_headers": "set-cookie"}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def service(module_lab):
    return module_lab.backend()


@pytest.fixture(autouse=True)
def fresh_service(service):
    service.reply = YES
    service.calls.clear()


@pytest.fixture
def token(issuer):
    """Of a caller that no other test has, so nothing is cached for it."""
    return issuer.token(uuid.uuid4().hex)


@pytest.fixture(scope="module")
def doorward(module_lab, service, issuer):
    backends = {
        "uncached": {},
        "cached": {"cache": LONG},
        "open": {"cache": LONG, "on_error": "allow"},
        "allows": {"cache": {"allow_ttl": "1h"}},
        "denials": {"cache": {"deny_ttl": "1h"}},
        "brief": {"cache": BRIEF},
        "tiny": {"cache": LONG | {"max_bytes": "4KiB"}},
        "coarse": {"cache": LONG, "send": {"path": "route", "source_ip": False}},
        "stale": {"cache": BRIEF | {"stale_if_error": "1h"}},
        "stale-open": {"cache": BRIEF | {"stale_if_error": "1h"}, "on_error": "allow"},
        "stale-allows": {"cache": {"allow_ttl": "1ms", "stale_if_error": "1h"}},
        "stale-briefly": {"cache": BRIEF | {"stale_if_error": "100ms"}},
        "stale-any-token": {
            "cache": BRIEF | {"stale_if_error": "1h"},
            "send": {"drop_claims": ["iat", "exp"]},
        },
    }
    common = {"url": service.url, "send": SEND, "accept": ACCEPT, "breaker": NEVER_OPENS}
    routes = [
        {"path": "/body", "check": "cached", "body": {}},
        {"path": "/mcp", "check": "cached", "mcp": {"tools": {"*": {}}}},
        {"path": "/write", "check": "coarse", "scopes": "write"},
        {"path": "/ruled", "check": "coarse", "require": 'request.headers["x-zone"] == "a"'},
    ]
    backends = {name: common | own for name, own in backends.items()}
    return module_lab.doorward(policy(backends, routes, issuer=issuer))


@pytest.mark.parametrize(
    ("path", "parts", "reply", "states"),
    [
        ("/cached", {}, YES, "miss hit"),
        ("/cached", {}, NO, "miss hit"),
        ("/uncached", {}, YES, "none none"),
        ("/allows", {}, YES, "miss hit"),
        ("/allows", {}, NO, "miss miss"),
        ("/denials", {}, YES, "miss miss"),
        ("/denials", {}, NO, "miss hit"),
        ("/cached", {}, DOWN, "miss miss"),
        ("/open", {}, DOWN, "miss miss"),
        ("/cached", {}, Reply({}), "miss miss"),
        ("/cached", {}, Reply({"allowed": True, "headers": {"set-cookie": "s=1"}}), "miss miss"),
        ("/cached", {}, Reply({"allowed": True, "headers": {"Authorization": "Bearer t"}}), "miss miss"),
        pytest.param("/cached?" + "q" * 1024, {}, YES, "miss hit", id="longest query"),
        pytest.param("/cached?" + "q" * 1025, {}, YES, "bypass bypass", id="too long a query"),
        ("/body", {"method": "POST", "body": {"n": 1}}, YES, "bypass bypass"),
        ("/mcp", tool_call("search"), YES, "bypass bypass"),
    ],
)
def test_what_is_cached(doorward, service, token, path, parts, reply, states):
    service.reply = reply
    (first, one), (second, two) = (traced(doorward, path, "decision", token=token, **parts) for _ in range(2))
    assert f"{one['cache']} {two['cache']}" == states
    assert len(service.calls) == (1 if "hit" in states else 2) and first.status == second.status


@pytest.mark.parametrize(
    ("backend", "change", "calls"),
    [
        ("cached", {"headers": {"x-tenant": "b"}}, 2),
        ("cached", {"headers": {"x-zone": "a"}}, 2),
        ("cached", {"headers": {"x-tenant": "a", "x-unsent": "1"}}, 1),
        ("cached", {"method": "DELETE"}, 2),
        ("cached", {"scheme": "http"}, 2),
        ("cached", {"host": "other.example.com"}, 2),
        ("cached", {"source_ip": "192.0.2.2"}, 2),
        ("cached", {"path": "/cached/2"}, 2),
        ("cached", {"path": "/cached/1?a"}, 2),
        ("cached", {"token": None}, 2),
        ("coarse", {"path": "/coarse/2?a", "source_ip": "192.0.2.2", "headers": {}}, 1),
        ("coarse", {"method": "DELETE"}, 2),
    ],
    ids=str,
)
def test_the_key_is_exactly_what_is_sent(doorward, service, token, backend, change, calls):
    request = {"path": f"/{backend}/1", "token": token, "headers": {"x-tenant": "a"}}
    assert doorward.check(**request).allowed and doorward.check(**request | change).allowed
    assert len(service.calls) == calls


def test_local_rules_run_even_when_the_decision_is_cached(doorward, token):
    assert doorward.check("/coarse", token=token).allowed
    assert doorward.check("/write", token=token).error == "insufficient_scope"
    assert doorward.check("/ruled", token=token, headers={"x-zone": "a"}).allowed
    assert doorward.check("/ruled", token=token, headers={"x-zone": "b"}).error == "policy_denied"


def test_a_cached_allow_still_sets_and_strips_headers(doorward, service, token):
    service.reply = Reply({"allowed": True, "headers": {"x-tier": "gold"}})
    hits = metric(doorward, "decision_cache_lookups_total", backend="cached", result="hit")
    doorward.check("/cached", token=token)
    answer = doorward.check("/cached", token=token, headers={"x-auth-user": "root", "x-tier": "forged"})
    assert answer.headers["x-tier"] == "gold" and {"x-auth-user", "authorization"} <= set(answer.removed)
    assert metric(doorward, "decision_cache_lookups_total", backend="cached", result="hit") == hits + 1


def test_a_decision_expires(doorward, service, token):
    assert doorward.check("/brief", token=token).allowed
    service.reply = NO
    wait_until(lambda: not doorward.check("/brief", token=token).allowed)


def test_a_full_cache_forgets(doorward, service):
    def calls_for_a_round(backend):
        service.calls.clear()
        assert all(doorward.check(f"/{backend}/round/{number}").allowed for number in range(30))
        return len(service.calls)

    assert [calls_for_a_round(backend) for backend in ("cached", "cached", "tiny")] == [30, 0, 30]
    wait_until(lambda: calls_for_a_round("tiny"), "an eviction")


def test_a_changed_policy_starts_with_an_empty_cache(lab):
    service = lab.backend()
    backends = {"hook": {"url": service.url, "cache": LONG}}
    doorward = lab.doorward(policy(backends))
    assert doorward.check("/hook").allowed
    service.reply = NO
    assert doorward.check("/hook").allowed
    doorward.write_policy(policy(backends, public="/new"))
    wait_until(lambda: doorward.check("/hook").status == 403)


def after_expiry(doorward, service, path, token):
    """The first check that is not answered from a fresh entry, and its log line."""
    before = len(service.calls)

    def attempt():
        result = traced(doorward, path, "decision", token=token)
        return len(service.calls) > before and result

    return wait_until(attempt)


@pytest.mark.parametrize(
    ("backend", "replies", "status", "state"),
    [
        ("stale", [YES, DOWN], 200, "stale"),
        ("stale", [YES, NO], 403, "miss"),
        ("stale", [YES, NO, DOWN], 403, "stale"),
        ("stale", [YES, Reply({})], 503, "miss"),
        ("stale", [YES, Reply({"allowed": False}, 403), DOWN], 503, "miss"),
        ("stale", [YES, Reply(status=302, headers={"location": "/sign-in"}), DOWN], 503, "miss"),
        ("stale", [YES, Reply("<html>"), DOWN], 200, "stale"),
        ("stale", [DOWN], 503, "miss"),
        ("stale-open", [NO, DOWN], 403, "stale"),
        ("stale-allows", [YES, NO, DOWN], 503, "miss"),
        ("brief", [YES, DOWN], 503, "miss"),
    ],
)
def test_an_outage_reuses_only_the_latest_decision(doorward, service, token, backend, replies, status, state):
    for service.reply in replies:
        answer, line = after_expiry(doorward, service, f"/{backend}", token)
    assert (answer.status, line["cache"]) == (status, state)


def test_a_stale_decision_is_reused_for_a_bounded_time(doorward, service, token):
    assert doorward.check("/stale-briefly", token=token).allowed
    service.reply = DOWN
    wait_until(lambda: doorward.check("/stale-briefly", token=token).status == 503)


def test_a_stale_decision_ends_with_the_token_that_earned_it(doorward, service, issuer):
    """The two tokens differ only in claims that are not sent, so they share an entry."""
    assert doorward.check("/stale-any-token", token=issuer.token(ttl=2)).allowed
    service.reply, lasting = DOWN, issuer.token()
    wait_until(lambda: doorward.check("/stale-any-token", token=lasting).status == 503)


def test_a_thousand_identical_checks_make_one_call(doorward, service, token):
    service.reply = held = Held()
    checks = [begin(doorward, "/cached", token=token) for _ in range(1000)]
    wait_for_checks_in_flight(doorward, 1000)
    held.release()
    assert all(finish(check).allowed for check in checks) and len(service.calls) == 1


def test_the_first_caller_hanging_up_fails_no_other(doorward, service, token):
    service.reply = held = Held()
    first = begin(doorward, "/cached", token=token)
    service.wait_for_calls(1)
    others = [begin(doorward, "/cached", token=token) for _ in range(3)]
    wait_for_checks_in_flight(doorward, 4)
    # It follows the others on their connection, so by its answer they have been read.
    assert doorward.check("/unchecked", token=token).allowed
    first.cancel()
    wait_for_checks_in_flight(doorward, 3)
    held.release()
    assert all(finish(check).allowed for check in others) and len(service.calls) == 1


def test_a_call_ends_when_its_last_caller_hangs_up(doorward, service, token):
    service.reply = held = Held()
    only = begin(doorward, "/cached", token=token)
    (call,) = service.wait_for_calls(1)
    only.cancel()
    assert doorward.wait_for_log("webhook_invocation", uid=call.json()["uid"])["outcome"] == "cancelled"
    held.release()
    assert doorward.check("/cached", token=token).allowed and len(service.calls) == 2


def test_a_cookie_made_for_one_client_is_not_shared_with_another(doorward, service):
    service.reply = held = Held(
        lambda _: Reply({"allowed": False, "headers": {"set-cookie": f"s={uuid.uuid4()}"}})
    )
    checks = [begin(doorward, "/cached/sign-in") for _ in range(5)]
    wait_for_checks_in_flight(doorward, 5)
    held.release()
    assert len({finish(check).headers["set-cookie"] for check in checks}) == 5


def judge_by_everything_sent(call: Call) -> Reply:
    if call.body:
        told = {name: value for name, value in call.json().items() if name not in ("uid", "timestamp")}
        # OPA's input has the same two in other places.
        if request := told.get("input", {}).get("attributes", {}).get("request"):
            del request["time"], request["http"]["id"]
    else:
        told = sorted(pair for pair in call.headers if pair[0] not in ("x-request-id", "traceparent"))
    digest = zlib.crc32(json.dumps(told, sort_keys=True).encode())
    allowed, headers = digest % 3 > 0, {"x-tier": str(digest)}
    if not call.body:
        return Reply(status=200 if allowed else 403, headers=headers)
    verdict = {"allowed": allowed, "headers": headers}
    return Reply(verdict | {"result": verdict, "decision": allowed})


def test_cached_and_uncached_decisions_agree(lab, issuer):
    protocols = ["webhook", "status", "opa", "authzen"]
    service = lab.backend(judge_by_everything_sent)

    def start(**more):
        settings = {"url": service.url, "send": SEND, "accept": ACCEPT} | more
        backends = {protocol: settings | {"protocol": protocol} for protocol in protocols}
        backends["status"]["send"] = SEND | {"body": False}
        headers = {"x-auth-via": 'request.headers["x-mapped"]'}
        return lab.doorward(policy(backends, issuer=issuer, headers=headers))

    cached, uncached = start(cache=LONG), start()
    choices = {
        "token": [None, issuer.token(), issuer.token(groups=["admins"]), issuer.token("bob")],
        "method": ["GET", "HEAD", "DELETE"],
        "host": ["a.example.com", "b.example.com"],
        "scheme": ["https", "http"],
        "source_ip": ["192.0.2.1", "2001:db8::1"],
        "principal": ["", "spiffe://test/web"],
        "context": [{}, {"a": "bc"}, {"ab": "c"}],
        "headers": [{}, {"x-tenant": ""}, {"x-tenant": "a"}, {"x-zone": "a"}, {"x-mapped": "a"}],
        "rest": ["", "/a", "/%61", "/A", "/a?b", "/a%3Fb", "/a?b="],
    }
    dice, statuses = random.Random(3), set()
    for protocol in protocols:
        base = {name: dice.choice(values) for name, values in choices.items()}
        for _ in range(120):
            # Near neighbours, which a careless key would confuse.
            parts = base | {name: dice.choice(choices[name]) for name in dice.sample(list(choices), 2)}
            path = f"/{protocol}{parts.pop('rest')}"
            got, expected = cached.check(path, **parts), uncached.check(path, **parts)
            assert (got.status, got.headers, got.removed) == (
                expected.status,
                expected.headers,
                expected.removed,
            )
            statuses.add(got.status)
        assert metric(cached, "decision_cache_lookups_total", backend=protocol, result="hit") > 20
    assert statuses == {200, 403}
