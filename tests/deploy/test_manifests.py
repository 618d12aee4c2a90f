"""The kustomize folders and the chart, which must meet the same demands."""

import re
from functools import cache, partial
from pathlib import Path

import pytest
import yaml

from support.check import CheckClient
from support.cluster import access_policy, manifest, secret
from support.gateway_crds import install_definitions
from support.http_client import is_ok, request
from support.manifests import CHART, POLICY, HelmError, Pod, helm, kustomize, run_helm, validate
from support.ports import free_address
from support.programs import doorward_binary
from support.teams import SharedKey, signed_by
from support.wait import wait_until

WITH_APPROVALS = (
    POLICY + "approvals:\n  store: ${DOORWARD_STORE:-sqlite:approvals.db}\n  authenticate: [corp]\n"
)
POSTGRES = {"postgres": {"secret": "doorward-postgres"}}
REVIEWS = POLICY.replace("authenticators:\n", "authenticators:\n  pods: {token_review: {audience: shop}}\n")
REVIEWS += """backends:
  rbac: {protocol: subject_access_review, resource: {resource: '"pods"', verb: '"get"'}}
"""
TEAMS = "kubernetes:\n  namespaces:\n    team-a: {domains: '*.a.example.com'}\n"
EVERYTHING = {
    "release": "edge",
    "policy": WITH_APPROVALS
    + "revocation_file: revoked.txt\n"
    + "backends:\n  hook: {url: '${HOOK}', bearer_token_file: /etc/doorward/secrets/hook/token}\n",
    "files": {"revoked.txt": "sub mallory\n"},
    "secrets": ["hook"],
    "env": [{"name": "HOOK", "value": "https://hook.example.com"}],
    "approvals": POSTGRES,
    "autoscaling": {"enabled": True},
    "listen": {
        "address": "[::]",
        "http": True,
        "forwardAuth": "ingress_nginx",
        "tlsSecret": "tls",
        "requireClientCertificate": True,
    },
    "shutdown": {"graceSeconds": 30, "drainSeconds": 60},
    "podMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    "imagePullSecrets": [{"name": "registry"}],
    "serviceAccountName": "doorward",
    "podAnnotations": {"team": "edge"},
    "podLabels": {"team": "edge", "app.kubernetes.io/name": "other"},
    "priorityClassName": "high",
    "nodeSelector": {"pool": "edge"},
    "tolerations": [{"key": "edge", "operator": "Exists"}],
}
SETUPS = {
    "base": partial(kustomize, "base"),
    "with-sqlite": partial(kustomize, "with-sqlite"),
    "with-postgres": partial(kustomize, "with-postgres"),
    "with-resources": partial(kustomize, "with-resources"),
    "chart": helm,
    "chart-resources": partial(helm, release="teams", policy=REVIEWS + TEAMS),
    "chart-sqlite": partial(
        helm, policy=WITH_APPROVALS, replicas=1, approvals={"sqlite": {"storageClass": "ssd"}}
    ),
    "chart-postgres": partial(helm, policy=WITH_APPROVALS, replicas=3, approvals=POSTGRES),
    "chart-everything": partial(helm, **EVERYTHING),
}
WITHOUT_APPROVALS = ("base", "with-resources", "chart", "chart-resources")
every_setup = pytest.mark.parametrize("setup", SETUPS)


@cache
def rendered(setup: str) -> dict[str, dict]:
    return SETUPS[setup]()


@pytest.fixture(scope="module")
def secrets(module_lab):
    authority = module_lab.authority()
    server = authority.server()
    tls = {"tls.crt": server.cert_file, "tls.key": server.key_file, "ca.crt": authority.cert_file}
    return {
        "doorward-postgres": {"url": "postgres://doorward:secret@db.example.com/doorward"},
        "hook": {"token": "a-token"},
        "tls": {name: path.read_text() for name, path in tls.items()},
    }


@pytest.fixture
def pod(setup, tmp_path, secrets):
    return Pod(rendered(setup), tmp_path / "pod", secrets)


@every_setup
def test_every_resource_fits_its_schema(setup):
    assert {"Deployment", "Service", "PodDisruptionBudget", "NetworkPolicy"} <= rendered(setup).keys()
    for resource in rendered(setup).values():
        # A definition's schema refers to itself, which only the API server follows.
        if resource["kind"] != "CustomResourceDefinition":
            validate(resource)


@every_setup
def test_the_api_server_accepts_every_resource_and_the_pod_is_restricted(cluster, setup):
    cluster.apply(rendered("base")["Namespace"])
    cluster.namespace("team-a")
    for resource in rendered(setup).values():
        if resource["kind"] == "PodMonitor":
            install_definitions(cluster, ["PodMonitor"])
            wait_until(lambda resource=resource: cluster.call("GET", cluster.path(resource)).status == 200)
        cluster.apply(resource, dry_run=True)

    spec = rendered(setup)["Deployment"]["spec"]["template"]["spec"]
    cluster.apply(manifest("v1", "ServiceAccount", "doorward", spec.get("serviceAccountName", "default")))
    cluster.apply(
        {
            "apiVersion": "scheduling.k8s.io/v1",
            "kind": "PriorityClass",
            "metadata": {"name": "high"},
            "value": 1,
        }
    )
    cluster.apply(manifest("v1", "Pod", "doorward", "doorward", spec=spec), dry_run=True)
    unconfined = manifest("v1", "Pod", "doorward", "doorward", spec=spec | {"securityContext": {}})
    assert "restricted" in cluster.try_apply(unconfined, dry_run=True).json()["message"]


def rights(resources: dict[str, dict]) -> set[tuple[str, str]]:
    """What the roles that are bound give, as resource and verb."""
    bound = {each["roleRef"]["name"] for each in resources.values() if "roleRef" in each}
    rules = [
        rule
        for each in resources.values()
        if each["metadata"]["name"] in bound
        for rule in each.get("rules", [])
    ]
    return {(name, verb) for rule in rules for name in rule["resources"] for verb in rule["verbs"]}


def test_the_chart_gives_only_the_rights_that_its_policy_needs():
    reviews = {("tokenreviews", "create"), ("subjectaccessreviews", "create")}
    everything = rights(kustomize("with-resources") | kustomize("team"))
    assert rights(rendered("chart-resources")) == everything
    assert rights(helm(policy=REVIEWS)) == reviews
    assert rights(helm(policy=POLICY + TEAMS)) == everything - reviews
    elsewhere = REVIEWS.replace("{audience", "{url: 'https://other.example.com', audience")
    assert rights(helm(policy=elsewhere)) == {("subjectaccessreviews", "create")}
    bare = helm(policy=REVIEWS + TEAMS, rbac={"create": False}, crds={"install": False})
    assert not any("/" in key for key in bare)


def test_the_charts_account_can_serve_a_resource(lab, cluster):
    cluster.apply(rendered("base")["Namespace"])
    team, resources = cluster.namespace("team-a"), rendered("chart-resources")
    for key, resource in resources.items():
        if "/" in key or key == "ServiceAccount":
            cluster.apply(resource)
    host = {"name": "app", "domains": ["app.a.example.com"], "authenticate": ["own"]}
    cluster.apply(secret(team, "app", key=SharedKey().text))
    applied = cluster.apply(access_policy(team, "app", host, **signed_by("app")))
    token = cluster.token(
        "doorward", resources["Deployment"]["spec"]["template"]["spec"]["serviceAccountName"]
    )
    lab.doorward("version: 1\n" + TEAMS, env=cluster.kubeconfig(token))
    assert cluster.condition(applied)["status"] == "True"


@every_setup
def test_the_policy_loads_from_what_the_pod_mounts(lab, pod):
    result = lab.cli("validate", "--config", pod.config, env=pod.env)
    assert result.returncode == 0, result.stdout + result.stderr


@every_setup
def test_ports_and_timing_agree_with_the_policy(setup, pod):
    resources, server = rendered(setup), yaml.safe_load((pod.config / "server.yaml").read_text())
    addresses = {
        name: each["address"] if isinstance(each, dict) else each for name, each in server["listen"].items()
    }
    listening = {
        name.replace("_", "-"): int(address.rpartition(":")[2]) for name, address in addresses.items()
    }
    assert {port["name"]: port["containerPort"] for port in pod.container["ports"]} == listening
    assert ("approvals" in listening) == ("DOORWARD_STORE" in pod.env) == (setup not in WITHOUT_APPROVALS)
    served = {port["targetPort"]: port["port"] for port in resources["Service"]["spec"]["ports"]}
    assert served | {"admin": 9192} == listening
    rules = resources["NetworkPolicy"]["spec"]["ingress"]
    assert [{port["port"] for port in rule["ports"]} for rule in rules] == [set(served.values()), {9192}]
    assert all(rule["from"] for rule in rules)
    shutdown = sum(int(period.removesuffix("s")) for period in server["shutdown"].values())
    assert pod.spec["terminationGracePeriodSeconds"] > shutdown
    # The kubelet's gRPC probe does not speak TLS.
    assert ("grpc" in pod.container["readinessProbe"]) == ("tls" not in pod.mounts)


@every_setup
def test_every_selector_finds_the_pods(setup):
    specs = {kind: resource.get("spec") for kind, resource in rendered(setup).items()}
    labels = specs["Deployment"]["template"]["metadata"]["labels"]
    selectors = [specs[kind]["selector"]["matchLabels"] for kind in ("Deployment", "PodDisruptionBudget")]
    selectors += [specs["Service"]["selector"], specs["NetworkPolicy"]["podSelector"]["matchLabels"]]
    assert all(selector and selector.items() <= labels.items() for selector in selectors)


@every_setup
def test_the_pod_has_no_privileges(setup, pod):
    assert pod.spec["securityContext"]["runAsNonRoot"]
    has_rights = any("Role" in key or "Definition" in key for key in rendered(setup))
    assert pod.spec["automountServiceAccountToken"] == has_rights == ("resources" in setup)
    assert pod.container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }


@every_setup
def test_sqlite_has_a_volume_and_never_a_second_pod(setup, pod):
    resources, is_sqlite = rendered(setup), "sqlite" in setup
    deployment = resources["Deployment"]["spec"]
    assert pod.env.get("DOORWARD_STORE", "").startswith(f"sqlite:{pod.root}/") == is_sqlite
    assert (
        ("PersistentVolumeClaim" in resources)
        == (deployment["strategy"] == {"type": "Recreate"})
        == is_sqlite
    )
    assert (deployment.get("replicas") == 1) == is_sqlite
    assert ("HorizontalPodAutoscaler" in resources) == ("replicas" not in deployment)


@pytest.mark.parametrize("setup", ["with-sqlite", "chart-sqlite"])
def test_the_pods_command_serves_and_keeps_its_store_on_the_volume(lab, pod):
    issuer, local = lab.issuer(), {port["containerPort"]: free_address() for port in pod.container["ports"]}
    for path in list(pod.config.iterdir()):
        text = re.sub(r"0\.0\.0\.0:(\d+)", lambda found: local[int(found[1])], path.read_text())
        path.write_text(text.replace("https://idp.example.com", issuer.url))
    process = lab.process(doorward_binary(), *pod.args, env=pod.env)
    probed = local[pod.container["readinessProbe"]["grpc"]["port"]]
    process.wait_until(lambda: lab.cli("health", "--grpc", probed).returncode == 0, "readiness")

    assert is_ok(local[9192], pod.container["livenessProbe"]["httpGet"]["path"])
    client = lab.own(CheckClient(local[9191]))
    assert client.check("/", host="shop.example.com").error == "missing_credentials"
    token = issuer.token(aud=["approvals", "shop-api"])
    assert request(local[9195], "GET", "/v1/approvals", token=token).json()["approvals"] == []
    assert Path(pod.moved("/var/lib/doorward/approvals.db")).is_file()


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"policy": WITH_APPROVALS}, "SQLite serves one replica"),
        (
            {"policy": WITH_APPROVALS, "replicas": 1, "autoscaling": {"enabled": True}},
            "SQLite serves one replica",
        ),
        ({"policy": POLICY + "approvals: {authenticate: corp}", "approvals": POSTGRES}, "DOORWARD_STORE"),
        ({"policy": POLICY + "approvals: {store: 'sqlite:a.db'}", "approvals": POSTGRES}, "DOORWARD_STORE"),
        ({"policy": ""}, "give a policy"),
        ({"policy": "doorward.yaml"}, "--set-file"),
        ({"policy": POLICY + "listen: {grpc: '127.0.0.1:1'}"}, "remove `listen`"),
        ({"files": {"more.YAML": "version: 1"}}, "would be read as a policy"),
        ({"image": {"repository": ""}}, "set image.repository"),
        ({"listen": {"requireClientCertificate": True}}, "needs listen.tlsSecret"),
    ],
)
def test_the_chart_refuses_values_that_would_misbehave(values, complaint):
    with pytest.raises(HelmError, match=complaint):
        helm(**values)


@pytest.mark.parametrize(
    "values", [{"replicaCount": 3}, {"listen": {"tlsSecretName": "tls"}}, {"replicas": 0}]
)
def test_the_chart_refuses_a_misspelt_value(values):
    with pytest.raises(HelmError, match="don't meet the specifications of the schema"):
        helm(**values)


def test_the_chart_passes_lint():
    report = run_helm("lint", CHART, "--strict", "--kube-version=1.27.0")
    assert "0 chart(s) failed" in report


def test_new_listeners_restart_the_pods_and_a_new_policy_does_not():
    def template(**values):
        return helm(**values)["Deployment"]["spec"]["template"]

    assert template(policy=POLICY.replace("admins", "root")) == template()
    assert template(listen={"address": "[::]"}) != template()


def test_an_empty_list_of_namespaces_admits_nobody():
    policy = helm(networkPolicy={"gatewayNamespaces": [], "monitoringNamespaces": []})["NetworkPolicy"][
        "spec"
    ]
    assert policy["policyTypes"] == ["Ingress"] and not policy["ingress"]
