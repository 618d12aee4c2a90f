"""A path with `%2F` or `%5C` in a name passes when every route that a server could find for it allows it."""

import pytest

from support.backend_policy import PATIENT, traced
from support.check import HOST

ROUTES = [
    {"path": "/api/*", "require": '"staff" in claims.groups'},
    {"path": "/api/projects/{id}", "scopes": "read"},
    {"path": "/api/projects/{id}/hooks", "scopes": "admin"},
    {"path": "/api/projects/{id}/issues", "require": 'request.params.id == "open"'},
    {"path": "/api/projects/{id}/named", "headers": {"x-project": "request.params.id"}},
    {"path": "/api/projects/{id}/asks", "check": "hook"},
    {"path": "/api/projects/{id}/body", "body": {}},
    {"path": "/api/projects/{id}/token", "forward_credentials": True},
    {"path": "/api/projects/{id}/other", "authenticate": ["corp", "anonymous"]},
    {"path": "/api/projects/{id}/limited", "rate_limit": {"limit": 1, "per": "1h"}},
    {"path": "/api/projects/{id}/delete", "methods": "DELETE", "require": "false"},
    {"path": "/users/{name}", "require": r'request.params.name == "CORP\\kim"'},
]


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    host = {"authenticate": "corp", "public": "/public/*", "routes": ROUTES, "allow_encoded_slashes": True}
    hosts = {
        HOST: {"headers": {"x-auth-user": "claims.sub"}},
        "windows": {"allow_encoded_backslashes": True},
        "asks": {"check": "hook"},
        "limit-by-path": {"rate_limit": {"limit": 1, "per": "1h", "key": "request.path"}},
        "limit-by-caller": {"rate_limit": {"limit": 1, "per": "1h"}},
        "by-path": {"require": '!request.path.endsWith("/b")'},
    }
    return module_lab.doorward(
        {
            "authenticators": {"corp": issuer.authenticator()},
            "backends": {"hook": {"url": module_lab.backend().url, "timeout": PATIENT}},
            "hosts": [host | {"name": name, "domains": name} | own for name, own in hosts.items()],
        }
    )


@pytest.fixture(scope="module")
def token(issuer):
    return issuer.token(groups=["staff"], scope="read")


@pytest.mark.parametrize(
    ("name", "status"),
    [
        *[(name, 200) for name in ["a%2Fb", "a%2Fb%2Fc", "open%2Fissues", "%2F"]],
        *[(f"a%2F{rest}", 400) for rest in ["hooks", "issues", "named", "asks", "body", "token", "other"]],
        *[(name, 400) for name in ["a%2Fhooks%3Bx", "a%2F%2Fhooks", "%2Fhooks", "%3Bx%2Fhooks", "a%2F.."]],
    ],
)
def test_every_reading_must_pass_with_the_same_edits(doorward, token, name, status):
    assert doorward.check(f"/api/projects/{name}", token=token).status == status


def test_the_caller_must_satisfy_both_routes(doorward, issuer, token):
    path = "/api/projects/a%2Fb"
    outsider, line = traced(doorward, path, "decision", token=issuer.token(groups=[], scope="read"))

    assert doorward.check(path, token=token).headers["x-auth-user"] == "alice"
    assert doorward.check(path, token=issuer.token(groups=["staff"])).error == "insufficient_scope"
    assert outsider.status == 400
    assert "/api/*" in line["why"]


@pytest.mark.parametrize("host", ["asks", "by-path"])
def test_the_hosts_own_policy_must_pass_in_each_reading(doorward, token, host):
    assert doorward.check("/api/projects/a", host=host, token=token).status == 200
    assert doorward.check("/api/projects/a%2Fb", host=host, token=token).status == 400


def test_the_other_routes_limit_is_spent(doorward, token):
    paths = ["/api/projects/a%2Flimited", "/api/projects/a%2Flimited", "/api/projects/a/limited"]

    assert [doorward.check(path, token=token).status for path in paths] == [200, 429, 429]


@pytest.mark.parametrize("host", ["limit-by-path", "limit-by-caller"])
def test_the_hosts_limit_is_spent_once_for_each_key(doorward, token, host):
    paths = ["/api/projects/a%2Fb", "/api/projects/a/b"]

    assert [doorward.check(path, host=host, token=token).status for path in paths] == [200, 429]


def test_a_method_override_cannot_lead_to_an_unjudged_reading(doorward, token):
    path, override = "/api/projects/a%2Fdelete", {"x-http-method-override": "DELETE"}

    assert doorward.check(path, token=token).status == 200
    assert doorward.check(path, token=token, headers=override).status == 400


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/users/CORP%5Ckim", 200),
        ("/users/CORP%5Clee", 403),
        ("/api/projects/a%5Cb", 200),
        ("/api/projects/a%5Chooks", 400),
        ("/api/projects/a%2Fb%5Chooks", 400),
        ("/api/projects/a%5Cb%2Fhooks", 400),
        ("/api/projects/a;%5Chooks", 400),
        ("/users/CORP\\kim", 400),
        ("/users/..%5Capi", 400),
        ("/public/a%5Cb", 400),
    ],
)
def test_a_host_can_take_encoded_backslashes(doorward, token, path, status):
    assert doorward.check(path, host="windows", token=token).status == status


def test_the_log_names_the_setting_for_a_backslash(doorward, token):
    answer, line = traced(doorward, "/users/CORP%5Ckim", "decision", token=token)

    assert answer.status == 400
    assert "`allow_encoded_backslashes`" in line["why"]
