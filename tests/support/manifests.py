"""Renders deploy/, validates the result, and lays a pod's files out on disk."""

import json
import subprocess
from pathlib import Path

import kubernetes_validate
import yaml

from .doorward import write_file
from .programs import NODE_MODULES, ROOT, program

DEPLOY = ROOT / "deploy"
CHART = DEPLOY / "helm/doorward"
POLICY = (DEPLOY / "kubernetes/base/policy.yaml").read_text()
# The chart's oldest, and the newest that has schemas.
KUBERNETES_VERSIONS = ["1.27", "1.37"]

_MODELS = {
    "gateway.networking.k8s.io": "gateway-api",
    "install.istio.io": "istio",
    "monitoring.coreos.com": "prometheus-operator",
    "networking.istio.io": "istio",
    "security.istio.io": "istio",
}


def documents(text: str) -> dict[str, dict]:
    """By kind. Roles, bindings and CRDs come in numbers, and so go by kind, namespace and name."""
    found = [document for document in yaml.safe_load_all(text) if document]
    by_kind = {_key(document): document for document in found}
    assert len(by_kind) == len(found), "two resources are of one kind"
    return by_kind


def _key(resource: dict) -> str:
    kind, metadata = resource["kind"], resource.get("metadata", {})
    is_one_of_many = "Role" in kind or kind == "CustomResourceDefinition"
    return f"{kind}/{metadata.get('namespace', '')}/{metadata['name']}" if is_one_of_many else kind


def shipped(path: str) -> dict[str, dict]:
    return documents((DEPLOY / path).read_text())


def kustomize(folder: str) -> dict[str, dict]:
    command = [program("kubectl"), "kustomize", DEPLOY / "kubernetes" / folder]
    return documents(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout)


class HelmError(Exception):
    pass


def run_helm(*arguments, **values) -> str:
    values = {"image": {"repository": "registry.example.com/doorward"}, "policy": POLICY} | values
    command = [program("helm"), *arguments, "--namespace=doorward", "--values=-"]
    done = subprocess.run(command, input=yaml.safe_dump(values), capture_output=True, text=True)
    if done.returncode:
        raise HelmError(done.stdout + done.stderr)
    return done.stdout


def helm(release: str = "doorward", **values) -> dict[str, dict]:
    return documents(run_helm("template", release, CHART, **values))


def validate(resource: dict) -> None:
    """Raises unless the resource fits its schema."""
    package = _MODELS.get(resource["apiVersion"].partition("/")[0])
    if package is None:
        for version in KUBERNETES_VERSIONS:
            kubernetes_validate.validate(resource, version, strict=True)
        return
    module = f"@kubernetes-models/{package}/{resource['apiVersion']}/{resource['kind']}"
    script = f"import {{ {resource['kind']} as Model }} from '{module}';"
    script += f"new Model({json.dumps(resource)}).validate();"
    subprocess.run([program("node"), "--input-type=module", "-e", script], cwd=NODE_MODULES, check=True)


class Pod:
    """A Deployment's container, with its volumes under `root` in place of `/`."""

    def __init__(self, resources: dict[str, dict], root: Path, secrets: dict[str, dict[str, str]]):
        self.spec = resources["Deployment"]["spec"]["template"]["spec"]
        [self.container] = self.spec["containers"]
        self.root = root
        self.mounts = {mount["name"]: mount["mountPath"] for mount in self.container["volumeMounts"]}
        assert self.mounts.keys() == {volume["name"] for volume in self.spec["volumes"]}
        for volume in self.spec["volumes"]:
            folder = Path(self.moved(self.mounts[volume["name"]]))
            folder.mkdir(parents=True)
            for name, text in _files(volume, resources, secrets).items():
                write_file(folder / name, self.moved(text))
        self.args = [self.moved(word) for word in self.container["args"]]
        self.env = {each["name"]: self.moved(_value(each, secrets)) for each in self.container.get("env", [])}
        self.config = Path(self.args[self.args.index("--config") + 1])

    def moved(self, text: str) -> str:
        for path in self.mounts.values():
            text = text.replace(path, f"{self.root}{path}")
        return text


def _files(volume: dict, resources: dict, secrets: dict) -> dict[str, str]:
    if "secret" in volume:
        return secrets[volume["secret"]["secretName"]]
    if "configMap" in volume:
        assert volume["configMap"]["name"] == resources["ConfigMap"]["metadata"]["name"]
        return resources["ConfigMap"]["data"]
    assert (
        volume["persistentVolumeClaim"]["claimName"] == resources["PersistentVolumeClaim"]["metadata"]["name"]
    )
    return {}


def _value(variable: dict, secrets: dict) -> str:
    if "value" in variable:
        return variable["value"]
    reference = variable["valueFrom"]["secretKeyRef"]
    return secrets[reference["name"]][reference["key"]]
