"""ingress-nginx's `auth-url`, on a real nginx."""

import contextlib
import http.client
import json

import pytest

from support.backend import Reply
from support.check import HOST
from support.http_client import request
from support.ingress_nginx import ANNOTATIONS, start_ingress
from support.ports import free_address
from support.serving import policy
from support.upstream import echoed
from support.wait import PATIENCE

OPEN = "open.example.com"
FORGED = {"x-forwarded-method": "GET", "x-forwarded-host": HOST, "x-forwarded-uri": "/public/a"}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


def serve(lab, issuer, **listener):
    """Doorward, and the address of its forward-auth listener."""
    address = free_address()
    host = {
        "headers": {"x-auth-user": "claims.sub"},
        "public": ["/public/*"],
        "allow_preflight": True,
        "login": {"url": "https://login.example.com/start"},
        "routes": [
            {"path": "/admin/*", "require": '"admins" in claims.groups'},
            {"path": "/orders", "methods": ["POST"], "scopes": ["write"]},
            {"path": "/gated", "approve": {"approvers": "true", "mode": "retry"}},
            {"path": "/down", "check": ["down"]},
            {"path": "/where", "headers": {"x-auth-groups": "request.source_ip + ' ' + request.scheme"}},
        ],
    }
    settings = policy(
        issuer,
        host,
        listen={"forward_auth": {"address": address} | listener},
        trusted_proxies=["127.0.0.1"],
        approvals={"store": f"sqlite:{lab.folder}/approvals.db", "authenticate": ["corp"]},
        backends={"down": {"url": lab.backend(Reply(status=500)).url}},
    )
    settings["hosts"].append({"name": "open", "domains": [OPEN], "authenticate": ["anonymous"]})
    return lab.doorward(settings), address


@pytest.fixture(scope="module")
def listener(module_lab, issuer):
    return serve(module_lab, issuer, proxy="ingress_nginx")[1]


@pytest.fixture(scope="module")
def ingress(module_lab, listener):
    return start_ingress(module_lab, listener)


def test_without_the_setting_every_check_is_refused_and_the_log_names_it(lab, issuer):
    doorward, address = serve(lab, issuer)
    ingress = start_ingress(lab, address)
    assert ingress.request("GET", "/admin/x", headers=FORGED).status != 200
    assert ingress.request("GET", "/", token=issuer.token()).status != 200
    assert lab.upstream.calls == []
    for nth in (1, 2):
        assert "listen.forward_auth.proxy: ingress_nginx" in doorward.wait_for_log("decision", nth=nth)["why"]


def test_a_load_balancers_original_path_needs_no_setting(lab, issuer):
    _, address = serve(lab, issuer)
    assert request(address, headers=FORGED | {"x-original-url": "/before/rewriting"}).status == 200


def test_the_service_gets_the_identity_and_not_the_token(ingress, issuer):
    headers = {
        "x-auth-user": "root",
        "x-auth-groups": "admins",
        "x-auth-request-redirect": "/",
        "cookie": "a=b",
    }
    options = {"host": "Shop.example.com:8443", "token": issuer.token(), "headers": headers, "body": "hello"}
    seen = echoed(ingress.request("PUT", "/a%20b?c=d", **options))
    assert (seen.path, seen.body) == ("/a%20b?c=d", b"hello")
    assert (seen.headers["x-auth-user"], seen.headers["cookie"]) == ("alice", "a=b")
    assert not {"authorization", "x-auth-groups", "x-auth-request-redirect"} & dict(seen.headers).keys()


PREFLIGHT = {"origin": "https://app.example.com", "access-control-request-method": "POST"}
ORIGINAL = {"x-original-url": f"http://{HOST}/public/a", "x-original-method": "GET"}
# The request, its headers, the token's claims (None for no token), and the status that the client gets.
DECISIONS = {
    "a public path": ("GET /public/a", {}, None, 200),
    "a preflight": ("OPTIONS /orders", PREFLIGHT, None, 200),
    "a rule that holds": ("GET /admin/x", {}, {"groups": ["admins"]}, 200),
    "a rule that fails": ("GET /admin/x", {}, {"groups": []}, 403),
    "a browser": ("GET /", {"accept": "text/html"}, None, 401),
    "a forged path": ("GET /admin/x", FORGED, None, 401),
    "a forged host": ("GET /admin/x", FORGED | {"x-forwarded-host": OPEN}, None, 401),
    "a forged method": ("POST /orders", FORGED | ORIGINAL, {}, 403),
    "a forged URL": ("GET /admin/x", ORIGINAL, None, 401),
    "a header that is not replaced": ("GET /", {"x-auth-role": "admin"}, {}, 403),
    "dot segments": ("GET /public/../admin/x", {}, None, 403),
    "a backend that fails": ("GET /down", {}, {}, 500),
    "another host than the request line's": (f"GET http://{HOST}/admin/x", {"host": OPEN}, None, 403),
    "a host that ends the URL early": ("GET /admin/x", {"host": f"{HOST}:80?"}, None, 403),
}


@pytest.mark.parametrize("case", DECISIONS)
def test_the_request_that_nginx_routes_is_the_one_that_is_judged(ingress, issuer, case):
    line, headers, claims, status = DECISIONS[case]
    token = None if claims is None else issuer.token(**claims)
    response = ingress.request(*line.split(), headers=headers, token=token)
    assert (response.status, "x-echo" in response.headers) == (status, status == 200)


def test_the_challenge_reaches_the_client(ingress):
    assert ingress.request().headers["www-authenticate"].startswith("Bearer ")


def test_a_client_cannot_choose_its_address_or_scheme(ingress, issuer):
    headers = {"x-forwarded-for": "203.0.113.9", "x-forwarded-proto": "https", "host": HOST}
    client = http.client.HTTPConnection(ingress.address, timeout=PATIENCE, source_address=("127.0.0.7", 0))
    with contextlib.closing(client):
        client.request("GET", "/where", headers=headers | {"authorization": f"Bearer {issuer.token()}"})
        assert ["x-auth-groups", "127.0.0.7 http"] in json.load(client.getresponse())["headers"]


def test_nobody_is_asked_to_approve_a_request_whose_body_is_hidden(lab, issuer):
    doorward, address = serve(lab, issuer, proxy="ingress_nginx")
    start_ingress(lab, address).request("DELETE", "/gated", token=issuer.token(), body=b"{}")
    assert "could not see this request's body" in doorward.wait_for_log("decision")["why"]


def test_an_auth_url_without_the_routed_host_is_refused(lab, issuer):
    doorward, address = serve(lab, issuer, proxy="ingress_nginx")
    ingress = start_ingress(lab, address, ANNOTATIONS["auth-url"].partition("?")[0])
    assert ingress.request("GET", "/public/a").status == 403
    assert "?host=$host" in doorward.wait_for_log("decision")["why"]


def test_with_the_setting_no_other_proxys_headers_are_read(listener):
    response = request(listener, "GET", f"/?host={HOST}", headers=FORGED)
    assert (response.status, response.error) == (403, "bad_request")


def test_the_setting_is_for_forward_auth_alone(lab):
    listen = {"http": {"address": "127.0.0.1:9193", "proxy": "ingress_nginx"}}
    lab.write("doorward.yaml", {"version": 1} | policy(listen=listen))
    assert "is for the `forward_auth` listener" in lab.cli("validate").stderr
