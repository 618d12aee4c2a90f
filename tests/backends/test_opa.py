"""A real OPA, with policies that were written for its Envoy plugin."""

import re
import time

import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse

from support.backend_policy import metric, policy, tool_call
from support.check import HOST, check_request
from support.grpc_backend import GrpcBackend
from support.opa import Opa, plugin_input

RULES = """
echo := {"allowed": false, "body": json.marshal(input)}

default certified := false
certified if input.source_principal

default zoned := false
zoned if input.attributes.contextExtensions

default no_delete := true
no_delete := false if input.attributes.request.http.headers[":method"] == "DELETE"

default no_admin := true
no_admin := false if input.parsed_body.role[_] == "admin"
no_admin := false if input.parsed_query.role[_] == "admin"
no_admin := false if input.parsed_path[_] == "admin"

default open_in_the_past := true
open_in_the_past := false if input.attributes.request.time.seconds > 1000000000

default search := false
search if {
    http := input.attributes.request.http
    http.headers["content-type"] == "application/json"
    http.size == count(http.body)
    input.parsed_body.params.name == "search"
}

mistyped_removal := {"allowed": true, "request_headers_to_remove": "x-debug"}
"""
SEND = {"headers": ["x-tenant", "x-empty"], "query": True, "body": True}
FORM = {"content-type": "application/x-www-form-urlencoded"}


@pytest.fixture(scope="module")
def opa(module_lab):
    opa = module_lab.own(Opa(module_lab.folder, RULES))
    opa.wait_until_ready()
    return opa


@pytest.fixture(scope="module")
def recorder(module_lab):
    """An ext_authz server that allows, and keeps what it was asked."""
    return module_lab.own(GrpcBackend(CheckResponse(status={"code": 0})))


@pytest.fixture(scope="module")
def doorward(module_lab, opa, recorder):
    rules = re.findall(r"^(?:default )?(\w+) :=", RULES, re.MULTILINE)
    common = {"protocol": "opa", "send": SEND, "on_error": "allow"}
    backends = {rule: common | {"url": opa.url(rule)} for rule in rules}
    backends["recorder"] = {"url": recorder.url, "protocol": "ext_authz", "send": SEND}
    backends["cached"] = {"url": opa.url("no_delete"), "protocol": "opa", "cache": {"allow_ttl": "1h"}}
    backends["slash"] = common | {"url": opa.url("certified/")}
    routes = [
        {"path": "/no_admin/form", "check": "no_admin", "body": {}},
        {"path": "/both/*", "check": ["recorder", "echo"]},
        {"path": "/both/body", "check": ["recorder", "echo"], "body": {}},
        {"path": "/both/mcp", "check": ["recorder", "search"], "mcp": {"tools": {"*": {}}}},
    ]
    return module_lab.doorward(policy(backends, routes, allow_encoded_slashes=True))


@pytest.mark.parametrize(
    ("path", "parts", "status"),
    [
        ("/certified", {}, 403),
        ("/certified", {"principal": "spiffe://test/web"}, 200),
        ("/zoned", {}, 403),
        ("/zoned", {"context": {"zone": "a"}}, 200),
        ("/no_delete", {"method": "DELETE"}, 403),
        ("/no_delete", {}, 200),
        ("/no_admin/form", {"method": "POST", "headers": FORM, "body": "role=admin"}, 403),
        ("/no_admin/form", {"method": "POST", "headers": FORM, "body": "role=guest"}, 200),
        ("/no_admin/form", {"method": "POST", "headers": FORM, "body": "role=%"}, 400),
        ("/no_admin?role=admin", {}, 403),
        ("/no_admin?role=a%3Bb", {}, 200),
        ("/no_admin?a=1;role=admin", {}, 400),
        ("/no_admin?role=%a", {}, 400),
        ("/no_admin/a%2Fadmin", {}, 403),
        ("/no_admin/a%252Fadmin", {}, 200),
        ("/open_in_the_past", {}, 403),
        ("/mistyped_removal", {}, 503),
        # OPA answers a final slash with a redirect.
        ("/slash", {}, 503),
    ],
    ids=str,
)
def test_a_policy_for_the_plugin_decides_as_it_would_there(doorward, path, parts, status):
    answer = doorward.check(path, **parts)
    assert (answer.allowed, answer.status) == (status == 200, status)


@pytest.fixture(scope="module")
def direct(module_lab, recorder):
    """Envoy asking the recorder itself, as it would ask the plugin."""
    buffered = {"with_request_body": {"max_request_bytes": 8192}}
    return module_lab.envoy(recorder.url.removeprefix("http://"), ext_authz=buffered)


def comparable(given: dict) -> dict:
    """Less the members that differ from call to call."""
    request = given["attributes"]["request"]
    assert abs(request.pop("time")["seconds"] - time.time()) < 600
    assert isinstance(request["http"].pop("id"), str)
    return given


def less_what_is_not_sent(given: dict) -> dict:
    """The differences that the manual lists."""
    attributes, http = given["attributes"], given["attributes"]["request"]["http"]
    for name in ("destination", "metadataContext", "routeMetadataContext"):
        attributes.pop(name, None)
    del attributes["source"]["address"]["socketAddress"]["portValue"], http["protocol"]
    about_body = ["content-type", "content-length", "x-envoy-auth-partial-body"] if "body" in http else []
    sent = [*SEND["headers"], *about_body, ":authority", ":method", ":path", ":scheme"]
    http["headers"] = {name: value for name, value in http["headers"].items() if name in sent}
    return given


@pytest.mark.parametrize(
    ("method", "path", "headers", "body"),
    [
        ("GET", "/both", {}, b""),
        ("GET", "/both/a%20b/%C3%A9+/c%2Fd?a=1&a=b+c%21&flag&=x&&e=", {"x-tenant": "a", "x-empty": ""}, b""),
        ("POST", "/both/body", {}, {"n": 10**20, "none": None, "empty": "", "list": [0, {}]}),
        ("POST", "/both/body", FORM, "a=1&b%5B%5D=x+y&b%5B%5D=&c"),
        ("POST", "/both/body", FORM | {"content-length": "0"}, b""),
    ],
    ids=["bare", "path and query", "json", "form", "empty form"],
)
def test_the_input_is_what_the_plugin_makes_of_envoys_request(
    doorward, direct, recorder, method, path, headers, body
):
    assert direct.request(method, path, headers=headers | {"host": HOST}, body=body).status == 200
    from_envoy = recorder.calls[-1]
    expected = less_what_is_not_sent(comparable(plugin_input(from_envoy)))

    assert comparable(doorward.client.send(from_envoy).json()) == expected | {"claims": {}}
    # The plugin itself may stand behind the `ext_authz` protocol.
    passed_on = comparable(plugin_input(recorder.calls[-1]))
    del passed_on["attributes"]["request"]["http"]["headers"]["x-doorward-via"]
    assert passed_on == expected


def test_the_peer_is_described_as_the_gateway_described_it(doorward, recorder):
    request = check_request("/both", principal="spiffe://test/web", context={"zone": ""})
    request.attributes.source.certificate = "-----BEGIN%20CERTIFICATE-----"
    expected = less_what_is_not_sent(plugin_input(request))
    for given in (doorward.client.send(request).json(), plugin_input(recorder.calls[-1])):
        assert given["source_principal"] == "spiffe://test/web"
        assert given["attributes"]["source"] == expected["attributes"]["source"]
        assert given["attributes"]["contextExtensions"] == {"zone": ""}


def test_an_mcp_message_is_a_json_body(doorward, recorder):
    call = tool_call("search", limit=1)
    assert doorward.check("/both/mcp", **call).allowed
    assert plugin_input(recorder.calls[-1])["parsed_body"] == call["body"]
    assert not doorward.check("/both/mcp", **tool_call("drop")).allowed


def test_the_spelling_of_a_content_type_does_not_hide_the_body(doorward, recorder):
    headers = {"content-type": "Application/JSON; a=unsent"}
    answer = doorward.check("/both/body", method="POST", headers=headers, body='{"n": 1}')
    assert answer.json()["parsed_body"] == plugin_input(recorder.calls[-1])["parsed_body"] == {"n": 1}
    assert "unsent" not in answer.text


def test_a_connection_has_no_request(lab, opa, recorder):
    backends = {
        "recorder": {"url": recorder.url, "protocol": "ext_authz"},
        "echo": {"url": opa.url("echo"), "protocol": "opa"},
    }
    doorward = lab.doorward(policy(backends, check=list(backends)))
    source = {"address": {"socket_address": {"address": "192.0.2.1"}}}
    request = CheckRequest(attributes={"source": source, "tls_session": {"sni": HOST}})
    assert doorward.client.send(request).json() == plugin_input(request) | {"claims": {}}
    assert recorder.calls[-1] == request


def test_only_what_is_sent_splits_the_cache(doorward):
    for number, certificate in enumerate(["a", "a", "b"]):
        request = check_request(f"/cached?n={number}", headers={"x-other": str(number)})
        request.attributes.source.address.socket_address.port_value = 40000 + number
        request.attributes.source.certificate = certificate
        assert doorward.client.send(request).allowed
    assert metric(doorward, "backend_calls_total", backend="cached") == 2
