"""Sign-in against a scripted provider, for the answers that a real one does not give."""

import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.backend import Reply
from support.identities import host, mistakes, outcome, policy, replace_file
from support.issuer import Key
from support.redis_server import start_redis
from support.relay import Relay
from support.sign_in import FILES, PAGE, Provider, Visitor, link_in, oidc, query_of, wait_past_a_second
from support.wait import wait_until

INVALID, UNAVAILABLE = "invalid_credentials", "keys_unavailable"


@pytest.fixture(scope="module")
def shared_provider(module_lab):
    """One that names no `end_session_endpoint`."""
    return module_lab.own(Provider())


@pytest.fixture(scope="module")
def doorward(module_lab, shared_provider):
    authenticators = {
        "web": oidc(shared_provider, parameters={"access_type": "offline"}),
        "twin": oidc(shared_provider, cookie_name="doorward_web"),
        "brief": oidc(shared_provider, max_session_age="1s"),
        "informed": oidc(shared_provider, userinfo=True),
    }
    routes = [{"path": "/never", "require": "false"}, {"path": "/twin", "scopes": ["openid", "email"]}]
    hosts = [
        host("web", routes=routes),
        host("second", "web"),
        host("twin", domains=[]),
        host("informed", require='"ops" in claims.groups'),
    ]
    return module_lab.doorward(policy(authenticators, *hosts, revocation_file="revoked"), files=FILES)


@pytest.fixture
def visitor(doorward, provider):
    return Visitor(doorward)


@pytest.fixture
def lapsed(visitor, provider):
    """A visitor whose tokens have just run out."""
    provider.members = {"expires_in": 1}
    visitor.sign_in()
    provider.reset()
    wait_past_a_second()
    return visitor


def test_the_code_flow_uses_pkce_and_fresh_values(visitor, provider):
    earlier, asked = visitor.begin(), visitor.begin()
    assert all(earlier[name] != asked[name] for name in ["state", "nonce", "code_challenge"])
    assert asked.items() >= {
        ("response_type", "code"),
        ("code_challenge_method", "S256"),
        ("scope", "openid profile email"),
        ("redirect_uri", "https://web/oauth2/callback"),
        ("access_type", "offline"),
    }
    assert visitor.finish(asked).status == 302
    [form] = provider.forms("/token")
    digest = hashlib.sha256(form["code_verifier"].encode()).digest()
    assert base64.urlsafe_b64encode(digest).decode().rstrip("=") == asked["code_challenge"]
    assert outcome(visitor.get("/twin")) == "alice"
    assert (visitor.finish(asked).headers["location"], len(provider.forms("/token"))) == ("/", 1)


@pytest.mark.parametrize("headers", [{}, {"accept": "application/json"}, PAGE | {"sec-fetch-mode": "cors"}])
def test_an_api_call_gets_401_and_no_redirect(visitor, headers):
    answer = visitor.get("/api", headers)
    assert (answer.status, answer.error, visitor.cookies) == (401, "missing_credentials", {})


@pytest.mark.parametrize(
    ("asked", "landed"),
    [
        ("/a?b=c%20d", "/a?b=c%20d"),
        ("//other.example.com/x", "/other.example.com/x"),
        ("/?\\other.example.com", "/?%5Cother.example.com"),
        pytest.param("/d?" + "x" * 2737, "/d?" + "x" * 2737, id="a dashboard's link"),
        pytest.param("/d?" + "x" * 8189, "/d?" + "x" * 8189, id="8 KiB"),
        pytest.param("/d?" + "x" * 8190, "/d", id="over 8 KiB"),
    ],
)
def test_the_user_lands_on_this_site(visitor, asked, landed):
    assert visitor.sign_in(asked).headers["location"] == landed
    assert len(visitor.cookies) == 1


@pytest.mark.parametrize(
    ("methods", "has_secret", "header", "form"),
    [
        (["client_secret_basic"], True, "Basic c2hvcDpjbGllbnQtc2VjcmV0", [None, None]),
        (["client_secret_post"], True, None, ["shop", "client-secret"]),
        (["client_secret_basic", "none"], False, None, ["shop", None]),
    ],
)
def test_the_client_names_itself_as_the_provider_wants(lab, methods, has_secret, header, form):
    provider = lab.own(Provider())
    provider.discovery["token_endpoint_auth_methods_supported"] = methods
    web = oidc(provider)
    if not has_secret:
        del web["oidc"]["client_secret_file"]
    assert Visitor(lab.doorward(policy({"web": web}), files=FILES)).sign_in().status == 302
    [sent] = provider.forms("/token")
    assert provider.calls[-1].headers.get("authorization") == header
    assert [sent.get("client_id"), sent.get("client_secret")] == form


def test_a_callback_counts_only_in_the_browser_that_began_it(doorward, visitor, provider):
    asked, other = visitor.begin(), Visitor(doorward)
    other.begin()
    assert other.finish(asked).headers["location"].startswith(provider.url)
    assert other.who() == "missing_credentials"
    assert visitor.finish(asked | {"state": ""}).status == 403
    assert visitor.finish(asked, "&iss=https://other.example.com").status == 403
    assert visitor.get(f"/oauth2/callback?state={asked['state']}&error=access_denied").status == 403
    assert provider.forms("/token") == []


def test_ten_sign_ins_can_be_under_way_and_an_older_one_begins_again(visitor, provider):
    attempts = [visitor.begin(f"/{number}") for number in range(11)]
    assert len(visitor.cookies) == 10
    assert Visitor(visitor.doorward, cookies=visitor.cookies).finish(attempts[1]).headers["location"] == "/1"
    assert visitor.finish(query_of(visitor.finish(attempts[0]))).headers["location"] == "/0"


def test_long_links_under_way_keep_the_cookies_within_a_bound(visitor):
    attempts = [visitor.begin(f"/{number}?" + "x" * 2700) for number in range(8)]
    assert sum(map(len, visitor.cookies.values())) <= 12 << 10
    assert visitor.finish(attempts[-2]).headers["location"] == "/6?" + "x" * 2700


@pytest.mark.parametrize("rest", ["code=another", "error=temporarily_unavailable"])
def test_a_repeated_callback_leads_into_the_site(visitor, provider, rest):
    asked = visitor.begin("/orders?tab=2")
    visitor.finish(asked)
    again = visitor.get(f"/oauth2/callback?state={asked['state']}&{rest}", PAGE)
    assert (again.headers["location"], len(provider.forms("/token"))) == ("/orders?tab=2", 1)
    for query in ["", "?state=unknown&code=x", "?state=https://other.example.com/"]:
        assert visitor.get(f"/oauth2/callback{query}", PAGE).headers["location"] == "/"


@pytest.mark.parametrize("state", [None, "unknown"])
def test_a_browser_without_cookies_gets_one_more_try_and_then_a_page(doorward, provider, state):
    asked = Visitor(doorward).begin("/orders")
    again = query_of(Visitor(doorward).finish(asked | {"state": state or asked["state"]}))
    page = Visitor(doorward).finish(again)
    assert (page.status, link_in(page)) == (403, "/" if state else "/orders")
    assert "Allow cookies" in page.text


def test_a_spent_code_gets_one_more_try_and_then_a_page(visitor, provider):
    provider.failure = Reply({"error": "invalid_grant"}, status=400)
    page = visitor.finish(query_of(visitor.sign_in("/orders")))
    assert (page.status, link_in(page)) == (403, "/orders")


def test_a_login_page_that_expired_at_the_provider_is_begun_again(visitor):
    asked = visitor.begin("/orders")
    again = visitor.get(f"/oauth2/callback?state={asked['state']}&error=temporarily_unavailable", PAGE)
    assert visitor.finish(query_of(again)).headers["location"] == "/orders"


@pytest.mark.parametrize(
    "members",
    [
        {"expires_in": "1800"},
        {"expires_in": 1800.5},
        {"expires_in": ""},
        {"expires_in": 1e30},
        {"token_type": None},
        {"scope": ["openid", "email"]},
        {"refresh_token": ""},
        {"error": ""},
    ],
    ids=str,
)
def test_a_loosely_typed_reply_is_read(visitor, provider, members):
    provider.members = members
    visitor.sign_in()
    assert (outcome(visitor.get("/twin")), len(provider.forms("/token"))) == ("alice", 1)


def test_a_lifetime_in_quotes_counts_as_that_time(visitor, provider):
    provider.members = {"expires_in": "1"}
    visitor.sign_in()
    wait_past_a_second()
    assert (visitor.who(), len(provider.forms("/token"))) == ("alice", 2)


def test_each_refusal_of_a_signed_in_person_has_a_link(lapsed, provider):
    provider.failure = Reply(status=503)
    assert link_in(lapsed.get("/a?b='c'&d=\"><e", PAGE)) == "/a?b='c'&d=%22%3E%3Ce"
    provider.failure, elsewhere = None, PAGE | {"sec-fetch-site": "cross-site"}
    assert link_in(lapsed.get("/never", PAGE)) == "/oauth2/sign_out"
    assert link_in(lapsed.get("/form", elsewhere, method="POST")) == "/"
    assert link_in(lapsed.get("/oauth2/sign_out", elsewhere)) == "/oauth2/sign_out"
    assert link_in(lapsed.get("/oauth2/sign_out", PAGE)) == "/"


def test_a_provider_that_is_down_at_the_start_gives_a_page_with_a_link(lab):
    provider = lab.own(Provider())
    provider.down = True
    page = Visitor(lab.doorward(policy({"web": oidc(provider)}), files=FILES, ready=False)).get(
        "/orders", PAGE
    )
    assert (page.status, link_in(page)) == (503, "/orders")


@pytest.mark.parametrize(
    ("fault", "value", "status"),
    [
        ("claims", {"nonce": "other"}, 403),
        ("claims", {"nonce": None}, 403),
        ("claims", {"aud": "other"}, 403),
        ("claims", {"aud": ["shop", "other"], "azp": "other"}, 403),
        ("claims", {"iss": "other"}, 403),
        ("claims", {"ttl": -600}, 403),
        ("claims", {"sub": None}, 403),
        ("claims", {"key": Key("ES256")}, 403),
        ("claims", {"header": {"typ": "logout+jwt"}}, 403),
        ("claims", {"events": {"http://schemas.openid.net/event/backchannel-logout": {}}}, 403),
        ("members", {"id_token": None}, 403),
        ("members", {"expires_in": "soon"}, 503),
        ("members", {"scope": {"openid": True}}, 503),
        ("failure", Reply({"error": "invalid_client"}, status=401), 403),
        ("failure", Reply({"error": "invalid_client"}), 403),
        ("failure", Reply(status=502), 503),
        ("failure", Reply("<html>"), 503),
    ],
)
def test_a_wrong_answer_gives_no_session_and_no_loop(visitor, provider, fault, value, status):
    setattr(provider, fault, value)
    page = visitor.sign_in("/orders")
    assert (page.status, link_in(page)) == (status, "/orders")
    assert visitor.who() == "missing_credentials"


@pytest.mark.parametrize(
    ("size", "cookies", "expected"), [(16700, 6, "alice"), (17100, 0, "missing_credentials")]
)
def test_a_session_may_fill_six_cookies(doorward, provider, size, cookies, expected):
    provider.userinfo |= {"groups": ["ops"], "pad": "x" * size}
    visitor = Visitor(doorward, "informed")
    visitor.sign_in()
    assert (sum("login" not in name for name in visitor.cookies), visitor.who()) == (cookies, expected)


def test_a_smaller_session_leaves_no_old_parts(visitor, provider):
    provider.claims = {"pad": "x" * 8000}
    first, second = visitor.begin(), visitor.begin()
    visitor.finish(first)
    provider.claims = {"sub": "bob"}
    visitor.finish(second)
    assert (len(visitor.cookies), visitor.who()) == (1, "bob")


def test_a_cookie_counts_only_unchanged_and_where_it_was_made(doorward, visitor):
    visitor.begin()
    [login] = visitor.cookies.values()
    visitor.cookies.clear()
    visitor.sign_in()
    [(name, value)] = visitor.cookies.items()
    assert visitor.who() == "alice"
    assert b"alice" not in base64.urlsafe_b64decode(value + "==")
    changed = value[:40] + ("A" if value[40] != "A" else "B") + value[41:]
    for wrong in [changed, value[:-4], "junk", login]:
        assert Visitor(doorward, cookies={name: wrong}).who() == INVALID
    assert Visitor(doorward, "second", visitor.cookies).who() == INVALID
    assert outcome(visitor.get(context={"doorward.host": "twin"})) == INVALID
    assert Visitor(doorward, cookies={name: changed}).sign_in().status == 302


def test_removing_a_cookie_secret_ends_its_sessions(lab, provider):
    doorward = lab.doorward(policy({"web": oidc(provider)}), files=FILES)
    visitor = Visitor(doorward)
    visitor.sign_in()
    assert visitor.who() == "alice"
    replace_file(doorward, "cookie", "x" * 32)
    assert visitor.who() == INVALID


def test_requests_that_arrive_together_or_late_share_one_refresh(doorward, lapsed, provider):
    tabs = [Visitor(doorward, cookies=lapsed.cookies) for _ in range(16)]
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(Visitor.who, tabs)) == {"alice"}
    assert [form["grant_type"] for form in provider.forms("/token")] == ["refresh_token"]
    assert all(tab.cookies != lapsed.cookies and tab.who() == "alice" for tab in tabs)


def test_replicas_share_a_refresh_through_the_store_and_go_on_without_it(lab, provider):
    redis = start_redis(lab)
    settings = policy({"web": oidc(provider, refresh_store=redis.url)})
    replicas = [lab.doorward(settings, files=FILES) for _ in range(2)]
    provider.members, visitors = {"expires_in": 1}, [Visitor(replicas[0]) for _ in range(2)]
    for visitor in visitors:
        visitor.sign_in()
    provider.reset()
    wait_past_a_second()

    def on_both_replicas(visitor):
        with ThreadPoolExecutor(8) as pool:
            return set(pool.map(lambda each: Visitor(each, cookies=visitor.cookies).who(), replicas * 4))

    provider.failure = Reply(status=503)
    assert on_both_replicas(visitors[0]) == {UNAVAILABLE}
    provider.reset()
    assert (on_both_replicas(visitors[0]), len(provider.forms("/token"))) == ({"alice"}, 1)
    redis.kill()
    assert (on_both_replicas(visitors[1]), len(provider.forms("/token"))) == ({"alice"}, 3)
    assert redis.password not in str(replicas[0].wait_for_log("refresh_store_failed"))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("replica", "read only replica"), ("silence", "no answer"), ("password", "WRONGPASS")],
)
def test_the_refresh_store_is_used_again_after_a_fault(lab, provider, fault, cause):
    old, new = start_redis(lab), start_redis(lab)
    name = lab.own(Relay(old.address))
    web = oidc(provider, refresh_store=old.url.replace(old.address, name.address))
    doorward = lab.doorward(policy({"web": web}), files=FILES)
    provider.members, visitor = {"expires_in": 1}, Visitor(doorward)
    visitor.sign_in()

    def refresh():
        wait_past_a_second()
        assert visitor.who() == "alice"
        return new.command("KEYS", "doorward:renewal:*")

    if fault == "password":
        old.command("CONFIG", "SET", "requirepass", "another")
    else:
        refresh()
        if fault == "replica":
            old.become_replica_of(new)
        else:
            name.fall_silent()
    refresh()
    refresh()
    name.target = new.address
    name.recover()
    wait_until(refresh, "a renewal in the store", timeout=30)
    doorward.wait_for_log("refresh_store_recovered")
    [failure] = doorward.logs("refresh_store_failed")
    assert cause in failure["error"]


def test_a_renewed_session_reaches_the_browser_with_a_denial_too(lapsed):
    before = lapsed.cookies
    assert lapsed.get("/never").status == 403
    assert lapsed.cookies != before


@pytest.mark.parametrize(
    ("fault", "value"),
    [("failure", Reply({"error": "invalid_grant"}, status=400)), ("claims", {"sub": "bob"})],
)
def test_a_refused_refresh_ends_the_session(lapsed, provider, fault, value):
    setattr(provider, fault, value)
    assert lapsed.who() == INVALID
    assert lapsed.get("/", PAGE).headers["location"].startswith(provider.url)


def test_an_outage_at_the_provider_gives_503_and_keeps_the_session(lapsed, provider):
    provider.failure = Reply(status=503)
    assert lapsed.who() == UNAVAILABLE
    provider.failure = None
    assert lapsed.who() == "alice"


@pytest.mark.parametrize(
    ("name", "members"), [("brief", {}), ("web", {"expires_in": 1, "refresh_token": None})]
)
def test_a_session_ends_at_its_age_or_with_tokens_that_cannot_be_renewed(doorward, provider, name, members):
    provider.members, visitor = members, Visitor(doorward, name)
    visitor.sign_in()
    visitor.who()
    wait_past_a_second()
    assert visitor.who() == INVALID


def test_a_claim_that_userinfo_drops_goes_at_the_next_refresh(doorward, provider):
    provider.userinfo, provider.members = {"sub": "alice", "groups": ["ops"]}, {"expires_in": 1}
    visitor = Visitor(doorward, "informed")
    visitor.sign_in()
    assert visitor.who() == "alice"
    provider.userinfo, provider.members = {"sub": "alice"}, {"id_token": None}
    wait_past_a_second()
    assert visitor.who() == "policy_denied"


def test_userinfo_about_another_user_is_refused(doorward, provider):
    provider.userinfo = {"sub": "bob", "groups": ["ops"]}
    assert Visitor(doorward, "informed").sign_in().status == 403


def test_a_refresh_does_not_slip_past_a_revocation(doorward, visitor, provider):
    provider.claims, provider.members = {"sub": "trent", "iat": 1000}, {"expires_in": 1}
    visitor.sign_in()
    provider.claims, provider.members = {"sub": "trent"}, {}
    wait_past_a_second()
    assert visitor.who() == "trent"
    replace_file(doorward, "revoked", "sub trent before 2020-01-01\nsub mallory")
    assert visitor.who() == INVALID
    visitor.sign_in()
    assert visitor.who() == "trent"

    provider.claims, banned = {"sub": "mallory"}, Visitor(doorward)
    banned.sign_in()
    page = banned.get("/", PAGE)
    assert (page.status, link_in(page)) == (401, "/oauth2/sign_out"), "a redirect would go round for ever"


@pytest.mark.parametrize("name", ["web", "informed"])
def test_a_session_revoked_by_its_jti_stays_revoked_after_a_refresh(doorward, provider, name):
    provider.claims, provider.members = {"jti": "first"}, {"expires_in": 1}
    provider.userinfo |= {"groups": ["ops"], "jti": "of-userinfo"}
    visitor = Visitor(doorward, name)
    visitor.sign_in()
    assert visitor.who() == "alice"
    replace_file(doorward, "revoked", "jti first")
    provider.claims, provider.members = {"jti": "second"}, {}
    wait_past_a_second()
    refreshed = visitor.who()
    replace_file(doorward, "revoked", "")
    assert [refreshed, visitor.who()] == [INVALID, "alice"]


def test_signing_out_revokes_the_refresh_token(visitor, provider):
    provider.members = {"refresh_token": "to-be-revoked"}
    visitor.sign_in()
    assert "signed out" in visitor.get("/oauth2/sign_out").text
    assert visitor.cookies == {}
    assert [form["token"] for form in provider.forms("/revocation")] == ["to-be-revoked"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cookie_secret_files": []}, "is empty"),
        ({"cookie_secret_files": ["short"]}, "shorter than 32"),
        ({"cookie_name": "a b"}, "cannot name the cookie"),
        ({"callback_path": "callback"}, "not a plain path"),
        ({"callback_path": "/oauth2/sign_out"}, "are the same"),
        ({"after_sign_out_url": "/bye"}, "not an HTTP URL"),
        ({"parameters": {"state": "x"}}, "part of the sign-in"),
        ({"refresh_store": "sqlite:x"}, "not a Redis URL"),
        ({"max_session_age": "91d"}, "max_session_age"),
        ({"cookie_domain": "com"}, "not a domain that can share"),
        ({"cookie_domain": "*.example.com"}, "not a domain that can share"),
        ({"cookie_domain": "example.com; Path=/x"}, "not a domain that can share"),
        ({"cookie_domain": "example.com", "redirect_url": "https://badexample.com/cb"}, "not under"),
        ({"redirect_url": "https://auth.example.com/cb"}, "serves auth.example.com"),
        ({"redirect_url": "http://web/cb"}, "only on loopback"),
        ({"redirect_url": "https://web/cb?a=b"}, "has a query"),
        ({"redirect_url": "https://web/cb", "callback_path": "/other"}, "not `callback_path`"),
        ({"sign_out_url": "off"}, "not an HTTP URL"),
        ({"access_token_claims": ["sub"]}, "from the ID token alone"),
        ({"outlive_tokens": True, "forward_token": "id"}, "has expired"),
        ({"backchannel_logout_path": "/logout"}, "cannot be ended"),
        ({"session_store": "sqlite:x"}, "not a Redis URL"),
        ({"client_key_file": "cookie"}, "both `client_secret_file` and `client_key_file`"),
        ({"client_key_id": "one"}, "go with a key"),
    ],
)
def test_wrong_settings_do_not_load(lab, provider, settings, cause):
    assert cause in mistakes(lab, policy({"web": oidc(provider, **settings)}), FILES | {"short": "x" * 31})


def test_two_sign_ins_on_one_host_need_paths_of_their_own(lab, provider):
    both = host("web", routes=[{"path": "/admin", "authenticate": ["admins"]}])

    def report(**paths):
        return mistakes(lab, policy({"web": oidc(provider), "admins": oidc(provider, **paths)}, both), FILES)

    assert "two authenticators serve /oauth2/callback" in report()
    assert report(callback_path="/admin/callback", sign_out_path="/admin/sign_out") == ""
