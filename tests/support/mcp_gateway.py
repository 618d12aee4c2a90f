"""The shipped Envoy configuration for MCP, and the messages that go through it."""

import yaml

from .backend import Reply
from .envoy import Envoy
from .envoy_config import socket_address
from .http_client import Response
from .ports import free_address
from .programs import ROOT


def mcp_envoy(lab, doorward, upstream=None, *, address=None, mode=None, edit=None, **ext_proc) -> Envoy:
    """deploy/envoy/mcp.yaml on free ports. `mode` and `ext_proc` override settings of its filter.

    `edit` is called with the connection manager and the clusters.
    """
    config = yaml.safe_load((ROOT / "deploy/envoy/mcp.yaml").read_text())
    address = address or free_address()
    [listener] = config["static_resources"]["listeners"]
    listener["address"] = socket_address(address)
    targets = {"upstream": upstream or lab.upstream.address, "doorward": doorward.grpc}
    for cluster in config["static_resources"]["clusters"]:
        [endpoint] = cluster["load_assignment"]["endpoints"][0]["lb_endpoints"]
        endpoint["endpoint"]["address"] = socket_address(targets[cluster["name"]])
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    settings = manager["http_filters"][1]["typed_config"]
    settings["processing_mode"] |= mode or {}
    settings |= ext_proc
    if edit:
        edit(manager, config["static_resources"]["clusters"])
    envoy = lab.own(Envoy(lab.folder, {}, [], address, config))
    envoy.wait_until_ready()
    return envoy


def policy(issuer, *routes: dict, **backends) -> dict:
    """One host for any domain. A backend is a `Backend` or its settings."""
    host = {"name": "tools", "domains": ["*"], "authenticate": ["corp"], "routes": list(routes)}
    return {
        "authenticators": {"corp": issuer.authenticator()},
        "backends": {
            name: each if isinstance(each, dict) else {"url": each.url, "timeout": "30s"}
            for name, each in backends.items()
        },
        "hosts": [host | {"headers": {"x-auth-user": "claims.sub"}}],
    }


def rpc(method: str, /, **params) -> dict:
    return {"jsonrpc": "2.0", "id": 7, "method": method, "params": params}


def call(tool: str, /, **arguments) -> dict:
    return rpc("tools/call", name=tool, arguments=arguments)


def patch(*operations: dict, **members) -> Reply:
    return Reply({"allowed": True, "patch_type": "json_patch", "patch": list(operations)} | members)


def set_argument(name: str, value) -> dict:
    return {"op": "add", "path": f"/mcp_request/params/arguments/{name}", "value": value}


def refusal(response: Response) -> tuple[int, str]:
    """The status and reason code in a JSON-RPC error that came in HTTP 200, as the answer to `rpc`."""
    assert (response.status, response.json().get("id")) == (200, 7), response
    data = response.json()["error"]["data"]
    return data["status"], data["error"]
