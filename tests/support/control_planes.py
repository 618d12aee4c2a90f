"""What the control planes in emissary.py, istio.py, envoy_gateway.py and gateway_api.py share.

Each has `start(lab, resources, ports)`, which gives a real Envoy that is set up from those resources.
`ports` maps each port of Doorward's Service to the address that serves it.

Envoy Gateway's own translator is run. The others are models of their sources, whose functions take a
resource's fields as keyword arguments, so a field that the model does not know is an error.
"""

import functools

import yaml

from .manifests import DEPLOY, kustomize


def resources_in(*paths: str) -> list[dict]:
    """Of these files in deploy/."""
    return [each for path in paths for each in yaml.safe_load_all((DEPLOY / path).read_text())]


def of_kind(resources: list[dict], kind: str) -> list[dict]:
    return [each for each in resources if each["kind"] == kind]


def spec_of(resources: list[dict], kind: str) -> dict:
    [resource] = of_kind(resources, kind)
    return resource["spec"]


@functools.cache
def doorward_service() -> dict:
    return kustomize("base")["Service"]


def resolve(ports: dict[int, str], name: str, namespace: str, port: int, protocol: str = "grpc") -> str:
    """Fails unless the shipped Service has this name, and serves the protocol on this port."""
    service = doorward_service()
    assert (name, namespace) == (service["metadata"]["name"], service["metadata"]["namespace"])
    assert (protocol, port) in [(each["name"], each["port"]) for each in service["spec"]["ports"]]
    return ports[port]
