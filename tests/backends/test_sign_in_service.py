"""A service that signs people in, behind the `status` protocol."""

from types import SimpleNamespace

import pytest

from support.backend import Reply
from support.backend_policy import policy
from support.identities import mistakes

PAGE = {"accept": "text/html"}


@pytest.fixture(scope="module")
def site(module_lab):
    service, issuer = module_lab.backend(), module_lab.issuer()
    backend = {
        "url": service.url,
        "protocol": "status",
        "send": {"query": True},
        "accept": {"client_headers": ["set-cookie", "retry-after"]},
        "deny_on": {404: 403, 429: 429},
    }
    login = {"url": "/sso/start", "return_parameter": "rd"}
    doorward = module_lab.doorward(policy({"sso": backend}, issuer=issuer, login=login))

    def check(status, path="/sso/docs/", **parts):
        service.reply = Reply(status=status, headers={"set-cookie": "csrf=1", "retry-after": "3"})
        return doorward.check(path, **parts)

    return SimpleNamespace(check=check, service=service, issuer=issuer)


@pytest.mark.parametrize(
    ("host", "path", "told"),
    [
        ("App.example:8443", "/sso/docs/?a=1", ("app.example:8443", "/sso/docs/?a=1")),
        ("app.example:443", "/sso//docs", ("app.example", "/sso/docs")),
        ("[::1]", "/sso/docs//", ("[::1]", "/sso/docs/")),
    ],
)
def test_it_is_told_the_port_and_the_final_slash(site, host, path, told):
    site.service.calls.clear()
    assert site.check(200, path, host=host).allowed
    headers = site.service.calls[0].headers
    assert (headers["x-forwarded-host"], headers["x-forwarded-uri"]) == told


def test_a_port_or_a_final_slash_does_not_get_round_a_denial(lab):
    def judge(call):
        told = call.headers["x-forwarded-host"], call.headers["x-forwarded-uri"]
        return Reply(status=403 if told[0] == "admin.example" or told[1] == "/sso/admin" else 200)

    doorward = lab.doorward(policy({"sso": {"url": lab.backend(judge).url, "protocol": "status"}}))
    assert doorward.check("/sso/docs/", host="app.example:8443").allowed
    assert doorward.check("/sso/docs", host="admin.example:1").status == 403
    assert doorward.check("/sso/admin/", host="app.example").status == 403


def test_its_401_sends_a_page_load_to_the_login(site):
    answer = site.check(401, headers=PAGE)
    assert (answer.status, answer.headers["location"]) == (302, "/sso/start?rd=%2Fsso%2Fdocs%2F")
    assert answer.headers["set-cookie"] == "csrf=1"


def test_no_redirect_is_sent_to_a_program_or_where_it_would_loop(site):
    assert site.check(401).status == 401
    assert site.check(403, headers=PAGE).status == 403
    assert site.check(401, "/sso/start", headers=PAGE).status == 401
    assert site.check(401, headers=PAGE, token=site.issuer.token()).status == 401


@pytest.mark.parametrize(
    ("theirs", "ours", "error"),
    [(404, 403, "policy_denied"), (429, 429, "policy_denied"), (410, 503, "backend_unavailable")],
)
def test_statuses_are_mapped_to_denials(site, theirs, ours, error):
    answer = site.check(theirs)
    assert (answer.status, answer.error) == (ours, error)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ("protocol: status, deny_on: {404: 403}", None),
        ("protocol: status, deny_on: {404: 200}", "does not map"),
        ("protocol: status, deny_on: {200: 403}", "does not map"),
        ("deny_on: {404: 403}", "is for the `status` protocol"),
    ],
)
def test_deny_on_is_checked(lab, settings, complaint):
    text = f"""
version: 1
backends: {{sso: {{url: "http://127.0.0.1:1", {settings}}}}}
hosts: [{{name: a, domains: [a], authenticate: [anonymous], check: [sso]}}]
"""
    found = mistakes(lab, text)
    assert complaint in found if complaint else found == ""


def test_a_login_with_a_full_url_on_this_host_does_not_loop(lab):
    backend = {"url": lab.backend(Reply(status=401)).url, "protocol": "status"}
    doorward = lab.doorward(policy({"sso": backend}, login={"url": "https://app.example/sso/start"}))
    assert doorward.check("/sso/docs", host="app.example", headers=PAGE).status == 302
    assert doorward.check("/sso/start", host="other.example", headers=PAGE).status == 302
    assert doorward.check("/sso/start", host="app.example", headers=PAGE).status == 401
