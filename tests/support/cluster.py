"""A real Kubernetes API server with its etcd. No controller runs, so a Deployment makes no pod."""

import base64
import http.client
import json
import subprocess
import tempfile
import uuid
from functools import cached_property
from pathlib import Path

import yaml
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from .doorward import write_file
from .http_client import Response, request
from .issuer import Key
from .lab import Lab
from .manifests import kustomize
from .ports import free_address, split
from .programs import program
from .wait import PATIENCE, wait_until

ADMIN = "an-administrators-token"
DOORWARD_API = "doorward.io/v1alpha1"
READABLE = {"doorward.io/readable": "true"}


class Cluster:
    def __init__(self, lab: Lab):
        self.lab, self.folder = lab, Path(tempfile.mkdtemp(prefix="cluster-", dir=lab.folder))
        self.address, self._etcd = free_address(), free_address()
        self.url = f"https://{self.address}"
        self.authority = lab.authority()
        self._tls, self._certificate = self.authority.client_context(), self.authority.server()
        self._paths: dict[tuple[str, str], dict] = {}
        client, peer = f"http://{self._etcd}", f"http://{free_address()}"
        lab.process(
            program("etcd"),
            f"--data-dir={self.folder}/etcd",
            "--unsafe-no-fsync",
            *(f"--{flag}-client-urls={client}" for flag in ("listen", "advertise")),
            *(f"--{flag}-peer-urls={peer}" for flag in ("listen", "initial-advertise")),
            f"--initial-cluster=default={peer}",
            listens=self._etcd,
        )
        pem = Key("ES256").private.private_bytes(
            Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption()
        )
        write_file(self.folder / "accounts.key", pem)
        write_file(self.folder / "tokens.csv", f"{ADMIN},admin,admin,system:masters\n")
        self.start()

    def start(self) -> None:
        """Starts the API server, or starts it again after `stop`."""
        key = self.folder / "accounts.key"
        self.server = self.lab.process(
            program("kube-apiserver"),
            f"--etcd-servers=http://{self._etcd}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            f"--secure-port={split(self.address)[1]}",
            f"--tls-cert-file={self._certificate.cert_file}",
            f"--tls-private-key-file={self._certificate.key_file}",
            "--service-cluster-ip-range=127.99.0.0/24",
            "--authorization-mode=RBAC",
            f"--token-auth-file={self.folder}/tokens.csv",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
        )
        self.server.wait_until(self._is_ready, "readiness", 3 * PATIENCE)

    def stop(self) -> None:
        self.server.close()

    def _is_ready(self) -> bool:
        try:
            return self.call("GET", "/readyz").status == 200
        except (OSError, http.client.HTTPException):
            return False

    def call(self, method: str, path: str, body=b"", *, token: str = ADMIN, headers=()) -> Response:
        return request(self.address, method, path, body=body, token=token, headers=headers, tls=self._tls)

    def path(self, resource: dict, namespace: str = "default") -> str:
        """Of the collection that `resource` belongs in. A new CRD takes a moment to be served."""
        version, kind = resource["apiVersion"], resource["kind"]
        root = f"/{'apis' if '/' in version else 'api'}/{version}"

        def discover():
            answer = self.call("GET", root)
            listed = answer.json()["resources"] if answer.status == 200 else []
            return next((each for each in listed if each["kind"] == kind and "/" not in each["name"]), None)

        if (version, kind) not in self._paths:
            self._paths[version, kind] = wait_until(discover, f"the kind {kind} in {version}")
        found = self._paths[version, kind]
        scope = f"/namespaces/{resource['metadata'].get('namespace', namespace)}"
        return f"{root}{scope if found['namespaced'] else ''}/{found['name']}"

    def address_of(self, resource: dict) -> str:
        return f"{self.path(resource)}/{resource['metadata']['name']}"

    def try_apply(self, resource: dict, *, dry_run: bool = False) -> Response:
        query = f"fieldManager=tests&force=true&fieldValidation=Strict{'&dryRun=All' * dry_run}"
        headers = {"content-type": "application/apply-patch+yaml"}
        return self.call("PATCH", f"{self.address_of(resource)}?{query}", resource, headers=headers)

    def apply(self, resource: dict, **options) -> dict:
        return accepted(self.try_apply(resource, **options))

    def create(self, resource: dict) -> dict:
        """Sends it as it is, with no merging and no check for unknown keys."""
        return accepted(self.call("POST", self.path(resource), resource))

    def get(self, resource: dict) -> dict:
        return accepted(self.call("GET", self.address_of(resource)))

    def delete(self, resource: dict) -> None:
        accepted(self.call("DELETE", f"{self.address_of(resource)}?gracePeriodSeconds=0"))

    def condition(self, resource: dict, reason: str = "Accepted") -> dict:
        """Waits until the condition `Accepted` has this reason, for the resource's latest generation."""
        seen = {}

        def find():
            now = self.get(resource)
            [condition] = now.get("status", {}).get("conditions", [{}])
            seen.update(condition)
            is_latest = condition.get("observedGeneration") == now["metadata"]["generation"]
            return is_latest and condition["reason"] == reason and condition

        try:
            return wait_until(find, f"the reason {reason}")
        except TimeoutError as error:
            raise AssertionError(f"{error}, and the last condition was {seen}") from None

    def namespace(self, name: str | None = None, **labels) -> str:
        name = name or f"team-{uuid.uuid4().hex[:8]}"
        self.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
        return name

    def team(self, name: str | None = None) -> str:
        """A namespace with the shipped Role that lets Doorward read its Secrets."""
        name = self.namespace(name)
        for resource in self._team_rbac:
            self.apply(resource | {"metadata": resource["metadata"] | {"namespace": name}})
        return name

    @cached_property
    def _team_rbac(self) -> list[dict]:
        return list(kustomize("team").values())

    def token(self, namespace: str, account: str, *audiences: str, pod: dict | None = None) -> str:
        """Makes the service account too."""
        resource = self.apply(manifest("v1", "ServiceAccount", namespace, account))
        spec = {"audiences": list(audiences), "expirationSeconds": 7200}
        if pod:
            spec["boundObjectRef"] = {"apiVersion": "v1", "kind": "Pod", "name": pod["metadata"]["name"]}
        answer = self.call("POST", f"{self.address_of(resource)}/token", {"spec": spec})
        return accepted(answer)["status"]["token"]

    def kubeconfig(self, token: str, address: str | None = None) -> dict[str, str]:
        """The environment of a client with this token."""
        server = {"server": f"https://{address or self.address}"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [
                {"name": "test", "cluster": server | {"certificate-authority": self.authority.cert_file}}
            ],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        }
        return {"KUBECONFIG": str(write_file(self.folder / f"{uuid.uuid4()}.yaml", config))}

    @cached_property
    def doorward_token(self) -> str:
        """Installs deploy/kubernetes/with-resources. The token has that account's rights, and no others."""
        resources = kustomize("with-resources")
        # It would make no pod, and its selector, which cannot change, would keep the chart's out.
        del resources["Deployment"]
        for resource in resources.values():
            self.apply(resource)
        for kind in ("AccessPolicy", "MCPWebhookConfig"):
            self.path(manifest(DOORWARD_API, kind, "default", ""))
        return self.token("doorward", "doorward")

    @cached_property
    def doorward_env(self) -> dict[str, str]:
        return self.kubeconfig(self.doorward_token)

    def kubectl(self, *args, stdin: str = "") -> str:
        command = [program("kubectl"), f"--cache-dir={self.folder}/kubectl", *map(str, args)]
        done = subprocess.run(
            command, env=self.kubeconfig(ADMIN), input=stdin, capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == 0, done.stderr
        return done.stdout


def accepted(answer: Response) -> dict:
    assert answer.status in (200, 201, 202), answer.text
    return answer.json()


def manifest(version: str, kind: str, namespace: str, name: str, **members) -> dict:
    metadata = {"name": name, "namespace": namespace}
    return json.loads(
        json.dumps({"apiVersion": version, "kind": kind, "metadata": metadata} | members, default=str)
    )


def access_policy(namespace: str, name: str, *hosts: dict, **definitions) -> dict:
    return manifest(DOORWARD_API, "AccessPolicy", namespace, name, spec={"hosts": hosts} | definitions)


def webhook_config(namespace: str, name: str, spec: dict) -> dict:
    return manifest(DOORWARD_API, "MCPWebhookConfig", namespace, name, spec=spec)


def secret(namespace: str, name: str, labels: dict = READABLE, **texts: str) -> dict:
    data = {key: base64.b64encode(text.encode()).decode() for key, text in texts.items()}
    resource = manifest("v1", "Secret", namespace, name, data=data)
    resource["metadata"]["labels"] = labels
    return resource


def as_yaml(*resources: dict) -> str:
    return yaml.safe_dump_all(resources, sort_keys=False)
