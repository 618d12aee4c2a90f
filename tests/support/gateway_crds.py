"""The CRDs of the gateways and of the Prometheus Operator, from their makers' Go modules."""

import json
import os
import subprocess
from collections.abc import Collection
from pathlib import Path

import yaml

from .cluster import Cluster
from .programs import GO_MODULES, program

_DEFINITIONS = {
    "github.com/envoyproxy/gateway": "charts/gateway-helm/charts/crds/crds/**/*.yaml",
    "github.com/emissary-ingress/emissary/v3": "manifests/emissary/emissary-crds.yaml.in",
    "github.com/prometheus-operator/prometheus-operator": "example/*-crd/*_podmonitors.yaml",
    "istio.io/api": "kubernetes/customresourcedefinitions.gen.yaml",
}


def install_definitions(cluster: Cluster, kinds: Collection[str]) -> None:
    for module, pattern in _DEFINITIONS.items():
        for path in _folder_of(module).glob(pattern):
            for resource in filter(None, yaml.load_all(path.read_text(), yaml.CSafeLoader)):
                if (
                    resource["kind"] == "CustomResourceDefinition"
                    and resource["spec"]["names"]["kind"] in kinds
                ):
                    # Emissary converts between its versions in a webhook, which needs a pod.
                    resource["spec"].pop("conversion", None)
                    cluster.apply(resource)


def _folder_of(module: str) -> Path:
    command = [program("go"), "mod", "download", "-json", module]
    env = os.environ | {"GOTOOLCHAIN": "local", "GOWORK": "off"}
    return Path(json.loads(subprocess.check_output(command, cwd=GO_MODULES / "crds", env=env))["Dir"])
