"""deploy/istio: which proxies and ports its policies reach."""

import socket
import subprocess

import pytest

from support import istio
from support.check import HOST
from support.control_planes import of_kind, resources_in
from support.http_client import send
from support.manifests import DEPLOY, validate
from support.upstream import echoed

SELECTORS = "istio/authorization-policy.yaml"
GATEWAY = istio.Proxy("istio-ingress", {istio.GATEWAY_NAME: "gateway"})
WAYPOINT = istio.Proxy("shop", {istio.GATEWAY_NAME: "waypoint"}, service="shop")
HELM = istio.helm_gateway("istio-ingress", "istio-ingress")
FORMS = {
    "istioctl": (SELECTORS, istio.INGRESS),
    "helm": (SELECTORS, HELM),
    "gateway-api": ("istio/gateway-api.yaml", GATEWAY),
    "waypoint": ("istio/waypoint.yaml", WAYPOINT),
    "mcp, istioctl": ("istio/mcp.yaml", istio.INGRESS),
    "mcp, helm": ("istio/mcp.yaml", HELM),
    "mcp, gateway-api": ("istio/mcp.yaml", GATEWAY),
}


def mesh(file: str) -> list[dict]:
    return resources_in("istio/mesh-config.yaml", file)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_refuses_a_request_without_a_token_on_any_http_port(lab, ports, issuer, form):
    file, proxy = FORMS[form]
    envoy = istio.start(lab, mesh(file), ports, proxy, port=7777)
    assert [envoy.get(token=token).status for token in (None, issuer.token())] == [401, 200]


@pytest.mark.parametrize("proxy", [GATEWAY, WAYPOINT, istio.helm_gateway("edge", "edge")], ids=str)
def test_where_no_selector_matches_everything_passes(lab, ports, proxy):
    assert istio.start(lab, mesh(SELECTORS), ports, proxy).get().status == 200


@pytest.mark.parametrize("form", ["istioctl", "helm", "gateway-api"])
def test_a_tcp_port_is_cut_unless_it_is_listed(lab, ports, form):
    file, proxy = FORMS[form]
    assert istio.start(lab, mesh(file), ports, proxy, port=15443, is_tcp=True).get().status == 200
    with pytest.raises(ConnectionError):
        istio.start(lab, mesh(file), ports, proxy, port=5432, is_tcp=True).get()


def test_the_mcp_filter_leaves_tcp_ports_alone(lab, ports):
    assert istio.start(lab, mesh("istio/mcp.yaml"), ports, port=5432, is_tcp=True).get().status == 200


def test_the_mcp_filter_knows_the_address_behind_trusted_proxies(lab, ports, issuer):
    envoy = istio.start(lab, mesh("istio/mcp.yaml"), ports, xff_num_trusted_hops=1)
    response = envoy.get("/where", token=issuer.token(), headers={"x-forwarded-for": "203.0.113.9"})
    assert echoed(response).headers["x-auth-groups"] == "127.0.0.1"


def test_in_ambient_mode_only_the_waypoint_reaches_the_pods():
    resources, pod = resources_in("istio/waypoint.yaml"), istio.Proxy("shop", {"app": "shop"})
    callers = ["cluster.local/ns/shop/sa/waypoint", "cluster.local/ns/shop/sa/default", None]
    assert [istio.ztunnel_admits(resources, pod, caller) for caller in callers] == [True, False, False]


def test_an_upload_that_waits_for_100_continue_stalls_only_where_bodies_are_sent(lab, ports, issuer):
    def first_line(resources, timeout):
        headers = {"expect": "100-continue", "content-length": "1"}
        options = {"host": HOST, "token": issuer.token(), "headers": headers, "timeout": timeout}
        connection = send(istio.start(lab, resources, ports).address, "PUT", "/orders", **options)
        with connection, connection.makefile("rb") as response:
            return response.readline()

    resources = mesh(SELECTORS)
    assert first_line(resources, 30).startswith(b"HTTP/1.1 100")
    for policy in of_kind(resources, "AuthorizationPolicy"):
        policy["spec"]["provider"]["name"] = "doorward-with-body"
    with pytest.raises(socket.timeout):
        first_line(resources, 1)


@pytest.mark.parametrize("file", sorted(path.name for path in (DEPLOY / "istio").iterdir()))
def test_each_resource_fits_its_published_schema(file):
    for resource in resources_in(f"istio/{file}"):
        validate(resource)


def test_a_published_schema_can_refuse():
    policy = resources_in(SELECTORS)[0]
    policy["spec"]["action"] = "EXTERNAL"
    with pytest.raises(subprocess.CalledProcessError):
        validate(policy)
