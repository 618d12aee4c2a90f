"""Over ext_proc the client's address is the one that ext_authz gives, or unknown."""

import socket

import pytest
import yaml

from support import envoy_config
from support.check import HOST
from support.envoy import Envoy
from support.gateways import DEPLOY
from support.http_client import receive
from support.ports import free_address, split
from support.serving import policy
from support.upstream import echoed
from support.wait import PATIENCE

CLIENT, BALANCER, SANDBOX = "127.0.0.7", "127.0.0.8", "10.9.0.5"
BY_HEADER = envoy_config.typed(
    "http.original_ip_detection.custom_header.v3.CustomHeaderConfig", header_name="x-client"
)
MANAGERS = {
    "a trusted hop": {"xff_num_trusted_hops": 1},
    "no use_remote_address": {"use_remote_address": False},
    "a custom header": {
        "use_remote_address": False,
        "original_ip_detection_extensions": [{"name": "header", "typed_config": BY_HEADER}],
    },
}
FORGERIES = [SANDBOX, f"{SANDBOX}:4000", f"[::ffff:{SANDBOX}]:4000", f"::ffff:{SANDBOX}"]


@pytest.fixture(scope="module")
def doorward(module_lab):
    networks = [{"cidr": "10.9.0.0/16", "subject": "sandbox"}]
    where = {"path": "/where", "authenticate": ["anonymous"], "headers": {"x-auth-ip": "request.source_ip"}}
    settings = policy(
        host={"authenticate": ["net"], "routes": [where]},
        authenticators={"net": {"address": {"networks": networks}}},
        trusted_proxies=[BALANCER],
    )
    return module_lab.doorward(settings)


def start(lab, doorward, manager: dict, *, tells_peer: bool = False, **listener_settings) -> Envoy:
    config, address = yaml.safe_load((DEPLOY / "envoy/mcp.yaml").read_text()), free_address()
    [listener] = config["static_resources"]["listeners"]
    listener |= {"address": envoy_config.socket_address(address)} | listener_settings
    filters = listener["filter_chains"][0]["filters"]
    filters[-1]["typed_config"] |= manager
    if tells_peer:
        filters[:0] = yaml.safe_load((DEPLOY / "envoy/peer-filter.yaml").read_text())
    config["static_resources"]["clusters"] = [
        envoy_config.cluster("upstream", lab.upstream.address),
        envoy_config.cluster("doorward", doorward.grpc, http2=True),
    ]
    envoy = lab.own(Envoy(lab.folder, {}, [], address, config))
    envoy.wait_until_ready()
    return envoy


def get(envoy: Envoy, path: str, claimed: str | None, source: str = CLIENT, preface: str = ""):
    claims = f"x-forwarded-for: {claimed}\r\nx-client: {claimed}\r\n" if claimed else ""
    with socket.create_connection(split(envoy.address), PATIENCE, (source, 0)) as connection:
        connection.sendall(f"{preface}GET {path} HTTP/1.1\r\nhost: {HOST}\r\n{claims}\r\n".encode())
        return receive(connection)


def address(envoy: Envoy, claimed: str | None, **options) -> str | None:
    return echoed(get(envoy, "/where", claimed, **options)).headers.get("x-auth-ip")


@pytest.mark.parametrize("manager", MANAGERS)
def test_an_address_from_a_header_is_nobodys_identity(lab, doorward, manager):
    envoy = start(lab, doorward, MANAGERS[manager])
    assert [get(envoy, "/", claimed).status for claimed in FORGERIES] == [401] * len(FORGERIES)
    assert (address(envoy, None), address(envoy, SANDBOX)) == (CLIENT, None)
    assert "doorward.peer" in doorward.wait_for_log("client_address_unknown")["why"]
    assert len(doorward.logs("client_address_unknown")) == 1


@pytest.mark.parametrize("manager", MANAGERS)
def test_with_the_peer_filter_the_address_is_that_of_ext_authz(lab, doorward, manager):
    ext_proc = start(lab, doorward, MANAGERS[manager], tells_peer=True)
    ext_authz = lab.envoy(doorward, connection_manager={"use_remote_address": True} | MANAGERS[manager])
    for envoy in (ext_authz, ext_proc):
        assert address(envoy, SANDBOX) == CLIENT
        assert get(envoy, "/", SANDBOX).status == 401
    assert address(ext_proc, SANDBOX, source=BALANCER) == address(ext_authz, SANDBOX, source=BALANCER)


def test_a_trusted_balancer_names_the_client(lab, doorward):
    envoy = start(lab, doorward, MANAGERS["no use_remote_address"], tells_peer=True)
    assert get(envoy, "/", SANDBOX, source=BALANCER).status == 200


def test_the_proxy_protocols_address_is_the_connections(lab, doorward):
    reader = envoy_config.typed("filters.listener.proxy_protocol.v3.ProxyProtocol")
    filters = [{"name": "proxy", "typed_config": reader}]
    envoy = start(lab, doorward, MANAGERS["a trusted hop"], tells_peer=True, listener_filters=filters)
    preface = "PROXY TCP4 192.0.2.9 192.0.2.1 40000 80\r\n"
    assert address(envoy, SANDBOX, source=BALANCER, preface=preface) == "192.0.2.9"
