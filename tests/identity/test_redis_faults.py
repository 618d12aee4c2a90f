"""A real Redis that fails while its connection stays open, and URLs that promise too much."""

import itertools

import pytest

from support.check import check_request
from support.identities import host, mistakes, policy, whole_log
from support.redis_server import start_redis
from support.relay import Relay
from support.wait import PATIENCE, wait_until

# Generous for a busy machine. It takes about ten seconds at worst.
RECOVERY = 30
ADDRESSES = (f"10.0.{number >> 8}.{number & 255}" for number in itertools.count())


def limited(url, on_error="deny", timeout="5s"):
    store = {"store": url, "on_error": on_error, "timeout": timeout}
    return policy({}, host("corp", "anonymous", rate_limit={"limit": 2, "per": "24h"}), rate_limits=store)


def behind_a_name(lab, redis) -> tuple[Relay, str]:
    """The relay is the name: moving its target moves only new connections."""
    relay = lab.own(Relay(redis.address))
    return relay, redis.url.replace(redis.address, relay.address)


def new_caller(doorward):
    return doorward.check(host="corp", source_ip=next(ADDRESSES))


def wait_until_counted(doorward, redis):
    before = redis.command("DBSIZE")

    def is_counted():
        return new_caller(doorward).allowed and redis.command("DBSIZE") != before

    wait_until(is_counted, "a count in Redis", RECOVERY)


@pytest.mark.parametrize("on_error", ["deny", "allow", "local"])
def test_a_former_primary_is_left_once_the_name_has_moved(lab, on_error):
    old, new = start_redis(lab), start_redis(lab)
    name, url = behind_a_name(lab, old)
    doorward = lab.doorward(limited(url, on_error))
    wait_until_counted(doorward, old)

    old.become_replica_of(new)
    assert {new_caller(doorward).status for _ in range(20)} == {503 if on_error == "deny" else 200}
    name.target = new.address
    wait_until_counted(doorward, new)

    doorward.wait_for_log("rate_limit_store_recovered")
    [failure] = doorward.logs("rate_limit_store_failed")
    assert "read only replica" in failure["error"]


@pytest.mark.parametrize("on_error", ["deny", "allow", "local"])
def test_a_silent_connection_is_replaced(lab, on_error):
    redis = start_redis(lab)
    name, url = behind_a_name(lab, redis)
    doorward = lab.doorward(limited(url, on_error, timeout="300ms"))
    wait_until_counted(doorward, redis)

    name.fall_silent()
    name.recover()
    wait_until_counted(doorward, redis)
    doorward.wait_for_log("rate_limit_store_recovered")
    assert doorward.logs("rate_limit_store_failed")[0]["error"] == "no answer in time"


def test_silence_is_noticed_when_the_gateway_hangs_up_first(lab):
    redis = start_redis(lab)
    name, url = behind_a_name(lab, redis)
    doorward = lab.doorward(limited(url))
    wait_until_counted(doorward, redis)

    name.fall_silent(at=b"EVALSHA")
    call = doorward.client.stub.Check.future(check_request(host="corp"))
    assert name.cut.wait(PATIENCE)
    call.cancel()
    name.recover()
    assert doorward.wait_for_log("rate_limit_store_failed")["error"] == "no answer in time"
    assert new_caller(doorward).allowed


@pytest.mark.parametrize("on_error", ["deny", "allow", "local"])
def test_a_password_that_was_refused_is_tried_again(lab, on_error):
    redis = start_redis(lab)
    redis.command("CONFIG", "SET", "requirepass", "another")
    doorward = lab.doorward(limited(redis.url, on_error))
    assert new_caller(doorward).status == (503 if on_error == "deny" else 200)

    redis.command("CONFIG", "SET", "requirepass", redis.password, password="another")
    wait_until_counted(doorward, redis)
    doorward.wait_for_log("rate_limit_store_recovered")
    [failure] = doorward.logs("rate_limit_store_failed")
    assert "WRONGPASS" in failure["error"]
    assert redis.password not in whole_log(doorward)


def test_an_idle_connection_that_was_closed_costs_no_request(lab):
    redis = start_redis(lab)
    doorward = lab.doorward(limited(redis.url))
    wait_until_counted(doorward, redis)
    redis.command("CONFIG", "SET", "timeout", 1)
    wait_until(lambda: "cmd=evalsha" not in redis.command("CLIENT", "LIST"), "Redis to hang up")
    assert new_caller(doorward).allowed
    assert doorward.wait_for_log("rate_limit_store_reconnected")["error"]
    assert doorward.logs("rate_limit_store_failed") == []


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("redis://:hidden@127.0.0.1?ssl=true", "rediss://"),
        ("rediss://:hidden@127.0.0.1?protocol=3&ssl_ca_certs=ca.pem", "SSL_CERT_FILE"),
        ("redis://:hidden@127.0.0.1?db=3", "as the path"),
        ("redis://127.0.0.1?password=hidden", "USER:PASSWORD@"),
        ("redis://127.0.0.1?hidden", "parameter 1 of the URL is unknown"),
        ("rediss://:hidden@127.0.0.1/#insecure", "always verified"),
        ("redis://hidden@127.0.0.1", "a user and no password"),
        ("redis+unix:///nowhere/redis.sock?password=hidden", "`pass`"),
    ],
)
def test_a_url_whose_part_would_be_ignored_does_not_load(lab, url, words):
    report = mistakes(lab, limited(url))
    assert words in report
    assert "hidden" not in report


@pytest.mark.parametrize(
    "url",
    [
        "valkeys://user:secret@127.0.0.1:6380/2?protocol=resp3",
        "redis://default@127.0.0.1",
        "redis+unix:///nowhere/redis.sock?db=1&user=user&pass=secret",
    ],
)
def test_a_url_that_is_honoured_loads(lab, url):
    assert mistakes(lab, limited(url)) == ""
