"""Rate limits in one process, and shared through a real Redis."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.identities import host, mistakes, policy, replace_file
from support.ports import free_address
from support.redis_server import Redis, start_redis
from support.wait import wait_until

TWO_A_DAY = {"limit": 2, "per": "24h"}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    tools = {"a": {"rate_limit": TWO_A_DAY}, "b": {"rate_limit": TWO_A_DAY}}
    routes = [
        {"path": "/a", "methods": ["GET"], "rate_limit": TWO_A_DAY},
        {"path": "/a", "methods": ["POST"], "rate_limit": TWO_A_DAY},
        {"path": "/tenant", "rate_limit": TWO_A_DAY | {"key": "claims.tenant"}},
        {"path": "/quick", "rate_limit": {"limit": 1, "per": "500ms"}},
        {"path": "/both", "rate_limit": [{"limit": 100, "per": "1s"}, TWO_A_DAY]},
        {"path": "/mcp", "mcp": {"tools": tools, "denials": "status"}},
    ]
    hosts = [
        host("corp", routes=routes),
        host("twin", "corp", routes=routes[:1]),
        host("whole", "corp", "anonymous", rate_limit=TWO_A_DAY, routes=[{"path": "/a"}], public=["/open"]),
    ]
    return module_lab.doorward(policy({"corp": issuer.authenticator()}, *hosts))


def statuses(doorward, count, path="/", **parts):
    return [doorward.check(path, **{"host": "corp"} | parts).status for _ in range(count)]


def test_past_the_limit_the_client_gets_429_and_when_to_retry(lab, doorward, issuer):
    envoy, token = lab.envoy(doorward), issuer.token("erin")
    responses = [envoy.get(path, host="whole", token=token) for path in ["/", "/a", "/b", "/open"]]
    assert [response.status for response in responses] == [200, 200, 429, 200]
    assert responses[2].error == "rate_limited"
    assert 43200 - 600 < int(responses[2].headers["retry-after"]) <= 43200
    assert len(lab.upstream.calls) == 3


def test_each_subject_route_and_host_counts_apart(doorward, issuer):
    for sub, parts in [
        ("alice", {}),
        ("bob", {}),
        ("alice", {"method": "POST"}),
        ("alice", {"host": "twin"}),
    ]:
        assert statuses(doorward, 3, "/a", token=issuer.token(sub), **parts) == [200, 200, 429]
    assert statuses(doorward, 1, "/a", token=issuer.token("alice", jti="another")) == [429]


def test_each_tool_counts_apart(doorward, issuer):
    for tool in "ab":
        call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool}}
        assert statuses(doorward, 3, "/mcp", method="POST", body=call, token=issuer.token()) == [
            200,
            200,
            429,
        ]


def test_every_limit_of_a_list_applies(doorward, issuer):
    assert statuses(doorward, 3, "/both", token=issuer.token()) == [200, 200, 429]


def test_a_key_groups_callers_and_one_that_fails_refuses(doorward, issuer):
    callers = [("alice", "t1"), ("bob", "t1"), ("carol", "t1"), ("carol", "t2"), ("dave", None)]
    tokens = [issuer.token(sub, tenant=tenant) for sub, tenant in callers]
    assert [statuses(doorward, 1, "/tenant", token=token)[0] for token in tokens] == [200, 200, 429, 200, 403]


@pytest.mark.parametrize(
    ("first", "same", "other"),
    [("192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2", "2001:db8:0:1::1")],
)
def test_anonymous_callers_count_by_address(doorward, first, same, other):
    seen = [doorward.check(host="whole", source_ip=ip).status for ip in [first, first, same, other]]
    assert seen == [200, 200, 429, 200]


def test_the_allowance_comes_back(doorward, issuer):
    token = issuer.token()
    for status in [429, 200]:
        wait_until(lambda status=status: statuses(doorward, 1, "/quick", token=token) == [status])


def limited(limit=TWO_A_DAY, **top):
    return policy({}, host("corp", "anonymous", rate_limit=limit), host("free", "anonymous"), **top)


def shared(url, on_error="deny", limit=TWO_A_DAY, timeout="5s"):
    return limited(limit, rate_limits={"store": url, "on_error": on_error, "timeout": timeout})


def test_a_reload_keeps_the_counts(lab):
    doorward = lab.doorward(limited())
    assert statuses(doorward, 2) == [200, 200]
    replace_file(doorward, "doorward.yaml", limited(privacy=True))
    assert statuses(doorward, 1) == [429]


@pytest.mark.parametrize(("store", "admitted"), [(True, 20), (False, 40)])
def test_two_replicas_share_one_limit_through_redis(lab, store, admitted):
    limit = {"limit": 20, "per": "24h"}
    settings = shared(start_redis(lab).url, limit=limit) if store else limited(limit)
    replicas = [lab.doorward(settings), lab.doorward(settings)]
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda replica: replica.check(host="corp"), replicas * 30))
    assert sorted(answer.status for answer in answers) == [200] * admitted + [429] * (60 - admitted)
    waits = {int(answer.headers["retry-after"]) for answer in answers if not answer.allowed}
    assert all(4320 - 600 < wait <= 4320 for wait in waits)
    assert statuses(replicas[0], 1, source_ip="192.0.2.99") == [200]


def test_a_shared_allowance_comes_back(lab):
    url = start_redis(lab).url.replace("redis:", "valkey:")
    doorward = lab.doorward(shared(url, limit={"limit": 1, "per": "500ms"}))
    wait_until(lambda: statuses(doorward, 2) == [200, 429])
    # A pause can only be longer than asked, so this does not depend on the machine's speed.
    time.sleep(0.55)
    assert statuses(doorward, 1) == [200]


def test_redis_is_reached_over_verified_tls(lab):
    authority = lab.authority()
    settings = shared(start_redis(lab, certificate=authority.server()).url)
    for trusted, expected in [(authority, [200, 200, 429]), (lab.authority(), [503] * 3)]:
        assert statuses(lab.doorward(settings, env={"SSL_CERT_FILE": str(trusted.cert_file)}), 3) == expected


@pytest.mark.parametrize(
    ("on_error", "expected"), [("deny", [503] * 3), ("allow", [200] * 3), ("local", [200, 200, 429])]
)
def test_on_error_decides_while_redis_is_down(lab, on_error, expected):
    redis = start_redis(lab)
    doorward = lab.doorward(shared(redis.url, on_error))
    assert statuses(doorward, 3) == [200, 200, 429]
    redis.kill()
    assert statuses(doorward, 3) == expected
    assert statuses(doorward, 1, host="free") == [200]
    assert "doorward_rate_limit_store_errors_total 3" in doorward.get("/metrics").text.replace("{}", "")

    # Only the new Redis can tell the first replica what the second has used.
    start_redis(lab, redis.address)
    second, addresses = lab.doorward(shared(redis.url)), (f"10.0.{n >> 8}.{n & 255}" for n in range(65536))

    def is_shared_again():
        source_ip = next(addresses)
        statuses(second, 2, source_ip=source_ip)
        return statuses(doorward, 1, source_ip=source_ip) == [429]

    wait_until(is_shared_again)
    assert redis.password not in doorward.output


def test_a_redis_that_starts_late_is_found(lab):
    address = free_address()
    doorward = lab.doorward(shared(f"redis://:{Redis.password}@{address}"))
    assert doorward.check(host="corp").error == "store_unavailable"
    start_redis(lab, address)
    wait_until(lambda: statuses(doorward, 1) == [200])


def test_a_redis_that_hangs_counts_as_down(lab):
    redis = start_redis(lab)
    doorward = lab.doorward(shared(redis.url, timeout="100ms"))
    wait_until(lambda: statuses(doorward, 1) == [429])
    redis.signal(signal.SIGSTOP)
    wait_until(lambda: doorward.check(host="corp").error == "store_unavailable")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (limited({"limit": 0, "per": "1s"}), "limit"),
        (limited({"limit": 1, "per": "0s"}), "per"),
        (limited({"limit": 1, "per": "86401s"}), "per"),
        (limited({"limit": 1, "per": "1s", "key": "tenant"}), "tenant"),
        (limited(rate_limits={"store": "redis://127.0.0.1"}), "on_error"),
        (shared("http://:hidden-password@127.0.0.1"), "not a Redis URL"),
        (shared("redis://127.0.0.1", timeout="5001ms"), "timeout"),
    ],
)
def test_a_wrong_limit_does_not_load(lab, settings, cause):
    report = mistakes(lab, settings)
    assert cause in report
    assert "hidden-password" not in report
