"""Envoy Gateway's own translator, and a real Envoy on what it makes. Only addresses are changed."""

import copy
import functools
import json
import subprocess

import yaml

from .check import HOST
from .control_planes import doorward_service
from .envoy import Envoy
from .envoy_config import socket_address
from .ports import free_address
from .programs import program

GROUP = "gateway.networking.k8s.io"
_SHOP_PORT = 3000


def resource(kind: str, name: str, version: str = f"{GROUP}/v1", **spec) -> dict:
    return {
        "apiVersion": version,
        "kind": kind,
        "metadata": {"name": name, "namespace": "default"},
        "spec": spec,
    }


def site(gateway_settings: dict | None = None) -> list[dict]:
    """What a cluster has before our files: the Gateway `eg`, a route to the shop, and both Services."""
    gateway_class = resource(
        "GatewayClass", "eg", controllerName="gateway.envoyproxy.io/gatewayclass-controller"
    )
    del gateway_class["metadata"]["namespace"]
    listeners = [{"name": "http", "protocol": "HTTP", "port": 8080}]
    rules = [{"backendRefs": [{"name": "shop", "port": _SHOP_PORT}]}]
    doorward = copy.deepcopy(doorward_service())
    doorward["spec"]["clusterIP"] = "127.0.0.1"
    return [
        gateway_class,
        resource("Gateway", "eg", gatewayClassName="eg", listeners=listeners, **gateway_settings or {}),
        resource("HTTPRoute", "shop", parentRefs=[{"name": "eg"}], hostnames=[HOST], rules=rules),
        resource("Service", "shop", "v1", clusterIP="127.0.0.1", ports=[{"port": _SHOP_PORT}]),
        doorward,
    ]


def translate(resources: list[dict]) -> dict:
    """The resources with their statuses, by kind, and the configuration under `xds`."""
    return json.loads(_egctl(yaml.safe_dump_all(resources)))


@functools.cache
def _egctl(text: str) -> str:
    command = [program("egctl"), "x", "translate", "--from", "gateway-api", "--to", "gateway-api,xds"]
    command += ["--type", "all", "--add-missing-resources", "--output", "json", "--file", "-"]
    return subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True).stdout


def start(lab, resources: list[dict], ports: dict[int, str], env: dict | None = None) -> Envoy:
    address, ports = free_address(), ports | {_SHOP_PORT: lab.upstream.address}
    dump = {
        name: part
        for each in translate(resources)["xds"]["default/eg"]["configs"]
        for name, part in each.items()
    }
    endpoints = {
        each["clusterName"]: each for each in _unpack(dump["dynamicEndpointConfigs"], "endpointConfig")
    }
    routes = {each["name"]: each for each in _unpack(dump["dynamicRouteConfigs"], "routeConfig")}

    clusters = _unpack(dump["dynamicActiveClusters"], "cluster")
    for cluster in clusters:
        assignment = endpoints[cluster.pop("edsClusterConfig")["serviceName"]]
        cluster |= {"type": "STATIC", "loadAssignment": assignment}
        for each in (each["endpoint"] for group in assignment["endpoints"] for each in group["lbEndpoints"]):
            each["address"] = socket_address(ports[each["address"]["socketAddress"]["portValue"]])

    listeners = _unpack([each["activeState"] for each in dump["dynamicListeners"]], "listener")
    [listener] = (each for each in listeners if each["name"] == "default/eg/http")
    listener["address"] = socket_address(address)
    manager = listener["defaultFilterChain"]["filters"][-1]["typedConfig"]
    manager["routeConfig"] = routes[manager.pop("rds")["routeConfigName"]]
    static = {"listeners": [listener], "clusters": clusters}
    return lab.envoy(address=address, bootstrap={"static_resources": static}, env=env)


def _unpack(entries: list[dict], key: str) -> list[dict]:
    return [{name: value for name, value in each[key].items() if name != "@type"} for each in entries]
