"""The shipped policy behind a real Envoy that is set up as each control plane would set it up."""

import re

import pytest

from support import emissary, envoy_gateway, gateway_api, istio
from support.backend import Reply
from support.check import HOST
from support.control_planes import of_kind, resources_in
from support.http_client import request
from support.mcp_gateway import call, refusal, rpc
from support.ports import free_address
from support.upstream import echoed

EXT_AUTHZ = {
    "emissary-grpc": (emissary, ["emissary/grpc.yaml"]),
    "emissary-http": (emissary, ["emissary/http.yaml"]),
    "istio": (istio, ["istio/mesh-config.yaml", "istio/authorization-policy.yaml"]),
    "envoy-gateway": (envoy_gateway, ["envoy-gateway/security-policy.yaml"]),
    "gateway-api": (gateway_api, ["gateway-api/external-auth.yaml"]),
}
EXT_PROC = {
    "istio-mcp": (istio, ["istio/mcp.yaml"]),
    "envoy-gateway-mcp": (envoy_gateway, ["envoy-gateway/mcp.yaml"]),
}
PLANES = EXT_AUTHZ | EXT_PROC
FORGED = [
    "x-auth-user",
    "X-Auth-Groups",
    "x-auth-admin",
    "x_auth_user",
    "x.auth.user",
    "x-user-id",
    "x-auth-late",
]


def start(lab, plane: str, ports, edit=lambda _: None):
    model, files = PLANES[plane]
    resources = resources_in(*files)
    edit(resources)
    if model is emissary:
        resources.append(emissary.mapping())
    if model is envoy_gateway:
        resources += envoy_gateway.site()
    return model.start(lab, resources, ports)


def send_bodies(resources: list[dict]) -> None:
    """Makes the changes that the manual gives for policies that read bodies."""
    for service in of_kind(resources, "AuthService"):
        service["spec"]["include_body"]["max_bytes"] = 65536
    for policy in of_kind(resources, "AuthorizationPolicy"):
        policy["spec"]["provider"]["name"] = "doorward-with-body"
    for policy in of_kind(resources, "SecurityPolicy"):
        policy["spec"]["extAuth"]["bodyToExtAuth"] = {"maxRequestBytes": 65536}
    for route in of_kind(resources, "HTTPRoute"):
        route["spec"]["rules"][0]["filters"][0]["externalAuth"]["forwardBody"] = {"maxSize": 65535}


@pytest.fixture(scope="module", params=PLANES)
def plane(request):
    return request.param


@pytest.fixture(scope="module")
def envoy(module_lab, plane, ports):
    return start(module_lab, plane, ports)


@pytest.fixture(scope="module")
def with_bodies(module_lab, plane, ports, envoy):
    return envoy if plane in EXT_PROC else start(module_lab, plane, ports, send_bodies)


def test_an_allow_carries_the_identity_and_not_the_token(envoy, issuer):
    seen = echoed(envoy.get("/admin", host=HOST, token=issuer.token(groups=["admins", "ops"]))).headers
    assert (seen.all("x-auth-user"), seen.all("x-auth-groups")) == (["alice"], ["admins,ops"])
    assert "authorization" not in seen


@pytest.mark.parametrize("path", ["/orders", "/public/logo.png"])
def test_no_identity_header_of_the_client_survives(envoy, plane, issuer, path):
    names = FORGED
    if plane.startswith("envoy-gateway"):
        # It refuses a name with an underscore.
        assert envoy.get(path, host=HOST, token=issuer.token(), headers={"x_auth_user": "a"}).status == 400
        names = [name for name in FORGED if "_" not in name]
    headers = [(name, "forged") for name in names * 2] + [("x-other", "kept"), ("x-user-agent", "kept")]
    seen = echoed(envoy.get(path, host=HOST, token=issuer.token(), headers=headers)).headers
    assert [name for name, value in seen if "forged" in value] == []
    assert (seen["x-other"], seen["x-user-agent"]) == ("kept", "kept")


@pytest.mark.parametrize(
    ("path", "claims", "headers", "status", "code"),
    [
        ("/orders", None, {}, 401, "missing_credentials"),
        ("/orders", {"aud": "other"}, {}, 401, "invalid_credentials"),
        ("/admin", {}, {"x-auth-groups": "admins"}, 403, "policy_denied"),
        ("/public/%ff", None, {}, 400, "bad_request"),
    ],
)
def test_a_refusal_reaches_the_client_whole(envoy, issuer, path, claims, headers, status, code):
    token = None if claims is None else issuer.token(**claims)
    response = envoy.get(path, host=HOST, token=token, headers=headers)
    assert (response.status, response.error) == (status, code)
    assert response.headers["content-type"] == "application/json"
    assert ("www-authenticate" in response.headers) == (status == 401)


def test_a_rule_on_the_body_refuses_when_the_gateway_sends_none(envoy, plane, issuer):
    response = envoy.post("/refund", host=HOST, token=issuer.token(), body={"amount": 1})
    assert response.status in ([200] if plane in EXT_PROC else [400, 413])


def test_the_documented_settings_let_rules_read_bodies(with_bodies, plane, issuer):
    bodies = [{"amount": 99}, {"amount": 100}, {"amount": 1, "padding": "x" * 65536}]
    responses = [with_bodies.post("/refund", token=issuer.token(), body=body) for body in bodies]
    assert [response.status for response in responses] == [200, 403, 413]
    if plane in ("istio", "emissary-http", *EXT_PROC):
        options = {"body": b'{"amount": 1, "\xff": 1}', "headers": {"content-type": "application/json"}}
        assert with_bodies.post("/refund", token=issuer.token(), **options).status == 400


@pytest.mark.parametrize("method", ["GET", "DELETE"])
def test_a_body_on_a_method_that_rarely_has_one_does_not_pass_unseen(
    envoy, with_bodies, plane, issuer, method
):
    envoy = envoy if plane.startswith("emissary") else with_bodies
    chunked = {"body": b"3\r\na b\r\n0\r\n\r\n", "headers": {"transfer-encoding": "chunked"}}
    for options in chunked, {"body": b"a b"}:
        options |= {"token": issuer.token()}
        assert echoed(envoy.request(method, "/orders", **options)).body == b"a b"
        assert envoy.request(method, "/items", **options).status in (400, 413)
    assert envoy.request(method, "/items", token=issuer.token()).status == 200


@pytest.mark.parametrize("name", EXT_AUTHZ)
def test_an_upload_of_some_megabytes_passes(lab, name, ports, issuer):
    envoy = start(lab, name, ports)
    assert len(echoed(envoy.post("/orders", token=issuer.token(), body=b"x" * 3_000_000)).body) == 3_000_000


@pytest.mark.parametrize("name", [name for name in PLANES if name != "gateway-api"])
def test_more_than_1024_checks_may_be_open(lab, name, ports):
    clusters = request(start(lab, name, ports).admin, "GET", "/clusters").text
    limits = re.findall(
        r"^\S*(?:ext|outbound)\S*::default_priority::max_(?:pending_)?requests::(\d+)", clusters, re.M
    )
    assert len(limits) == 2 and min(map(int, limits)) >= 20000


def test_without_doorward_nothing_passes(lab, plane):
    envoy = start(lab, plane, {9191: free_address(), 9193: free_address()})
    # These two have no setting for the status.
    assert envoy.get("/public/logo.png").status == {"gateway-api": 403, "istio-mcp": 500}.get(plane, 503)


@pytest.mark.parametrize("name", EXT_PROC)
def test_over_ext_proc_calls_are_judged_and_tool_lists_filtered(lab, name, ports, issuer):
    envoy, token = start(lab, name, ports), issuer.token()

    def post(message):
        return envoy.post("/mcp", token=token, body=message)

    assert echoed(post(call("search", text="x" * 1_000_000))).path == "/mcp"
    assert refusal(post(call("drop")))[0] == 403
    too_long = post(call("search", text="x" * 1_100_000))
    assert (too_long.status, too_long.json()["error"]["data"]["error"]) == (413, "body_too_large")
    assert echoed(envoy.get("/where", token=token)).headers["x-auth-groups"] == "127.0.0.1"

    lab.upstream.reply = Reply(
        {"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "search"}, {"name": "drop"}]}}
    )
    assert post(rpc("tools/list")).json()["result"]["tools"] == [{"name": "search"}]


def test_external_auth_over_http_would_keep_a_forged_header_and_lose_the_body(lab, ports, issuer):
    def over_http(resources):
        [settings] = resources[0]["spec"]["rules"][0]["filters"]
        backend = settings["externalAuth"]["backendRef"] | {"port": 9193}
        settings["externalAuth"] = {"protocol": "HTTP", "backendRef": backend, "http": {}}

    envoy = start(lab, "gateway-api", ports, over_http)
    envoy.post("/orders", token=issuer.token(), headers={"x-auth-admin": "forged"}, body=b"a")
    assert (lab.upstream.calls[0].headers["x-auth-admin"], lab.upstream.calls[0].body) == ("forged", b"")
