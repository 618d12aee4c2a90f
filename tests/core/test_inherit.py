"""`inherit`, a literal after a parameter, and the keys that a route takes from its host."""

import jwt
import pytest
from cryptography.hazmat.primitives import serialization

from support.backend_policy import metric, policy
from support.identities import mistakes
from support.issuer import Key

ADMIN = {"path": "/admin/*", "require": '"admins" in claims.groups', "headers": {"x-area": '"admin"'}}
PAGE = {"accept": "text/html"}
PEM = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    routes = [
        {"path": "/admin/export/{id}", "inherit": True, "scopes": "export"},
        {"path": "/admin/export/*", "inherit": True, "headers": {"x-area": '"export"'}},
        {"path": "/admin/own", "inherit": False},
        ADMIN,
        {"path": "/strict/*", "authenticate": ["corp"], "login": {"url": "https://login.example.com/strict"}},
        {"path": "/strict/a", "inherit": True},
        {"path": "/m/*", "methods": ["GET"], "scopes": "read"},
        {"path": "/m/*", "methods": ["POST"], "scopes": "write"},
        {"path": "/m/a", "inherit": True, "require": 'claims.sub == "alice"'},
        {"path": "/t/{tenant}/*", "require": "request.params.tenant == claims.org"},
        {"path": "/t/acme/report", "inherit": True},
        {"path": "/t/{org}/files/{name}", "inherit": True},
        {"path": "/b/*", "body": {}, "require": "request.body.n < 5"},
        {"path": "/b/a", "inherit": True},
        {"path": "/l/*", "rate_limit": {"limit": 2, "per": "24h"}},
        {"path": "/l/a", "inherit": True},
        {"path": "/s/*", "require": "false"},
        {"path": "/s/a", "inherit": True, "shadow": True},
        {"path": "/jobs/{id}", "headers": {"x-area": '"job " + request.params.id'}},
        {
            "path": "/jobs/{id}:cancel",
            "scopes": "cancel",
            "headers": {"x-area": '"cancel " + request.params.id'},
        },
        {"path": "/jobs/{id}.tar.gz", "headers": {"x-area": '"tar " + request.params.id'}},
        {"path": "/jobs/{id}.gz", "headers": {"x-area": '"gz " + request.params.id'}},
        {"path": "/jobs/all.gz", "headers": {"x-area": '"all"'}},
        {"path": "/img/*", "authenticate": ["corp"]},
        {"path": "/token", "upstream_token": {"header": "x-own", "audience": "reports"}},
    ]
    host = {
        "login": {"url": "https://login.example.com/host"},
        "upstream_token": {},
        "public": "/img/{name}.png",
    }
    settings = policy({}, routes, issuer=issuer, **host) | {"signing": {"key_files": "key.pem"}}
    return module_lab.doorward(settings, files={"key.pem": Key("ES256").private.private_bytes(*PEM)})


@pytest.mark.parametrize(
    ("path", "claims", "status"),
    [
        ("/admin/export", {"groups": ["admins"]}, 200),
        ("/admin/export", {"groups": []}, 403),
        ("/admin/export/7", {"groups": ["admins"], "scope": "export"}, 200),
        ("/admin/export/7", {"groups": [], "scope": "export"}, 403),
        ("/admin/export/7", {"groups": ["admins"]}, 403),
        ("/admin/own", {"groups": []}, 200),
        ("/t/acme/report", {"org": "acme"}, 200),
        ("/t/acme/report", {"org": "other"}, 403),
        ("/t/acme/files/a", {"org": "acme"}, 200),
        ("/t/acme/files/a", {"org": "other"}, 403),
        ("/s/a", {}, 403),
    ],
)
def test_every_ancestors_policy_applies(doorward, issuer, path, claims, status):
    assert doorward.check(path, token=issuer.token(**claims)).status == status


def test_the_nearest_header_wins(doorward, issuer):
    token = issuer.token(groups=["admins"], scope="export")
    assert doorward.check("/admin/export/7", token=token).headers["x-area"] == "export"


def test_the_parents_authenticators_and_login_come_before_the_hosts(doorward):
    assert doorward.check("/strict/a").status == 401
    assert doorward.check("/strict/a", headers=PAGE).headers["location"] == "https://login.example.com/strict"
    assert doorward.check("/img/a", headers=PAGE).headers["location"] == "https://login.example.com/host"


@pytest.mark.parametrize(("scope", "allowed"), [("read", "GET HEAD PUT"), ("write", "POST PUT"), ("", "PUT")])
def test_the_parent_is_the_one_that_takes_the_method(doorward, issuer, scope, allowed):
    def passing(sub):
        methods, token = ["GET", "HEAD", "POST", "PUT"], issuer.token(sub, scope=scope)
        return " ".join(each for each in methods if doorward.check("/m/a", method=each, token=token).allowed)

    assert (passing("alice"), passing("bob")) == (allowed, "")


def test_a_parents_body_rule_and_rate_limit_apply(doorward):
    assert [doorward.check("/b/a", method="POST", body={"n": n}).status for n in (1, 9)] == [200, 403]
    assert [doorward.check(path).status for path in ("/l/a", "/l/b", "/l/a")] == [200, 200, 429]


@pytest.mark.parametrize(
    ("segment", "area"),
    [
        ("7", "job 7"),
        ("7:cancel", "cancel 7"),
        ("7:c%61ncel;v=1/", "cancel 7"),
        ("a%3Ab:cancel", "cancel a:b"),
        (":cancel", "job :cancel"),
        ("7:cancels", "job 7:cancels"),
        ("7.tar.gz", "tar 7"),
        ("7.gz", "gz 7"),
        ("all.gz", "all"),
    ],
)
def test_the_longest_literal_after_a_parameter_wins(doorward, issuer, segment, area):
    assert doorward.check(f"/jobs/{segment}", token=issuer.token(scope="cancel")).headers["x-area"] == area


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/jobs/7%3Acancel", 400),
        ("/jobs/a:b%3acancel", 400),
        ("/jobs/7:cancel%3Bx", 400),
        ("/jobs/7;a:cancel", 400),
        ("/jobs/7;a%3Acancel", 400),
        ("/jobs/7;v=1", 200),
        ("/img/a.png", 200),
        ("/img/secret.pdf;.png", 401),
        ("/img/secret.pdf%3B.png", 401),
        ("/img/secret.pdf%3F.png", 401),
        ("/img/secret.pdf%2523.png", 401),
        ("/img/.png", 401),
    ],
)
def test_a_literal_that_a_server_might_not_see_opens_nothing(doorward, path, status):
    assert doorward.check(path).status == status


def test_a_literal_ignores_case_where_paths_do(lab):
    route = {"path": "/a/{id}:Kill", "headers": {"x-id": "request.params.id"}}
    doorward = lab.doorward(policy({}, [route], case_insensitive_paths=True))
    assert [doorward.check(path).headers["x-id"] for path in ("/a/Xy:KILL", "/a/Xy:%E2%84%AAill")] == [
        "Xy",
        "Xy",
    ]


def test_a_routes_upstream_token_replaces_the_hosts(doorward, issuer):
    forged = {"x-own": "forged", "x-auth-token": "forged"}
    for path, header, audience in [("/token", "x-own", "reports"), ("/a", "x-auth-token", "shop")]:
        answer = doorward.check(path, token=issuer.token(), headers=forged)
        assert jwt.decode(answer.headers[header], options={"verify_signature": False})["aud"] == audience
        assert set(forged) - {header} <= set(answer.removed)


def test_keys_are_published_where_only_a_route_signs(lab, issuer):
    settings = policy({}, [{"path": "/a", "upstream_token": {}}], issuer=issuer) | {
        "signing": {"key_files": "k"}
    }
    doorward = lab.doorward(settings, files={"k": Key("ES256").private.private_bytes(*PEM)})
    assert len(doorward.check("/.well-known/doorward/jwks.json").json()["keys"]) == 1


def test_a_hosts_shadow_covers_only_its_own_rules(lab, issuer):
    routes = [{"path": "/rule", "require": "false"}, {"path": "/scope", "scopes": "a"}]
    doorward = lab.doorward(
        policy({}, routes, issuer=issuer, authenticate="corp", require="false", shadow=True)
    )
    assert doorward.check("/a").status == 401
    statuses = [doorward.check(path, token=issuer.token()).status for path in ("/a", "/rule", "/scope")]
    assert (statuses, metric(doorward, "shadow_denials_total")) == ([200, 403, 403], 2)


CHILD = {"path": "/admin/export", "rate_limit": {"limit": 5, "per": "1m"}}


@pytest.mark.parametrize(
    ("cause", "routes"),
    [
        ("no less specific route takes", [CHILD | {"inherit": True}]),
        (
            "no less specific route takes",
            [ADMIN | {"methods": "GET"}, CHILD | {"inherit": True, "methods": "PUT"}],
        ),
        ("takes only some of this route's paths", [{"path": "/{a}/x"}, {"path": "/a/{b}", "inherit": True}]),
        ("takes only some of this route's paths", [{"path": "/{a}/x/y"}, {"path": "/a/*", "inherit": True}]),
        ("would have another value here", [{"path": "/{id}/*"}, {"path": "/a/{id}", "inherit": True}]),
        ("would have another value here", [{"path": "/{id}"}, {"path": "/{id}.json", "inherit": True}]),
        ("cannot be inherited", [{"path": "/a/*", "mcp": {}}, {"path": "/a/b", "inherit": True}]),
        ("malformed parameter", [{"path": "/v{n}"}]),
        ("malformed parameter", [{"path": "/{a}.{b}"}]),
        ("ties with", [{"path": "/{a}:x"}, {"path": "/{b}:x"}]),
        ("is not public", [{"path": "/a", "login": {"url": "/in"}}, {"path": "/in", "authenticate": "corp"}]),
    ],
)
def test_a_mistake_is_named(lab, issuer, cause, routes):
    assert cause in mistakes(lab, {"version": 1} | policy({}, routes, issuer=issuer))


@pytest.mark.parametrize(
    ("routes", "lost"),
    [
        ([ADMIN, CHILD], "require"),
        ([ADMIN | {"methods": "POST", "scopes": "a"}, CHILD], "scopes`, `require"),
        ([{"path": "/admin/*", "authenticate": "corp"}, CHILD], "authenticate"),
        ([ADMIN, {"path": "/admin/export/*", "inherit": True}, CHILD], "require"),
        ([ADMIN, CHILD | {"inherit": True}], None),
        ([ADMIN, CHILD | {"inherit": False}], None),
        ([ADMIN, CHILD | {"require": [ADMIN["require"], "true"]}], None),
        ([ADMIN | {"methods": "POST"}, CHILD | {"methods": "GET"}], None),
        ([{"path": "/admin/*", "headers": {"x-a": "1"}}, CHILD], None),
    ],
)
def test_a_route_that_drops_a_guard_draws_a_warning(lab, issuer, routes, lost):
    lab.write("doorward.yaml", {"version": 1} | policy({}, routes, issuer=issuer))
    plain, strict = lab.cli("validate"), lab.cli("validate", "--strict")
    assert (plain.returncode, strict.returncode) == (0, 1 if lost else 0)
    assert lost is None or f"without its `{lost}`" in plain.stdout + plain.stderr


def test_a_large_policy_counts_the_warnings_that_it_does_not_locate(lab, issuer):
    routes = [ADMIN, *({"path": f"/admin/{number}"} for number in range(50))]
    text = lab.write("doorward.yaml", {"version": 1} | policy({}, routes, issuer=issuer)).read_text()
    lab.write("doorward.yaml", text + "# " + "-" * 2**20)
    assert lab.cli("validate").stderr.endswith("50 warnings, with 48 not shown\n")
