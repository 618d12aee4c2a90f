"""`failure_limit`: what counts against an address, and who still passes."""

import base64
import hashlib
import itertools
import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import bcrypt
import pytest

from support.backend import Reply
from support.gateways import GATEWAYS, Replica, start_gateway
from support.identities import host, mistakes, outcome, policy, replace_file
from support.wait import PATIENCE, wait_until

INVALID, LIMITED = "invalid_credentials", "rate_limited"
LIMIT = {"limit": 3, "per": "1h"}
KEYS = {"alice-key": "alice", "bob-key": "bob"}
FILES = {
    "keys": "\n".join(
        json.dumps({"digest": f"sha256:{hashlib.sha256(key.encode()).hexdigest()}", "subject": name})
        for key, name in KEYS.items()
    ),
    "htpasswd": f"alice:{bcrypt.hashpw(b'right', bcrypt.gensalt(4)).decode()}",
}
ADDRESSES = (f"192.0.2.{number}" for number in itertools.count(1))


def robots(place=None, **limit):
    return {"api_key": {"keys_file": "keys"} | (place or {}), "failure_limit": LIMIT | limit}


@pytest.fixture
def ip():
    return next(ADDRESSES)


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def service(module_lab):
    return module_lab.backend()


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, service):
    remote = {"url": service.url, "subject": "response.body.id", "timeout": "30s"}
    authenticators = {
        "robots": robots(exempt=["10.0.0.0/8"]),
        "brief": robots(limit=1, per="1s"),
        "sites": robots(ipv6_prefix=48),
        "bearer": robots({"from": {"header": "authorization"}}),
        "staff": {"basic": {"htpasswd_file": "htpasswd"}, "failure_limit": LIMIT},
        "remote": {"remote": remote, "failure_limit": LIMIT},
        "corp": issuer.authenticator(),
        "limited-corp": issuer.authenticator() | {"failure_limit": LIMIT},
    }
    hosts = [
        host("open", "robots", "anonymous"),
        host("same-header", "bearer", "corp"),
        host("two-headers", "robots", "corp"),
        host("tools", "robots", routes=[{"path": "/mcp", "mcp": {}}]),
    ]
    return module_lab.doorward(policy(authenticators, *hosts), files=FILES)


def by_key(doorward, ip, key=None, name="robots", **parts):
    return doorward.check(host=name, source_ip=ip, headers={"x-api-key": key or uuid.uuid4().hex}, **parts)


def guess(doorward, ip, times=3, **parts) -> list[str]:
    return [outcome(by_key(doorward, ip, **parts)) for _ in range(times)]


def test_past_the_limit_even_a_right_guess_gets_429(doorward, ip):
    assert guess(doorward, ip) == [INVALID] * 3
    answer = by_key(doorward, ip, "alice-key")
    assert (answer.status, answer.error) == (429, LIMITED)
    assert 1100 < int(answer.headers["retry-after"]) <= 1200
    assert (
        "`failure_limit` of 3 per 1h" in doorward.wait_for_log("decision", source_ip=ip, code=LIMITED)["why"]
    )
    assert outcome(by_key(doorward, next(ADDRESSES), "alice-key")) == "alice"
    # One allowance for all the hosts, and a status that an MCP client acts on.
    call = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
    assert by_key(doorward, ip, name="tools", path="/mcp", method="POST", body=call).status == 429


def test_the_allowance_comes_back(doorward, ip):
    wait_until(lambda: guess(doorward, ip, 1, name="brief") == [LIMITED])
    wait_until(lambda: outcome(by_key(doorward, ip, "alice-key", "brief")) == "alice")


def test_passwords_are_limited(doorward, ip):
    def sign_in(password):
        headers = {"authorization": "Basic " + base64.b64encode(f"alice:{password}".encode()).decode()}
        return outcome(doorward.check(host="staff", source_ip=ip, headers=headers))

    assert [sign_in(each) for each in ["right", "a", "b", "right", "c", "d", "right"]] == [
        *["alice", INVALID, INVALID, "alice", INVALID, LIMITED, "alice"]
    ]


def test_a_neighbour_who_passed_before_goes_on_until_a_flood(doorward, ip):
    assert outcome(by_key(doorward, ip, "alice-key")) == "alice"
    assert outcome(by_key(doorward, next(ADDRESSES), "bob-key")) == "bob"
    guess(doorward, ip, 20)
    assert [outcome(by_key(doorward, ip, key)) for key in KEYS] == ["alice", LIMITED]
    guess(doorward, ip, 20)
    assert outcome(by_key(doorward, ip, "alice-key")) == LIMITED


def test_one_stale_credential_counts_less_than_many(doorward, ip):
    assert guess(doorward, ip, 13, key="stale") == [INVALID] * 12 + [LIMITED]


def test_requests_without_a_credential_are_neither_counted_nor_stopped(doorward, ip):
    assert {outcome(doorward.check(host="robots", source_ip=ip)) for _ in range(5)} == {"missing_credentials"}
    assert guess(doorward, ip, 4, name="open") == [INVALID] * 3 + [LIMITED]
    assert outcome(doorward.check(host="open", source_ip=ip)) == "anonymous"


def test_expired_tokens_are_not_counted(doorward, issuer, ip):
    tokens = [issuer.token(f"user-{number}", ttl=-600) for number in range(5)]
    assert {outcome(doorward.check(host="limited-corp", source_ip=ip, token=each)) for each in tokens} == {
        INVALID
    }


def test_only_a_credential_that_a_later_authenticator_takes_is_excused(doorward, issuer, ip):
    for number in range(5):
        assert doorward.check(host="same-header", source_ip=ip, token=issuer.token(f"user-{number}")).allowed
    assert outcome(doorward.check(host="same-header", source_ip=ip, token="alice-key")) == "alice"

    beside = {"name": "two-headers", "token": issuer.token("mallory")}
    assert guess(doorward, ip, **beside) == ["mallory"] * 3
    assert outcome(by_key(doorward, ip, "alice-key", **beside)) == "mallory"


def test_an_outage_is_not_counted_and_a_limited_address_causes_no_call(doorward, service, ip):
    def ask():
        return outcome(doorward.check(host="remote", source_ip=ip, token=uuid.uuid4().hex))

    service.reply = Reply(status=500)
    assert [ask() for _ in range(4)] == ["keys_unavailable"] * 4
    service.reply = Reply(status=401)
    service.calls.clear()
    assert ([ask() for _ in range(5)], len(service.calls)) == ([INVALID] * 3 + [LIMITED] * 2, 3)


@pytest.mark.parametrize(("reply", "passed"), [(Reply(status=401), 0), (Reply({"id": "alice"}), 20)])
def test_of_a_burst_few_wrong_credentials_are_tried_and_every_right_one(doorward, service, ip, reply, passed):
    release = threading.Event()
    service.calls.clear()
    service.reply = lambda _: release.wait(PATIENCE) and reply
    with ThreadPoolExecutor(20) as pool:
        checks = [
            pool.submit(doorward.check, host="remote", source_ip=ip, token=uuid.uuid4().hex)
            for _ in range(20)
        ]
        service.wait_for_calls(3)
        release.set()
    assert sum(check.result().allowed for check in checks) == passed
    assert len(service.calls) <= max(passed, 5)


@pytest.mark.parametrize(
    ("name", "guesser", "same", "other"),
    [
        ("robots", "2001:db8:0:1::1", "2001:db8:0:1:ffff::2", "2001:db8:0:2::1"),
        ("sites", "2001:db8:1:1::1", "2001:db8:1:2::1", "2001:db8:2:1::1"),
        ("robots", "::ffff:198.51.100.1", "198.51.100.1", "::ffff:198.51.100.2"),
        ("robots", "", "", "198.51.100.3"),
    ],
    ids=["a /64", "a /48", "IPv4 in IPv6", "unknown"],
)
def test_which_addresses_count_as_one(doorward, name, guesser, same, other):
    guess(doorward, guesser, name=name)
    assert guess(doorward, same, 1, name=name) + guess(doorward, other, 1, name=name) == [LIMITED, INVALID]


def test_an_exempt_network_is_not_limited(doorward):
    assert guess(doorward, "10.1.1.1", 5) == [INVALID] * 5


def test_counts_outlast_a_reload(doorward, ip):
    guess(doorward, ip)
    replace_file(doorward, "keys", FILES["keys"] + "\n# edited")
    assert guess(doorward, ip, 1) == [LIMITED]


@pytest.mark.parametrize("name", [*GATEWAYS, "envoy-module"])
def test_every_gateway_relays_the_429(lab, name):
    gateway = start_gateway(lab, name, Replica(lab, policy({"robots": robots(limit=1)}), files=FILES))
    first, second = (gateway.request(host="robots", headers={"x-api-key": key}) for key in "ab")
    assert (first.status, second.status, "retry-after" in second.headers) == (401, 429, True)


@pytest.mark.parametrize(
    ("authenticator", "cause"),
    [
        ({"mtls": {}, "failure_limit": LIMIT}, "no credential to guess"),
        (robots(per="25h"), "`per` is out of range"),
        (robots(limit=0), "above zero"),
        (robots(ipv6_prefix=8), "`ipv6_prefix` is out of range"),
        (robots(exempt="office"), "is not a network"),
    ],
)
def test_a_wrong_limit_is_a_mistake(lab, authenticator, cause):
    assert cause in mistakes(lab, policy({"a": authenticator}), FILES)
