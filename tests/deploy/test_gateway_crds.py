"""The gateways' files on a real API server, with their makers' own CRDs."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml

from support.manifests import DEPLOY
from support.programs import GO_MODULES, program
from support.wait import wait_until

FOLDERS = ["envoy-gateway", "gateway-api", "ingress-nginx", "istio"]
FILES = [path for folder in FOLDERS for path in sorted((DEPLOY / folder).glob("*.yaml"))]
# An IstioOperator is a file for istioctl, and no resource of a cluster.
APPLIED = [path for path in FILES if "kind: IstioOperator" not in path.read_text()]
DEFINITIONS = {
    "github.com/envoyproxy/gateway": "charts/gateway-helm/charts/crds/crds/**/*.yaml",
    "istio.io/api": "kubernetes/customresourcedefinitions.gen.yaml",
}


def resources_in(path: Path) -> list[dict]:
    return [each for each in yaml.load_all(path.read_text(), yaml.CSafeLoader) if each]


def folder_of(module: str) -> Path:
    command = [program("go"), "mod", "download", "-json", module]
    env = os.environ | {"GOTOOLCHAIN": "local", "GOWORK": "off"}
    return Path(json.loads(subprocess.check_output(command, cwd=GO_MODULES / "crds", env=env))["Dir"])


@pytest.fixture(scope="module", autouse=True)
def definitions(cluster):
    kinds = {resource["kind"] for path in APPLIED for resource in resources_in(path)}
    for module, pattern in DEFINITIONS.items():
        for path in folder_of(module).glob(pattern):
            for resource in resources_in(path):
                if (
                    resource["kind"] == "CustomResourceDefinition"
                    and resource["spec"]["names"]["kind"] in kinds
                ):
                    cluster.apply(resource)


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
