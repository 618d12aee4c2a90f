"""A model of the Gateway API's `ExternalAuth` filter on an Envoy, after httproute_types.go in its 1.6."""

from . import envoy_config
from .control_planes import of_kind, resolve
from .envoy import Envoy


def start(lab, resources: list[dict], ports: dict[int, str]) -> Envoy:
    [route], [grant] = of_kind(resources, "HTTPRoute"), of_kind(resources, "ReferenceGrant")
    [rule] = route["spec"]["rules"]
    [settings] = (each["externalAuth"] for each in rule["filters"] if each["type"] == "ExternalAuth")
    backend = settings["backendRef"]
    source = {"group": "gateway.networking.k8s.io", "kind": "HTTPRoute"}
    assert source | {"namespace": route["metadata"]["namespace"]} in grant["spec"]["from"]
    assert {"group": "", "kind": "Service", "name": backend["name"]} in grant["spec"]["to"]
    assert grant["metadata"]["namespace"] == backend["namespace"]

    protocol = settings["protocol"].lower()
    cluster = envoy_config.cluster(
        "doorward", resolve(ports, **backend, protocol=protocol), http2=protocol == "grpc"
    )
    return lab.envoy(ext_authz=_external_auth(**settings), clusters=[cluster])


def _external_auth(protocol, backendRef, grpc=None, http=None, forwardBody=None) -> dict:
    # An empty list of headers means all of them, except toward an HTTP server, which gets five.
    assert {"GRPC": grpc, "HTTP": http}[protocol] == {}
    settings = {"with_request_body": forwardBody and {"max_request_bytes": forwardBody["maxSize"]}}
    if protocol == "GRPC":
        return settings
    service = {
        "server_uri": {"uri": "http://doorward", "cluster": "doorward", "timeout": "30s"},
        "authorization_response": {
            "allowed_upstream_headers": {"patterns": [{"safe_regex": {"regex": "[^:].*"}}]}
        },
    }
    return settings | {"http_service": service}
