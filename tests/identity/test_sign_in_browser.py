"""Chromium signs in at a real OpenID provider, through a real Envoy that ends TLS."""

import json
import time

import pytest

from support import envoy_config
from support.backend import Reply
from support.http_client import Headers
from support.identities import host, policy, whole_log
from support.ports import free_address, split
from support.redis_server import start_redis
from support.wait import wait_until

COOKIE = "__Host-doorward_web"
GROUPS = [f"a-group-with-a-long-name-{n:04}" for n in range(250)]
FETCH = """([urls, options]) => Promise.all(urls.map(async url => (await fetch(url, options)).status))"""


def page_of(call):
    html = f'<!doctype html><link rel=icon href="data:,"><pre id=seen>{json.dumps(call.headers)}</pre>'
    return Reply(html, headers={"content-type": "text/html", "cache-control": "no-store"})


def seen(page) -> Headers:
    """The headers with which the current page reached the upstream."""
    return Headers(json.loads(page.inner_text("#seen")))


class Site:
    """Envoy takes turns among the replicas."""

    def __init__(self, lab, replicas: int, token_ttl: int, **settings):
        self.lab, self.settings, address = lab, settings, free_address()
        self.token_ttl = token_ttl
        self.url = f"https://shop.example.com:{split(address)[1]}"
        self.provider = lab.openid_provider(
            redirect_uris=[f"{self.url}/oauth2/callback"],
            post_logout_redirect_uris=[f"{self.url}/bye"],
            users={"carol": {"groups": GROUPS}},
            token_ttl=token_ttl,
        )
        lab.upstream.reply = page_of
        self.replicas = [self.replica(["old"]) for _ in range(replicas)]
        tls = {"transport_socket": envoy_config.downstream_tls(lab.authority())}
        lab.envoy(*self.replicas, address=address, filter_chain=tls)

    def replica(self, cookie_secrets: list[str], **options):
        oidc = {
            "issuer": self.provider.url,
            "client_id": self.provider.client_id,
            "client_secret_file": "client",
            "cookie_secret_files": cookie_secrets,
            "after_sign_out_url": f"{self.url}/bye",
        }
        headers = {"x-auth-email": "claims.email", "x-auth-group-count": "size(claims.groups)"}
        hosts = [
            host("web", domains=["shop.example.com"], public=["/bye"], headers=headers),
            host("blog.example.com", "anonymous"),
        ]
        files = {"old": "o" * 32, "new": "n" * 32, "client": self.provider.client_secret}
        return self.lab.doorward(
            policy({"web": {"oidc": oidc | self.settings}}, *hosts), files=files, **options
        )

    def sign_in(self, page, user="alice", path="/") -> Headers:
        page.goto(self.url + path)
        self.provider.sign_in(page, user)
        return seen(page)

    def fetch_after_expiry(self, page, count: int) -> None:
        """By `fetch`, which no redirect to the provider could rescue."""
        refreshes, expiry = self.provider.grants("refresh_token"), time.time() + self.token_ttl
        wait_until(lambda: time.time() > expiry)
        assert page.evaluate(FETCH, [[f"/part/{n}" for n in range(count)], {}]) == [200] * count
        wait_until(lambda: self.provider.grants("refresh_token") > refreshes)
        # Responses may set their cookies out of order. One more request leaves the newest.
        assert page.evaluate(FETCH, [["/last"], {}]) == [200]

    def cookies(self, page) -> dict:
        return {cookie["name"]: cookie for cookie in page.context.cookies(self.url)}


@pytest.fixture(scope="module")
def site(module_lab):
    return Site(module_lab, 2, token_ttl=3600, userinfo=True)


def test_a_user_signs_in_lands_on_the_page_asked_for_and_signs_out(site, page):
    path = "/orders/7?tab=a%20b&next=https://other.example.com/"
    headers = site.sign_in(page, path=path)
    assert page.url == site.url + path
    assert (headers["x-auth-user"], headers["x-auth-email"]) == ("alice", "alice@example.com")
    assert "cookie" not in headers
    [(name, cookie)] = site.cookies(page).items()
    assert (name, cookie["httpOnly"], cookie["secure"], cookie["sameSite"]) == (COOKIE, True, True, "Lax")
    assert page.evaluate(FETCH, [["/a", "/b", "/c", "/d"], {}]) == [200] * 4
    for replica in site.replicas:
        replica.wait_for_log("decision", outcome="allow", subject="alice")
        log = whole_log(replica)
        assert cookie["value"][:32] not in log and "code=" not in log

    page.goto(f"{site.url}/oauth2/sign_out")
    site.provider.confirm_sign_out(page)
    page.wait_for_url(f"{site.url}/bye")
    assert [cookie for cookie in page.context.cookies() if "doorward" in cookie["name"]] == []
    assert page.evaluate(FETCH, [["/api"], {}]) == [401]
    assert site.sign_in(page, "bob")["x-auth-user"] == "bob"


def test_a_large_session_is_split_over_cookies_and_cleared_whole(site, page):
    headers = site.sign_in(page, "carol")
    assert headers["x-auth-group-count"] == str(len(GROUPS)) and "cookie" not in headers
    assert sorted(site.cookies(page)) == [COOKIE, f"{COOKIE}~1", f"{COOKIE}~2"]
    page.goto(f"{site.url}/oauth2/sign_out")
    assert site.cookies(page) == {}


def test_two_tabs_can_sign_in_at_once(site, page):
    tabs = {"/one": page, "/two": page.context.new_page()}
    for path, tab in tabs.items():
        tab.goto(site.url + path)
    for path, tab in tabs.items():
        site.provider.sign_in(tab)
        assert (seen(tab)["x-auth-user"], tab.url) == ("alice", site.url + path)


def test_a_sibling_site_cannot_write_with_the_session_or_end_it(site, page):
    site.sign_in(page)
    assert page.evaluate(FETCH, [["/own-write"], {"method": "POST"}]) == [200]
    # To SameSite this is the same site, so the browser does send the cookie.
    for method, path in [("post", "/foreign-write"), ("get", "/oauth2/sign_out")]:
        page.goto(site.url.replace("shop", "blog"))
        page.set_content(f'<form method={method} action="{site.url}{path}"><button>Go</button></form>')
        with page.expect_navigation() as navigation:
            page.click("button")
        assert navigation.value.status == 403
    assert "/foreign-write" not in [call.path for call in site.lab.upstream.calls]
    page.goto(site.url)
    assert seen(page)["x-auth-user"] == "alice"


def test_a_session_survives_refreshes_a_new_replica_and_a_new_cookie_key(lab, page):
    site = Site(lab, 1, token_ttl=2)
    site.sign_in(page)

    # This provider ends the whole grant if a refresh token is used twice.
    site.fetch_after_expiry(page, 12)
    replica = site.replicas[0]
    for cookie_secrets in [["new", "old"], ["new"]]:
        replica.close()
        replica = site.replica(cookie_secrets, grpc=replica.grpc)
        wait_until(lambda: page.evaluate(FETCH, [["/bye"], {}]) == [200], "Envoy to reach the new replica")
        site.fetch_after_expiry(page, 1)
    assert site.provider.grants("authorization_code") == 1

    cookie = {"cookie": f"{COOKIE}={site.cookies(page)[COOKIE]['value']}"}
    page.goto(f"{site.url}/oauth2/sign_out")
    replica.wait_until(lambda: replica.check(headers=cookie).status == 401, "the end of a copied cookie")


def test_with_a_store_a_pages_requests_may_reach_different_replicas(lab, page):
    site = Site(lab, 2, token_ttl=2, refresh_store=start_redis(lab).url)
    site.sign_in(page)
    site.fetch_after_expiry(page, 12)
    site.fetch_after_expiry(page, 12)
    for replica in site.replicas:
        replica.wait_until(lambda replica=replica: '"/part/' in replica.stdout, "a part of the page")


def test_a_strict_cookie_is_sent_on_the_page_after_the_provider(lab, page):
    site = Site(lab, 1, token_ttl=3600, cookie_same_site="strict")
    assert site.sign_in(page, path="/orders?a=1&b=2")["x-auth-user"] == "alice"
    assert (page.url, site.cookies(page)[COOKIE]["sameSite"]) == (f"{site.url}/orders?a=1&b=2", "Strict")
    assert site.provider.grants("authorization_code") == 1
