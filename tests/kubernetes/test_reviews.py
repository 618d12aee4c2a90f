"""`token_review` and `subject_access_review`, against a real API server."""

import pytest

from support.backend import Reply
from support.cluster import ADMIN, manifest
from support.identities import host, mistakes, outcome, policy
from support.teams import Team, platform
from support.upstream import echoed
from support.wait import wait_until

RBAC = "rbac.authorization.k8s.io/v1"
DENIED = "policy_denied"
ORDERS = {"group": '"shop.example.com"', "resource": '"orders"', "namespace": "request.params.team"}
REVIEW = {"protocol": "subject_access_review", "resource": ORDERS | {"verb": '"get"'}, "timeout": "30s"}
WORKLOADS = {"audience": "ledger", "timeout": "30s"}


@pytest.fixture(scope="module")
def shop(cluster):
    """A namespace in which one service account, one user and one group may get orders."""
    name = cluster.namespace()
    rule = {"apiGroups": ["shop.example.com"], "resources": ["orders"], "verbs": ["get"]}
    subjects = [{"kind": "ServiceAccount", "name": "clerk", "namespace": name}]
    subjects += [{"kind": kind, "name": each} for kind, each in [("User", "corp:bob"), ("Group", "sales")]]
    role = {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": "orders"}
    cluster.apply(manifest(RBAC, "Role", name, "orders", rules=[rule]))
    cluster.apply(manifest(RBAC, "RoleBinding", name, "orders", roleRef=role, subjects=subjects))
    return name


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def doorward(module_lab, cluster, issuer):
    def guarded(name, *authenticate, check="rbac"):
        return host(name, *authenticate, routes=[{"path": "/{team}", "check": check}])

    elsewhere = {
        "url": cluster.url,
        "tls": {"ca_file": cluster.authority.cert_file},
        "bearer_token_file": "token",
    }
    authenticators = {
        "workloads": {"token_review": WORKLOADS},
        "mapped": {"token_review": WORKLOADS, "map_claims": {"groups": '["system:masters"]'}},
        "elsewhere": {"token_review": WORKLOADS | elsewhere},
        "corp": issuer.authenticator(),
    }
    hosts = [
        host("workloads", headers={"x-auth-account": 'claims.namespace + " " + claims.service_account'}),
        guarded("rbac", "workloads", "corp", "anonymous"),
        guarded("mapped"),
        guarded("crossed", "elsewhere"),
        guarded("elsewhere", check="elsewhere"),
        guarded("prefixed", "corp", check="prefixed"),
    ]
    backends = {
        "rbac": REVIEW | {"cache": {"allow_ttl": "1h"}, "send": {"path": "route"}},
        "elsewhere": REVIEW | elsewhere,
        "prefixed": REVIEW | {"user": '"corp:" + claims.sub', "groups": "[]"},
    }
    files = {"token": cluster.doorward_token}
    return module_lab.doorward(
        policy(authenticators, *hosts, backends=backends), files=files, env=cluster.doorward_env
    )


def test_a_deleted_pods_token_is_refused(lab, cluster, shop, doorward):
    envoy = lab.envoy(doorward, ext_authz={"timeout": "30s"})
    cluster.token(shop, "web")
    spec = {"serviceAccountName": "web", "containers": [{"name": "web", "image": "web"}]}
    pod = cluster.apply(manifest("v1", "Pod", shop, "web", spec=spec))
    token = cluster.token(shop, "web", "ledger", pod=pod)

    seen = echoed(envoy.get(host="workloads", token=token)).headers
    assert (seen["x-auth-user"], seen["x-auth-account"]) == (
        f"system:serviceaccount:{shop}:web",
        f"{shop} web",
    )
    assert "authorization" not in seen
    cluster.delete(pod)
    wait_until(lambda: envoy.get(host="workloads", token=token).status == 401)
    assert token not in doorward.output


def test_only_a_token_for_the_audience_passes(cluster, shop, doorward):
    for token in (cluster.token(shop, "clerk"), cluster.token(shop, "clerk", "other"), ADMIN, "nonsense"):
        assert outcome(doorward.check(host="workloads", token=token)) == "invalid_credentials"
    assert doorward.check(host="workloads").headers["www-authenticate"].startswith("Bearer")


def test_rbac_decides_for_a_service_account(cluster, shop, doorward):
    clerk, other = (cluster.token(shop, name, "ledger") for name in ("clerk", "other"))
    assert doorward.check(f"/{shop}", host="rbac", token=clerk).allowed
    assert doorward.check(f"/{shop}", host="rbac", token=other).error == DENIED
    # The allow is cached under the route's template, and must not answer for another namespace.
    assert doorward.check("/default", host="rbac", token=clerk).error == DENIED
    assert doorward.check(f"/{shop}", host="rbac").error == DENIED


def test_rbac_decides_for_people(shop, doorward, issuer):
    assert doorward.check(f"/{shop}", host="rbac", token=issuer.token(groups=["sales"])).allowed
    assert doorward.check(f"/{shop}", host="rbac", token=issuer.token("bob")).error == DENIED
    assert doorward.check(f"/{shop}", host="prefixed", token=issuer.token("bob")).allowed
    assert doorward.check(f"/{shop}", host="prefixed", token=issuer.token(groups=["sales"])).error == DENIED


def test_a_system_name_is_sent_only_on_the_clusters_word(cluster, shop, doorward, issuer):
    clerk = cluster.token(shop, "clerk", "ledger")
    for name, token in [
        ("rbac", issuer.token(groups=["system:masters"])),
        ("rbac", issuer.token(groups="system:masters")),
        ("rbac", issuer.token(f"system:serviceaccount:{shop}:clerk")),
        ("mapped", cluster.token(shop, "other", "ledger")),
        ("crossed", clerk),
    ]:
        assert doorward.check(f"/{shop}", host=name, token=token).error == DENIED
    for name in ("mapped", "elsewhere"):
        assert doorward.check(f"/{shop}", host=name, token=clerk).allowed


def test_a_namespace_may_use_the_platforms_token_review(lab, cluster):
    team = Team(cluster)
    doorward = lab.doorward(
        platform(team, authenticators={"pods": {"token_review": WORKLOADS}}), env=cluster.doorward_env
    )
    app = team.app()
    app.apply(authenticate=["pods"])
    answer = doorward.check(host=app.domain, token=cluster.token(team.name, "web", "ledger"))
    assert outcome(answer) == f"system:serviceaccount:{team.name}:web"


def test_without_the_right_to_review_nothing_passes(lab, cluster, shop, issuer):
    authenticators = {"workloads": {"token_review": WORKLOADS}, "corp": issuer.authenticator()}
    corp = host("corp", routes=[{"path": "/{team}", "check": "rbac"}])
    env = cluster.kubeconfig(cluster.token(shop, "nobody"))
    doorward = lab.doorward(policy(authenticators, corp, backends={"rbac": REVIEW}), env=env)
    assert (
        doorward.check(host="workloads", token=cluster.token(shop, "clerk", "ledger")).error
        == "keys_unavailable"
    )
    token = issuer.token(groups=["sales"])
    assert doorward.check(f"/{shop}", host="corp", token=token).error == "backend_unavailable"


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        ({"authenticated": True, "user": {"username": "a"}, "audiences": ["ledger"]}, "a"),
        ({"authenticated": True, "user": {"username": "a"}}, "invalid_credentials"),
        (
            {"authenticated": "true", "user": {"username": "a"}, "audiences": ["ledger"]},
            "invalid_credentials",
        ),
        ({"authenticated": True, "user": {}, "audiences": ["ledger"]}, "keys_unavailable"),
        (None, "keys_unavailable"),
    ],
)
def test_an_odd_token_review_lets_nobody_in(lab, status, expected):
    server = lab.backend(Reply({"status": status}, 201))
    doorward = lab.doorward(policy({"odd": {"token_review": WORKLOADS | {"url": f"{server.url}/k8s/c1"}}}))
    assert outcome(doorward.check(host="odd", token="a-token")) == expected
    assert server.calls[0].path == "/k8s/c1/apis/authentication.k8s.io/v1/tokenreviews"


def test_mistakes_and_the_warning(lab):
    def reviewing(**settings):
        return policy({"pods": {"token_review": settings}})

    assert "`audience` is missing" in mistakes(lab, reviewing())
    assert "would accept its own tokens" in mistakes(lab, reviewing(audience=[]))
    assert "without `url`" in mistakes(lab, reviewing(audience="a", proxy="http://proxy.example.com"))
    for backend, words in [
        ({"protocol": "subject_access_review"}, "`resource` is missing"),
        ({"url": "https://example.com", "user": "claims.sub"}, "is for the `subject_access_review` protocol"),
        ({"protocol": "opa"}, "`url` is missing"),
    ]:
        assert words in mistakes(lab, reviewing(audience="a") | {"backends": {"rbac": backend}})
    done = lab.cli(
        "validate", "-c", lab.write("a.yaml", reviewing(audience="https://kubernetes.default.svc"))
    )
    assert done.returncode == 0 and "an API server's own audience" in done.stderr
