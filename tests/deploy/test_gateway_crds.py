"""The gateways' files on a real API server, with their makers' own CRDs."""

from pathlib import Path

import pytest
import yaml

from support.gateway_crds import install_definitions
from support.manifests import DEPLOY
from support.wait import wait_until

FOLDERS = ["emissary", "envoy-gateway", "gateway-api", "ingress-nginx", "istio"]
FILES = [path for folder in FOLDERS for path in sorted((DEPLOY / folder).glob("*.yaml"))]
# An IstioOperator is a file for istioctl, and no resource of a cluster.
APPLIED = [path for path in FILES if "kind: IstioOperator" not in path.read_text()]


def resources_in(path: Path) -> list[dict]:
    return [each for each in yaml.load_all(path.read_text(), yaml.CSafeLoader) if each]


@pytest.fixture(scope="module", autouse=True)
def definitions(cluster):
    kinds = {resource["kind"] for path in APPLIED for resource in resources_in(path)}
    install_definitions(cluster, kinds)


@pytest.mark.parametrize("path", APPLIED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_file_is_accepted(cluster, path):
    for resource in resources_in(path):
        namespace = resource["metadata"].get("namespace", "default")
        if cluster.call("GET", f"/api/v1/namespaces/{namespace}").status == 404:
            cluster.namespace(namespace)
        # A new CRD is listed a moment before it is served.
        wait_until(lambda resource=resource: cluster.call("GET", cluster.path(resource)).status == 200)
        cluster.apply(resource, dry_run=True)
        misspelt = resource | {"spec": resource["spec"] | {"misspelt": True}}
        assert "misspelt" in cluster.try_apply(misspelt, dry_run=True).json()["message"]
