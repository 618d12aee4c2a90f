"""Sessions in a real Redis, on two replicas, and the logout tokens that end them."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.gateways import Replica, start_gateway
from support.http_client import request
from support.identities import host, policy
from support.issuer import Key
from support.mcp_gateway import mcp_envoy
from support.redis_server import start_redis
from support.sign_in import FILES, PAGE, Visitor, link_in, oidc, query_of, wait_past_a_second
from support.wait import wait_until

INVALID, DOWN = "invalid_credentials", "store_unavailable"
LOGOUT = "/oauth2/backchannel_logout"
EVENTS = {"http://schemas.openid.net/event/backchannel-logout": {}}
FORM = {"content-type": "application/x-www-form-urlencoded"}


@pytest.fixture(scope="module")
def redis(module_lab):
    return start_redis(module_lab)


def stored_in(redis, provider) -> dict:
    web = host("web", headers={"x-auth-groups": "size(claims.groups)"})
    return policy({"web": oidc(provider, session_store=redis.url)}, web)


@pytest.fixture(scope="module")
def replicas(module_lab, shared_provider, redis):
    return [Replica(module_lab, stored_in(redis, shared_provider), files=FILES) for _ in range(2)]


@pytest.fixture
def sign_in(replicas, provider):
    def sign_in(**claims):
        provider.claims, visitor = claims, Visitor(replicas[0].server)
        assert visitor.sign_in().status == 302
        return visitor

    return sign_in


@pytest.fixture
def who(replicas):
    """What both replicas say of a visitor. They must agree."""

    def who(visitor):
        [answer] = {Visitor(replica.server, cookies=visitor.cookies).who() for replica in replicas}
        return answer

    return who


def logout_form(provider, **claims) -> str:
    defaults = {"events": EVENTS, "jti": uuid.uuid4().hex, "header": {"typ": "logout+jwt"}, "ttl": 120}
    return f"logout_token={provider.token(**defaults | claims)}"


def post(replica, form: str):
    return replica.server.check(LOGOUT, host="web", method="POST", headers=FORM, body=form)


def test_a_large_session_leaves_a_small_cookie_and_nothing_readable(sign_in, replicas, redis):
    visitor = sign_in(groups=[f"a-group-with-a-long-name-{number}" for number in range(5000)])
    [cookie] = visitor.cookies.values()
    assert len(cookie) < 400
    answer = Visitor(replicas[1].server, cookies=visitor.cookies).get()
    assert (answer.headers["x-auth-groups"], "cookie" in answer.removed) == ("5000", True)
    assert "authorization" not in answer.headers
    for key in redis.command("KEYS", "doorward:session*").split():
        assert "alice" not in key + redis.command("GET", key)
        assert 0 < int(redis.command("TTL", key)) <= 12 * 3600


def test_signing_out_ends_a_copy_of_the_cookie_at_once(sign_in, who):
    visitor, other = sign_in(), sign_in()
    copy = Visitor(visitor.doorward, cookies=visitor.cookies)
    assert who(copy) == "alice"
    assert "id_token_hint" in query_of(visitor.get("/oauth2/sign_out"))
    assert (who(copy), who(other)) == (INVALID, "alice")


def test_replicas_share_one_refresh_and_the_cookie_stays(sign_in, replicas, provider, who):
    provider.members = {"expires_in": 1}
    visitor = sign_in()
    provider.reset()
    provider.claims = {"groups": ["new"]}
    wait_past_a_second()
    tabs = [Visitor(replica.server, cookies=visitor.cookies) for replica in replicas * 5]
    with ThreadPoolExecutor(10) as pool:
        assert {answer.headers["x-auth-groups"] for answer in pool.map(Visitor.get, tabs)} == {"1"}
    assert (len(provider.forms("/token")), who(visitor)) == (1, "alice")
    assert all(tab.cookies == visitor.cookies for tab in tabs)


@pytest.mark.parametrize(
    ("named", "expected"),
    [
        ({"sub": None, "sid": "one"}, [INVALID, "alice", "alice", "bob"]),
        ({"sid": "one"}, [INVALID, "alice", INVALID, "bob"]),
        ({}, [INVALID, INVALID, INVALID, "bob"]),
        ({"exp": None, "header": None}, [INVALID, INVALID, INVALID, "bob"]),
        ({"sub": "nobody"}, ["alice", "alice", "alice", "bob"]),
    ],
    ids=str,
)
def test_a_logout_ends_the_sessions_that_it_names_on_every_replica(
    sign_in, replicas, provider, who, named, expected
):
    visitors = [sign_in(sid="one"), sign_in(sid="two"), sign_in(), sign_in(sub="bob", sid="three")]
    assert list(map(who, visitors)) == ["alice", "alice", "alice", "bob"]
    form = logout_form(provider, **named)
    answer = post(replicas[1], form)
    assert (answer.allowed, answer.status, answer.headers["cache-control"]) == (False, 200, "no-store")
    later = sign_in(sid="one")
    assert post(replicas[0], form).status == 200
    assert (list(map(who, visitors)), who(later)) == (expected, "alice")


@pytest.mark.parametrize(
    "claims",
    [
        {"events": None},
        {"events": {"https://example.com/other": {}}},
        {"nonce": "n"},
        {"sub": None},
        {"iat": None},
        {"aud": "other"},
        {"iss": "https://other.example.com"},
        {"ttl": -600},
        {"exp": None, "iat": int(time.time()) - 3600},
        {"key": Key("ES256")},
    ],
    ids=lambda claims: ",".join(claims),
)
def test_a_wrong_logout_token_ends_nothing(sign_in, replicas, provider, who, claims):
    visitor = sign_in()
    assert post(replicas[0], logout_form(provider, **claims)).status == 400
    assert who(visitor) == "alice"


def test_a_logout_without_its_token_says_why(replicas, provider):
    server = replicas[0].server
    assert "no `logout_token`" in post(replicas[0], "a=b").text
    assert "did not send the body" in post(replicas[0], "").text
    assert "POST" in server.check(f"{LOGOUT}?{logout_form(provider)}", host="web").text
    assert post(replicas[0], logout_form(provider) + "&a=" + "x" * 65536).status == 413


def test_a_logout_arrives_over_ext_proc_and_over_http(lab, sign_in, replicas, provider, who):
    visitor, envoy = sign_in(), mcp_envoy(lab, replicas[0].server)
    assert envoy.post(LOGOUT, host="web", headers=FORM, body=logout_form(provider)).status == 200
    assert who(visitor) == INVALID
    visitor, form = sign_in(), logout_form(provider)
    headers = FORM | {"x-forwarded-body-length": str(len(form))}
    answer = request(replicas[0].http, "POST", f"/check{LOGOUT}", host="web", headers=headers, body=form)
    assert (answer.status, answer.headers["x-doorward-status"], who(visitor)) == (403, "200", INVALID)


def test_a_key_that_redis_loses_ends_a_session(sign_in, redis, who):
    for lost in range(3):
        redis.command("FLUSHALL")
        visitor = sign_in(sid="one")
        assert who(visitor) == "alice"
        redis.command("DEL", sorted(redis.command("KEYS", "doorward:session*").split())[lost])
        assert who(visitor) == INVALID


def test_a_store_that_keeps_no_session_gives_503_and_no_loop(replicas, provider, redis):
    visitor = Visitor(replicas[0].server)
    for _ in range(3):
        visitor.sign_in()
        redis.command("FLUSHALL")
    page = visitor.get("/orders", PAGE)
    assert (page.status, link_in(page)) == (503, "/orders")


def test_while_the_store_is_down_all_get_503_and_nobody_is_signed_out(lab, provider):
    redis = start_redis(lab)
    doorward = lab.doorward(stored_in(redis, provider), files=FILES)
    visitor, newcomer = Visitor(doorward), Visitor(doorward)
    asked = visitor.begin()
    visitor.finish(asked)
    assert visitor.who() == "alice"
    redis.command("SAVE")
    redis.kill()
    assert visitor.who() == DOWN
    pages = [
        visitor.get("/a", PAGE),
        visitor.finish(asked),
        visitor.get("/oauth2/sign_out", PAGE),
        newcomer.sign_in("/b"),
    ]
    assert [(page.status, link_in(page)) for page in pages] == [
        (503, link) for link in ["/a", "/", "/oauth2/sign_out", "/b"]
    ]
    logout = doorward.check(LOGOUT, host="web", method="POST", headers=FORM, body=logout_form(provider))
    assert logout.status == 503
    assert redis.password not in str(doorward.wait_for_log("session_store_failed"))
    start_redis(lab, redis.address)
    wait_until(lambda: visitor.who() == "alice", "the session to go on")


@pytest.mark.parametrize("ending", ["sign-out", "logout token"])
def test_a_copy_of_a_moved_cookie_does_not_undo_its_end(lab, replicas, provider, ending):
    before = Visitor(lab.doorward(policy({"web": oidc(provider)}), files=FILES))
    before.sign_in()
    moved, copy = (Visitor(replicas[0].server, cookies=before.cookies) for _ in range(2))
    assert moved.who() == "alice"
    ticket = Visitor(replicas[0].server, cookies=moved.cookies)
    if ending == "sign-out":
        moved.get("/oauth2/sign_out", PAGE)
    else:
        post(replicas[1], logout_form(provider))
    assert (copy.who(), ticket.who()) == (INVALID, INVALID)


@pytest.mark.parametrize("name", ["envoy", "envoy-module"])
def test_a_logout_token_ends_the_session_through_the_shipped_envoy_files(
    lab, replicas, provider, sign_in, name
):
    visitor, gateway = sign_in(), start_gateway(lab, name, replicas[1])

    def log_out(body):
        return gateway.request("POST", LOGOUT, host="web", headers=FORM, body=body).status

    assert (log_out(logout_form(provider).ljust(65537, "&")), visitor.who()) == (413, "alice")
    assert (log_out(logout_form(provider)), visitor.who()) == (200, INVALID)


def test_a_cookie_from_before_the_store_moves_into_it(lab, replicas, provider, who):
    before = Visitor(lab.doorward(policy({"web": oidc(provider)}), files=FILES))
    before.sign_in()
    visitor = Visitor(replicas[0].server, cookies=before.cookies)
    assert (visitor.who(), who(visitor), len(provider.forms("/token"))) == ("alice", "alice", 2)
    post(replicas[1], logout_form(provider))
    assert who(visitor) == INVALID
