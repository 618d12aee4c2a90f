"""The `remote` authenticator in front of a real oauth2-proxy, which keeps the sessions."""

import secrets
from urllib.parse import parse_qsl, urlsplit

import pytest

from support.gateways import GATEWAYS, Replica, start_gateway
from support.http_client import request
from support.identities import host, outcome, policy, whole_log
from support.ports import free_address
from support.programs import program
from support.sign_in import PAGE, Visitor
from support.upstream import echoed
from support.wait import wait_until

COOKIE = "_oauth2_proxy"
# Random, so that compression cannot fit them into one cookie.
MANY_GROUPS = ["finance", *(secrets.token_hex(16) for _ in range(40))]


def start_proxy(lab, provider, *more: str) -> str:
    address = free_address()
    provider.discovery["id_token_signing_alg_values_supported"] = ["ES256"]
    flags = {
        "http-address": address,
        "provider": "oidc",
        "oidc-issuer-url": provider.url,
        "client-id": provider.audience,
        "client-secret": "unchecked",
        "redirect-url": f"http://{address}/oauth2/callback",
        "cookie-secret": secrets.token_hex(16),
        "cookie-secure": "false",
        "email-domain": "*",
        "set-xauthrequest": "true",
    }
    lab.process(program("oauth2-proxy"), *(f"--{k}={v}" for k, v in flags.items()), *more, listens=address)
    return address


def sign_in(proxy, provider, user="alice", groups=()) -> dict:
    """The cookies that a browser has afterwards."""

    def cookies_of(response):
        pairs = (line.partition(";")[0].partition("=") for line in response.headers.all("set-cookie"))
        return {name: value for name, _, value in pairs if value}

    provider.claims = {"sub": user, "email": f"{user}@example.com", "groups": list(groups)}
    start = request(proxy, "GET", "/oauth2/start")
    state = dict(parse_qsl(urlsplit(start.headers["location"]).query))["state"]
    path = f"/oauth2/callback?code=any&state={state}"
    callback = request(proxy, "GET", path, headers=header(cookies_of(start)))
    assert callback.status == 302
    return cookies_of(callback)


def header(cookies: dict) -> dict:
    return {"cookie": "; ".join(f"{name}={value}" for name, value in cookies.items())}


def by_userinfo(proxy, **settings):
    claims = {"email": "response.body.email", "groups": "response.body.groups"}
    reading = {"url": f"http://{proxy}/oauth2/userinfo", "subject": "response.body.user", "claims": claims}
    return {"remote": reading | {"from": {"cookie": COOKIE}, "timeout": "30s"} | settings}


@pytest.fixture(scope="module")
def proxy(module_lab, shared_provider):
    return start_proxy(module_lab, shared_provider)


@pytest.fixture(scope="module")
def inbox():
    return free_address()


@pytest.fixture(scope="module")
def replica(module_lab, proxy):
    by_headers = by_userinfo(
        proxy, url=f"http://{proxy}/oauth2/auth", subject='response.headers["x-auth-request-user"]', claims={}
    )
    login = {"url": f"http://{proxy}/oauth2/start", "return_parameter": "rd"}
    web = host("web", login=login, routes=[{"path": "/books", "require": '"finance" in claims.groups'}])
    return Replica(module_lab, policy({"web": by_userinfo(proxy), "auth": by_headers}, web))


@pytest.mark.parametrize("name", [*GATEWAYS, "envoy-module"])
def test_a_split_session_names_its_user_and_never_reaches_the_upstream(
    module_lab, replica, proxy, provider, name
):
    gateway, cookies = start_gateway(module_lab, name, replica), sign_in(proxy, provider, groups=MANY_GROUPS)
    assert list(cookies) == [f"{COOKIE}_0", f"{COOKIE}_1"]

    seen = echoed(gateway.request(path="/books", host="web", headers=header(cookies | {"theme": "dark"})))
    assert (seen.headers["x-auth-user"], seen.headers["cookie"]) == ("alice", "theme=dark")
    cookies.popitem()
    assert gateway.request(host="web", headers=header(cookies)).status == 401


def test_its_user_reaches_rules_and_the_log(replica, proxy, provider):
    doorward, cookies = replica.server, sign_in(proxy, provider, "bob")
    assert list(cookies) == [COOKIE]

    assert [Visitor(doorward, name, cookies).who() for name in ("web", "auth")] == ["bob", "bob"]
    assert outcome(Visitor(doorward, "web", cookies).get("/books")) == "policy_denied"
    assert doorward.wait_for_log("decision", code="policy_denied")["subject"] == "bob"
    assert cookies[COOKIE] not in whole_log(doorward)


def test_a_browser_with_no_good_session_is_sent_to_sign_in(replica, proxy):
    for cookies in ({}, {COOKIE: "stale"}):
        answer = Visitor(replica.server, "web", cookies).get("/a", PAGE)
        assert answer.headers["location"] == f"http://{proxy}/oauth2/start?rd=https%3A%2F%2Fweb%2Fa"


def test_its_users_ask_for_approvals_and_give_them(lab, proxy, provider, inbox):
    gate = {"mode": "retry", "approvers": '"finance" in claims.groups'}
    approvals = {"authenticate": "web", "store": f"sqlite:{lab.folder}/approvals.db"}
    web = host("web", routes=[{"path": "/pay", "approve": gate}])
    doorward = lab.doorward(
        policy({"web": by_userinfo(proxy)}, web, approvals=approvals, listen={"approvals": inbox})
    )
    bob = Visitor(doorward, "web", sign_in(proxy, provider, "bob"))
    fiona = header(sign_in(proxy, provider, "fiona", ["finance"]))

    asked = wait_until(lambda: bob.get("/pay").json().get("approval_id"))
    record = request(
        inbox, "POST", f"/v1/approvals/{asked}/decision", headers=fiona, body={"decision": "approve"}
    ).json()
    assert (record["requested_by"], record["decided_by"]) == ("bob", "fiona")
    assert outcome(bob.get("/pay")) == "bob"


def test_a_session_that_it_refreshes_reaches_the_browser(lab, provider):
    proxy = start_proxy(lab, provider, "--cookie-refresh=1s")
    doorward = lab.doorward(policy({"web": by_userinfo(proxy, cache_ttl="0s")}))
    first = sign_in(proxy, provider, groups=MANY_GROUPS)
    visitor = Visitor(doorward, "web", first)

    wait_until(lambda: visitor.who() == "alice" and visitor.cookies != first)
    assert "refresh_token" in [form["grant_type"] for form in provider.forms("/token")]
    assert visitor.who() == "alice"
