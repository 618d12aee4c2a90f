"""The commands take resources as files, and call no cluster."""

import pytest

from support.cluster import access_policy, as_yaml, manifest, secret
from support.manifests import CHART, DEPLOY
from support.programs import ROOT
from support.teams import signed_by

PLATFORM = {
    "version": 1,
    "authenticators": {"corp": {"jwt": {"issuer": "https://idp.example.com", "audience": "app"}}},
    "kubernetes": {"namespaces": {"team-a": {"domains": "*.a.example.com"}}},
}
HOST = {"name": "shop", "domains": ["shop.a.example.com"], "authenticate": ["corp"]}
BOTH = ["--config", "platform.yaml", "--config", "app.yaml"]


@pytest.fixture(autouse=True)
def platform(lab):
    lab.write("platform.yaml", PLATFORM)


@pytest.mark.parametrize(
    "shipped", [DEPLOY / "kubernetes/crds", CHART / "definitions"], ids=["kustomize", "chart"]
)
def test_the_shipped_definitions_are_current(lab, shipped):
    path = shipped / "doorward.io.yaml"
    assert path.read_text() == lab.cli("schema", "--crds").stdout, f"run `doorward schema --crds > {path}`"


def test_validate_gives_the_line_in_any_document(lab):
    other = manifest("v1", "Service", "team-a", "shop")
    text = as_yaml(
        other, access_policy("team-a", "shop", HOST | {"requier": "true", "domains": ["b.example.com"]})
    )
    lab.write("app.yaml", text)
    done = lab.cli("validate", *BOTH)

    def line_of(words: str) -> int:
        return text[: text.index(words)].count("\n") + 1

    assert done.returncode == 1
    assert f"app.yaml:{line_of('requier')}:5: unknown key `requier`" in done.stderr
    assert (
        f"app.yaml:{line_of('b.example')}:7: b.example.com is not given to the namespace team-a"
        in done.stderr
    )


def test_explain_and_test_run_a_resource(lab):
    host = HOST | {"require": '"staff" in claims.groups', "check": "opa"}
    backends = {"opa": {"url": "https://opa.example.com"}}
    lab.write("app.yaml", as_yaml(access_policy("team-a", "shop", host, backends=backends)))
    explained = lab.cli("explain", *BOTH, "--claims", '{"groups": []}', "https://shop.a.example.com/")
    assert "team-a/shop" in explained.stdout and "policy_denied" in explained.stdout

    staff = {"claims": {"groups": ["staff"]}, "backends": {"team-a/opa": "allow"}}
    cases = [
        {"name": "staff", "request": "GET https://shop.a.example.com/", "expect": "allow"} | staff,
        {"name": "unserved", "request": "GET https://other.a.example.com/", "expect": "unknown_host"},
    ]
    done = lab.cli("test", *BOTH, lab.write("cases.yaml", {"cases": cases}))
    assert "2 of 2 cases passed" in done.stdout, done.stdout + done.stderr


def test_a_resource_is_checked_alone_with_its_secret_or_without(lab):
    resource = access_policy("team-b", "shop", HOST | {"authenticate": ["own"]}, **signed_by("keys/key"))
    lab.write("app.yaml", as_yaml(resource))
    assert "no readable Secret `keys`" in lab.cli("validate", "-c", "app.yaml").stderr
    assert lab.cli("validate", "-c", "app.yaml", "--skip-missing-secrets").returncode == 0
    items = [resource, secret("team-b", "keys", key="k" * 32)]
    lab.write("app.json", {"apiVersion": "v1", "kind": "List", "items": items})
    assert lab.cli("validate", "-c", "app.json").stdout.startswith("ok: 1 host")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kubernetes": {"namespaces": {"team-b": {"domains": "*"}}}}, "team-a is given no domains"),
        ({"kubernetes": None, "hosts": [HOST]}, "has no `kubernetes`"),
        ({"hosts": [HOST | {"domains": ["*.a.example.com"]}]}, "is already a domain of `shop`"),
        (
            {"hosts": [HOST | {"name": "team-a/shop", "domains": []}]},
            "would pass for a name of this namespace",
        ),
        ({"kubernetes": {"namespaces": {"Team_A": {"domains": "*"}}}}, "is not a namespace's name"),
        (
            {"kubernetes": {"namespaces": {"a": {"domains": "*", "allow_approvals": True}}}},
            "`approvals.tenant`",
        ),
        ({"privacy": True}, "`privacy: true` forbids backends"),
    ],
)
def test_the_platforms_side_is_checked(lab, change, words):
    lab.write(
        "platform.yaml", {key: value for key, value in (PLATFORM | change).items() if value is not None}
    )
    lab.write(
        "app.yaml", as_yaml(access_policy("team-a", "shop", HOST, backends={"a": {"url": "https://a.test"}}))
    )
    assert words in lab.cli("validate", *BOTH).stderr


def test_a_server_takes_no_resource_from_a_file(lab):
    lab.write("app.yaml", as_yaml(access_policy("team-a", "shop", HOST)))
    assert "a server takes resources from its cluster" in lab.cli("serve", *BOTH).stderr


def test_the_example_loads_without_a_warning_and_lists_its_routes(lab):
    done = lab.cli("validate", "--strict", "--config", ROOT / "examples/kubernetes")
    assert done.stdout.startswith("ok: 1 host"), done.stderr
    routes = lab.cli("routes", "--config", ROOT / "examples/kubernetes").stdout
    assert routes.startswith("team-a/shop: shop.a.example.com") and "team-a/audit" in routes
