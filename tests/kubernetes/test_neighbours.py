"""One namespace cannot break, slow or pose as another, or the platform."""

import json

import pytest

from support.cluster import access_policy, as_yaml, secret

SERVICE = "https://service.example.com"
PAGE = {"default": {"page_file": "page"}}


def resource(namespace="team-a", name="shop", definitions=None, **keys) -> dict:
    host = {"name": name, "domains": [f"{name}.a.test"], "authenticate": ["anonymous"]}
    return access_policy(namespace, name, host | keys, **definitions or {})


def routes(count: int, **keys) -> list:
    return [{"path": f"/{number}"} | keys for number in range(count)]


@pytest.fixture
def validate(lab):
    def run(*objects, grants=None, **top):
        namespaces = {name: {"domains": it} for name, it in (grants or {"team-a": "*.a.test"}).items()}
        lab.write("platform.yaml", {"version": 1, "kubernetes": {"namespaces": namespaces}} | top)
        lab.write("app.yaml", "\n---\n".join(map(json.dumps, objects)))
        return lab.cli("validate", "-c", "platform.yaml", "-c", "app.yaml")

    return run


def test_each_read_of_a_secret_counts(validate):
    page = secret("team-a", "page", html="a" * (128 << 10))
    assert validate(page, resource(routes=routes(2, denials=PAGE))).returncode == 0
    assert "may read 256 KiB" in validate(page, resource(routes=routes(3, denials=PAGE))).stderr
    keys = {"authenticators": {name: {"api_key": {"keys_file": "keys"}} for name in "abc"}}
    comment = secret("team-a", "keys", keys="#" * (128 << 10))
    assert "may read 256 KiB" in validate(comment, resource(definitions=keys)).stderr


@pytest.mark.parametrize("keys", [{}, {"domains": ["same.a.test"]}], ids=["accepted", "conflicted"])
def test_a_namespaces_reads_are_bounded_in_all(validate, keys):
    page = secret("team-a", "page", html="a" * (256 << 10))
    apps = [resource(name=f"app{number}", denials=PAGE, **keys) for number in range(9)]
    assert "2 MiB from Secrets" not in validate(page, *apps[:8]).stderr
    assert validate(page, *apps).stderr.count("2 MiB from Secrets") == 1


@pytest.mark.parametrize(
    ("own", "keys", "words"),
    [
        ({"forward_token": "access"}, {"authenticate": ["staff"]}, "be forwarded the tokens"),
        ({"forward_token": "id"}, {"routes": routes(2, authenticate="staff")}, "be forwarded the tokens"),
        (
            {"cookie_domain": "a.test"},
            {"authenticate": ["staff"], "routes": routes(1, forward_credentials=True)},
            "be forwarded the shared cookie",
        ),
        ({}, {"authenticate": ["staff"], "forward_credentials": True}, None),
        ({"forward_token": "access"}, {}, None),
    ],
)
def test_the_platforms_sessions_stay_its_own(lab, validate, own, keys, words):
    lab.write("key", "k" * 32)
    oidc = {"issuer": SERVICE, "client_id": "app", "client_secret_file": "key", "cookie_secret_files": "key"}
    done = validate(resource(**keys), authenticators={"staff": {"oidc": oidc | own}})
    assert done.returncode == (1 if words else 0), done.stderr
    assert not words or done.stderr.count(f"may not {words} of the platform's sign-in `staff`") == 1


@pytest.mark.parametrize(
    ("domain", "warns"), [("a.test", True), ("x.a.test", True), ("b.test", True), ("corp.test", False)]
)
def test_a_platforms_cookie_that_reaches_a_namespace_draws_a_warning(lab, validate, domain, warns):
    lab.write("key", "k" * 32)
    oidc = {"issuer": SERVICE, "client_id": "app", "client_secret_file": "key", "cookie_secret_files": "key"}
    staff = {"staff": {"oidc": oidc | {"cookie_domain": domain}}}
    done = validate(resource(), grants={"team-a": ["*.a.test", "app.b.test"]}, authenticators=staff)
    assert done.returncode == 0, done.stderr
    assert ("browsers send the session cookie of `staff`" in done.stdout + done.stderr) == warns


@pytest.mark.parametrize(
    ("given", "older", "newer", "conflicts"),
    [
        ("*.a.test", "*.a.test", "pay.a.test", True),
        ("*.a.test", "*.a.test", "*.pay.a.test", True),
        ("*.a.test", "pay.a.test", "*.a.test", False),
        ("*.a.test", "*.shop.a.test", "pay.a.test", False),
        ("*.b.a.test", "*.a.test", "pay.b.a.test", False),
    ],
)
def test_an_older_wildcard_keeps_the_names_that_it_serves(validate, given, older, newer, conflicts):
    done = validate(
        resource(domains=[older]),
        resource("team-b", domains=[newer]),
        grants={"team-a": "*.a.test", "team-b": given},
    )
    assert done.returncode == int(conflicts), done.stderr
    assert (f"{newer} belongs to an older AccessPolicy of another namespace" in done.stderr) == conflicts


@pytest.mark.parametrize("count", [32, 33])
def test_a_page_has_few_expressions(validate, count):
    done = validate(secret("team-a", "page", html="{{ request.path }}" * count), resource(denials=PAGE))
    assert (done.returncode, "may have 32 expressions" in done.stderr) == (count - 32, count > 32)


def test_a_resource_has_a_size(validate):
    paths = [f"/public/{number}" for number in range(501)]
    assert validate(resource(routes=routes(500), public=paths[:500])).returncode == 0
    hosts = [{"name": f"h{number}", "domains": [], "authenticate": "anonymous"} for number in range(101)]
    halves = [host | {"routes": routes(251)} for host in hosts[:2]]
    for words, large in {
        "100 hosts": access_policy("team-a", "shop", *hosts),
        "500 routes": access_policy("team-a", "shop", *halves),
        "500 public paths": resource(public=paths),
        "5000 values": resource(require=[None] * 5000),
    }.items():
        assert f"a resource may have {words}" in validate(large).stderr
    assert validate(resource(routes=routes(100, wrong=1))).stderr.count("unknown key `wrong`") == 20


@pytest.mark.parametrize(
    "name", ["X-Envoy-Original-Dst-Host", "x-forwarded-client-cert", "x_forwarded_client_cert"]
)
def test_it_sets_no_header_of_the_gateways(validate, name):
    headers = {"headers": {name: '"a"'}}
    accepts = [{"url": SERVICE, "accept": {key: name}} for key in ("upstream_headers", "client_headers")]
    for setting in [
        resource(**headers),
        resource(denials={"default": headers}),
        resource(routes=routes(1, respond={"status": 204} | headers)),
        resource(definitions={"lookups": {"own": {"url": SERVICE} | headers}}),
        *(resource(definitions={"backends": {"own": backend}}) for backend in accepts),
    ]:
        assert f"may not set the gateway's header `{name.lower()}`" in validate(setting).stderr
    assert validate(resource(require=f'request.headers["{name.lower()}"] != ""')).returncode == 0


@pytest.mark.parametrize("start", ["", "---\n", "# Rendered.\n--- "])
def test_json_manifests_may_be_joined(lab, start):
    first, second = resource(name="one"), resource(name="two")
    for rest in (json.dumps(second, indent=2), as_yaml(second)):
        lab.write("app.yaml", f"{start}{json.dumps(first)}\n---\n{rest}")
        assert lab.cli("validate", "-c", "app.yaml").stdout.startswith("ok: 2 hosts")
