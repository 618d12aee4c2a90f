"""Settings of deploy/envoy that no decision shows."""

import select

import pytest
import yaml

from support.backend import Reply
from support.check import HOST
from support.envoy_module import listener_of, manager_of
from support.gateways import DEPLOY, Replica, start_gateway
from support.http_client import receive, request, send
from support.mcp_gateway import mcp_envoy
from support.serving import policy
from support.wait import wait_until

MIB = 1 << 20
APP = {"origin": "https://app.example.com"}


@pytest.mark.parametrize("name", ["envoy", "envoy-http"])
@pytest.mark.parametrize(("keeps_setting", "status"), [(True, 200), (False, 413)])
def test_a_body_limit_over_1_mib_needs_the_files_larger_buffer(lab, name, keeps_setting, status):
    def buffer_more(config):
        route = manager_of(config)["route_config"]["virtual_hosts"][0]["routes"][0]
        [settings] = route["typed_per_filter_config"].values()
        settings["check_settings"]["with_request_body"]["max_request_bytes"] = MIB * 3 // 2
        if not keeps_setting:
            del listener_of(config)["per_connection_buffer_limit_bytes"]

    def received() -> int:
        stats = request(gateway.admin, "GET", "/stats?filter=ingress.downstream_cx_rx_bytes_total")
        return int(stats.text.split()[1])

    gateway = start_gateway(lab, name, Replica(lab, policy()), edit=buffer_more)
    body = b"x" * (MIB * 5 // 4)
    headers = {"content-length": str(len(body) + 1)}
    with send(gateway.address, "POST", "/orders/1/refund", host=HOST, headers=headers, body=body) as client:
        # A body that ends in the read which fills the buffer would pass either way.
        wait_until(lambda: received() > MIB * 9 // 8 or select.select([client], [], [], 0)[0])
        client.sendall(b"x")
        assert receive(client).status == status


def test_the_approvals_files_buffer_is_larger_than_the_body_that_it_sends():
    config = yaml.safe_load((DEPLOY / "envoy/approvals.yaml").read_text())
    sent = manager_of(config)["http_filters"][0]["typed_config"]["with_request_body"]["max_request_bytes"]
    assert listener_of(config)["per_connection_buffer_limit_bytes"] > sent


def test_beside_an_mcp_route_a_websocket_opens_and_on_it_none_does(lab):
    upgrade = {"connection": "upgrade", "upgrade": "websocket"}
    lab.upstream.reply = Reply(status=101, headers=upgrade)
    routes = [{"path": "/mcp", "mcp": {"tools": {"search": {}}}}]
    envoy = mcp_envoy(lab, lab.doorward(policy(host={"routes": routes})))
    for path, status in [("/live", b"101"), ("/mcp", b"400")]:
        connection = send(envoy.address, "GET", path, host=HOST, headers=upgrade, timeout=10)
        with connection, connection.makefile("rb") as response:
            assert response.readline().split()[1] == status


def test_an_upgrade_header_does_not_hide_a_body_from_ext_proc(lab):
    routes = [{"path": "/pay", "body": {}, "require": "!has(request.body.force)"}]
    envoy = mcp_envoy(lab, lab.doorward(policy(host={"routes": routes})))
    headers = {"upgrade": "websocket", "transfer-encoding": "chunked", "content-type": "application/json"}
    body = b'b\r\n{"force":1}\r\n0\r\n\r\n'
    assert envoy.request("DELETE", "/pay", headers=headers, body=body).status == 403
    assert (
        envoy.request("DELETE", "/pay", headers=headers | {"connection": "upgrade"}, body=body).status == 400
    )


def test_a_page_of_the_listed_origin_can_call_through_the_module_and_read_its_refusal(lab):
    envoy = lab.module(policy(lab.issuer()))
    asks = {"access-control-request-method": "POST", "access-control-request-headers": "authorization"}
    preflight, refusal = envoy.request("OPTIONS", headers=APP | asks), envoy.request(headers=APP)

    assert (preflight.status, refusal.status, lab.upstream.calls) == (200, 401, [])
    assert "authorization" in preflight.headers["access-control-allow-headers"]
    assert refusal.headers["access-control-allow-origin"] == APP["origin"]
    assert "www-authenticate" in refusal.headers["access-control-expose-headers"]
    other = envoy.request(headers={"origin": "https://other.example.com"})
    assert "access-control-allow-origin" not in other.headers
