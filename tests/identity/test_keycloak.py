"""policies/keycloak, with only its addresses changed, behind a real Envoy and against a real Keycloak."""

import base64
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from support import envoy_config
from support.backend import Reply
from support.dpop import Holder
from support.http_client import Headers
from support.identities import outcome, policy
from support.issuer import Key
from support.keycloak import Keycloak, client, secret_of
from support.mcp_gateway import call, mcp_envoy
from support.ports import free_address, split
from support.programs import ROOT
from support.redis_server import start_redis
from support.upstream import echoed
from support.wait import wait_until

# The first test also waits for Keycloak to start.
pytestmark = pytest.mark.timeout(600)

POLICY = ROOT / "policies/keycloak"
TOKEN_SECONDS = 4
FETCH = "urls => Promise.all(urls.map(async url => (await fetch(url)).status))"
CLIENT_KEY = Key("RS256")


@pytest.fixture(scope="module")
def keycloak(module_lab):
    keycloak = module_lab.own(Keycloak(module_lab.folder, ["auth.example.com"]))
    keycloak.wait_until_ready()
    return keycloak


def page_of(call):
    html = f'<!doctype html><link rel=icon href="data:,"><pre id=seen>{json.dumps(call.headers)}</pre>'
    return Reply(html, headers={"content-type": "text/html", "cache-control": "no-store"})


def seen(page) -> Headers:
    """The headers with which the current page reached the upstream."""
    return Headers(json.loads(page.inner_text("#seen")))


class Site:
    """Envoy takes turns among two replicas. Browsers come by TLS; API clients and Keycloak by `plain`."""

    def __init__(self, lab, keycloak):
        self.lab, self.redis = lab, start_redis(lab)
        secure, plain = free_address(), free_address()
        self.auth, self.wiki, self.console = (
            f"https://{name}.example.com:{split(secure)[1]}" for name in ["auth", "wiki", "console"]
        )
        self.realm = keycloak.realm(
            {"alice": ["admin"], "bob": [], "carol": []},
            self.clients(f"http://auth.example.com:{split(plain)[1]}/oauth2/backchannel_logout"),
            eventsEnabled=True,
            enabledEventTypes=["CODE_TO_TOKEN", "REFRESH_TOKEN", "TOKEN_EXCHANGE"],
            # Stricter than the default: a refresh token that is used twice ends its session.
            revokeRefreshToken=True,
        )
        self.replicas = [self.replica() for _ in range(2)]
        self.pages = lab.backend(page_of)
        tls = {"transport_socket": envoy_config.downstream_tls(lab.authority())}
        lab.envoy(*self.replicas, address=secure, filter_chain=tls, upstream=self.pages.address)
        body = {"with_request_body": {"max_request_bytes": 65536, "pack_as_bytes": True}}
        self.plain = lab.envoy(*self.replicas, address=plain, ext_authz=body)

    def clients(self, logout_url: str) -> list[dict]:
        portal = {
            "post.logout.redirect.uris": f"{self.wiki}/goodbye",
            "backchannel.logout.url": logout_url,
            "backchannel.logout.session.required": "true",
            "access.token.lifespan": str(TOKEN_SECONDS),
        }
        exchange = {"standard.token.exchange.enabled": "true"}
        public_key = CLIENT_KEY.private.public_key().public_bytes(
            Encoding.DER, PublicFormat.SubjectPublicKeyInfo
        )
        with_key = exchange | {"jwt.credential.public.key": base64.b64encode(public_key).decode()}
        grants = {"directAccessGrantsEnabled": True, "serviceAccountsEnabled": True}
        return [
            client("portal", redirectUris=[f"{self.auth}/oauth2/callback"], attributes=portal),
            client("shop-web", audience="shop-api", **grants),
            client("blog", audience="keyed", **grants),
            client("shop-api", audience="billing", attributes=exchange),
            client("keyed", audience="billing", attributes=with_key, clientAuthenticatorType="client-jwt"),
            client("billing"),
        ]

    def replica(self, edit=lambda text: text, **options):
        moves = {
            "https://keycloak.example.com/realms/shop": self.realm.issuer,
            "https://auth.example.com": self.auth,
            "https://wiki.example.com": self.wiki,
            "redis://sessions:6379": self.redis.url,
            # Only the time to wait is added, for a Keycloak that has just started on a busy machine.
            "audience: billing": "audience: billing\n          timeout: 30s",
        }
        files = {
            name: edit(re.sub("|".join(moves), lambda old: moves[old[0]], (POLICY / name).read_text()))
            for name in ["policy.yaml", "sign-in.yaml", "exchange.yaml"]
        }
        secrets = {f"{name}.secret": secret_of(name) for name in ["portal", "shop-api"]} | {
            "cookie.secret": "c" * 32
        }
        for name, content in (files | secrets).items():
            self.lab.write(name, content)
        flags = ["--config", "sign-in.yaml", "--config", "exchange.yaml"]
        return self.lab.doorward(files["policy.yaml"], args=flags, **options)

    def sign_in(self, page, user: str, url: str) -> Headers:
        page.goto(url)
        self.realm.sign_in(page, user)
        return seen(page)

    def outlast_tokens(self) -> None:
        end = time.time() + TOKEN_SECONDS
        wait_until(lambda: time.time() > end)

    def get(self, path: str, **options):
        return self.plain.get(path, host="shop.example.com", **options)


@pytest.fixture(scope="module")
def site(module_lab, keycloak):
    return Site(module_lab, keycloak)


def test_a_service_account_passes_and_other_tokens_do_not(site):
    token = site.realm.tokens("shop-web")["access_token"]
    assert echoed(site.get("/catalog", token=token)).headers["x-auth-name"] == "service-account-shop-web"
    assert site.get("/admin", token=token).status == 403
    tokens = site.realm.tokens("shop-web", "alice")
    assert "admin" in echoed(site.get("/admin", token=tokens["access_token"])).headers["x-auth-roles"]
    others = [tokens["id_token"], tokens["refresh_token"], site.realm.tokens("blog")["access_token"]]
    assert [site.get("/catalog", token=other).status for other in others] == [401] * 3


def test_a_bound_token_passes_with_its_proof_and_a_replay_does_not(site):
    holder, url = Holder(), "https://shop.example.com/admin"
    asking = {"dpop": holder.proof(site.realm.token_url, method="POST")}
    token = site.realm.tokens("shop-web", "alice", asking)["access_token"]
    assert echoed(site.get("/admin", headers=holder.headers(url, token))).headers["x-auth-name"] == "alice"
    assert site.get("/admin", token=token).status == 401
    assert site.get("/admin", headers=Holder().headers(url, token)).status == 401
    # One replica: the shipped policy names no store for proofs.
    envoy, headers = site.lab.envoy(site.replicas[0]), holder.headers(url, token)
    assert [envoy.get("/admin", headers=headers).status for _ in range(2)] == [200, 401]

    introspection = {"url": f"{site.realm.token_url}/introspect", "audience": "shop-api", "dpop": "required"}
    introspection |= {"client_id": "shop-api", "client_secret_file": "secret", "timeout": "30s"}
    asks = site.lab.doorward(
        policy({"api": {"introspection": introspection}}), files={"secret": secret_of("shop-api")}
    )
    assert outcome(
        asks.check(host="api", headers=holder.headers("https://api/", token))
    ) == site.realm.user_id("alice")


def billing_claims(site, authorization: str) -> dict:
    keys = jwt.PyJWKSet.from_dict(
        site.realm.keycloak.http.get(f"{site.realm.issuer}/protocol/openid-connect/certs").json()
    )
    token = authorization.removeprefix("Bearer ")
    return jwt.decode(token, keys[jwt.get_unverified_header(token)["kid"]], ["RS256"], audience="billing")


def test_an_mcp_server_gets_an_exchanged_token_and_never_the_callers(site):
    envoy, token = mcp_envoy(site.lab, site.replicas[0]), site.realm.tokens("shop-web", "bob")["access_token"]
    before = site.realm.events("TOKEN_EXCHANGE")

    def call_tool(_):
        return echoed(
            envoy.post("/mcp", host="tools.example.com", token=token, body=call("list_invoices"))
        ).headers

    with ThreadPoolExecutor(5) as pool:
        calls = list(pool.map(call_tool, range(10)))
    [authorization] = {headers["authorization"] for headers in calls}
    claims = billing_claims(site, authorization)
    assert (claims["aud"], claims["azp"], claims["preferred_username"]) == ("billing", "shop-api", "bob")
    assert token not in str(calls)
    assert site.realm.events("TOKEN_EXCHANGE") == before + 1
    assert site.get("/catalog", headers={"authorization": authorization}).status == 401


def test_keycloak_takes_private_key_jwt(site):
    exchange = {
        "url": site.realm.token_url,
        "client_id": "keyed",
        "client_key_file": "key",
        "audience": "billing",
    }
    settings = policy({"api": {"jwt": {"issuer": site.realm.issuer, "audience": "keyed"}}})
    settings["hosts"][0]["token_exchange"] = exchange | {"timeout": "30s"}
    pem = CLIENT_KEY.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    answer = site.lab.doorward(settings, files={"key": pem}).check(
        host="api", token=site.realm.tokens("blog", "bob")["access_token"]
    )
    assert billing_claims(site, answer.headers["authorization"])["azp"] == "keyed"


def test_one_sign_in_serves_two_subdomains_and_back_leads_into_the_site(site, page):
    before, url = site.realm.events("CODE_TO_TOKEN"), f"{site.wiki}/pages/7?tab=a%20b"
    headers = site.sign_in(page, "alice", url)
    assert (page.url, headers["x-auth-name"], "cookie" in headers) == (url, "alice", False)
    [cookie] = page.context.cookies(site.console)
    assert (cookie["domain"], cookie["secure"], cookie["httpOnly"]) == (".example.com", True, True)
    assert len(cookie["value"]) < 400

    with page.expect_request(f"{site.auth}/oauth2/callback?*"):
        page.go_back()
    assert (seen(page)["x-auth-name"], page.url) == ("alice", url)
    page.goto(f"{site.console}/users")
    assert "admin" in seen(page)["x-auth-roles"].split(",")
    assert site.realm.events("CODE_TO_TOKEN") == before + 1


def test_a_user_without_the_role_is_offered_another_account(site, page):
    page.goto(site.console)
    site.realm.sign_in(page, "bob")
    assert page.inner_text("h1") == "Forbidden"
    page.click("a")
    page.wait_for_url(f"{site.wiki}/goodbye")
    assert site.sign_in(page, "alice", site.console)["x-auth-name"] == "alice"


def test_ten_tabs_that_wait_at_the_login_page_each_reach_their_own(site, page):
    urls = [f"{site.wiki}/tab/{number}" for number in range(9)] + [
        f"{site.console}/dashboard?panels={'x' * 2700}"
    ]
    tabs = [page, *(page.context.new_page() for _ in urls[1:])]
    for tab, url in zip(tabs, urls, strict=True):
        tab.goto(url)
    site.realm.sign_in(tabs[0], "alice")
    # Keycloak's page sees for itself that another tab has signed in, and goes on.
    for tab, url in zip(tabs, urls, strict=True):
        assert (seen(tab)["x-auth-name"], tab.url) == ("alice", url)


def test_a_session_survives_refreshes_a_key_rotation_and_a_change_of_replica(site, page):
    old_token = site.realm.tokens("shop-web")["access_token"]
    site.sign_in(page, "carol", site.wiki)

    def refresh():
        before = site.realm.events("REFRESH_TOKEN")
        site.outlast_tokens()
        # By `fetch`, which no redirect to Keycloak could rescue.
        assert page.evaluate(FETCH, [f"/part/{number}" for number in range(10)]) == [200] * 10
        assert site.realm.events("REFRESH_TOKEN") > before

    refresh()
    site.realm.rotate_keys()
    new_token = site.realm.tokens("shop-web")["access_token"]
    assert jwt.get_unverified_header(new_token)["kid"] != jwt.get_unverified_header(old_token)["kid"]
    with ThreadPoolExecutor(4) as pool:
        assert set(
            pool.map(lambda token: site.get("/catalog", token=token).status, [new_token, old_token] * 8)
        ) == {200}
    refresh()
    for replica in site.replicas:
        replica.close()
    site.replicas = [site.replica(grpc=replica.grpc) for replica in site.replicas]
    wait_until(lambda: page.evaluate(FETCH, ["/goodbye"] * 4) == [200] * 4, "Envoy to reach the new replicas")
    refresh()


def test_signing_out_ends_both_sessions_without_a_question(site, page):
    site.sign_in(page, "carol", site.wiki)
    [cookie] = page.context.cookies(site.wiki)
    sessions = f"/users/{site.realm.user_id('carol')}/sessions"
    before = len(site.realm.admin("GET", sessions))
    page.goto(f"{site.wiki}/oauth2/sign_out")
    assert (page.url, page.context.cookies(site.wiki)) == (f"{site.wiki}/goodbye", [])
    assert len(site.realm.admin("GET", sessions)) == before - 1
    copy = {"cookie": f"{cookie['name']}={cookie['value']}"}
    assert {each.check(host="wiki.example.com", headers=copy).status for each in site.replicas} == {401}
    assert site.sign_in(page, "bob", site.wiki)["x-auth-name"] == "bob"


def test_keycloaks_admin_api_signs_a_user_out_by_back_channel(site, page):
    # Tokens that outlast the test, so that no refresh can be what ends the session.
    [portal] = site.realm.admin("GET", "/clients?clientId=portal")
    lasting = portal | {"attributes": portal["attributes"] | {"access.token.lifespan": "3600"}}
    site.realm.admin("PUT", f"/clients/{portal['id']}", lasting)
    site.sign_in(page, "alice", site.wiki)
    assert page.evaluate(FETCH, ["/a", "/b", "/c", "/d"]) == [200] * 4
    user = site.realm.user_id("alice")
    site.realm.admin("POST", f"/users/{user}/logout")
    site.realm.admin("PUT", f"/clients/{portal['id']}", portal)
    wait_until(lambda: any(each.logs("backchannel_logout", subject=user) for each in site.replicas))
    wait_until(lambda: page.evaluate(FETCH, ["/a"]) == [401], "the logout of this session")
    assert page.evaluate(FETCH, ["/a", "/b", "/c", "/d"]) == [401] * 4
    assert site.sign_in(page, "bob", site.wiki)["x-auth-name"] == "bob"


def test_without_the_store_the_session_is_in_the_cookie(site, page):
    def use(edit):
        for replica in site.replicas:
            replica.close()
        site.replicas = [site.replica(edit, grpc=replica.grpc) for replica in site.replicas]
        wait_until(lambda: page.goto(f"{site.wiki}/goodbye").ok, "Envoy to reach the new replicas")

    use(lambda text: text.replace("session_store:", "refresh_store:"))
    try:
        assert "admin" in site.sign_in(page, "alice", site.console)["x-auth-roles"]
        site.outlast_tokens()
        assert page.evaluate(FETCH, [f"/part/{number}" for number in range(10)]) == [200] * 10
        page.goto(f"{site.console}/oauth2/sign_out")
        assert page.url == f"{site.wiki}/goodbye"
        assert [cookie for cookie in page.context.cookies() if "doorward" in cookie["name"]] == []
    finally:
        use(lambda text: text)
