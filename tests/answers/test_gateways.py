"""The policy's own answers, metadata and lookups, through each real gateway."""

import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse

from support.backend import Reply
from support.backend_policy import policy
from support.envoy_module import manager_of
from support.gateways import GATEWAYS, Replica, start_gateway
from support.grpc_backend import GrpcBackend, policy_pb2
from support.http_client import request
from support.mcp_gateway import mcp_envoy
from support.upstream import echoed

PAGE = {"accept": "text/html"}
# These speak gRPC or run the engine themselves, and know its metadata by this name.
NAMESPACES = {"envoy": "envoy.filters.http.ext_authz", "envoy-module": "doorward", "ext_proc": "doorward"}


@pytest.fixture(scope="module")
def replica(module_lab):
    tier = module_lab.backend(Reply({"allowed": True, "metadata": {"tier": "gold"}}))
    routes = [
        {
            "path": "/rule/{status}",
            "require": [{"rule": f'request.params.status != "{n}"', "status": n} for n in (402, 409, 451)],
        },
        {
            "path": "/page",
            "require": "false",
            "denials": {"default": {"page_file": "no.html", "status": 404}},
        },
        {"path": "/away", "require": "false", "denials": {"default": {"redirect": "/help", "status": 303}}},
        {"path": "/broken", "require": "false", "denials": {"default": {"status": 500}}},
        {"path": "/old", "respond": {"status": 308, "headers": {"location": '"/new"'}}},
        {"path": "/gone", "respond": {"status": 410, "body": '"Gone."'}},
        {"path": "/hello", "respond": {"body": '"Hello."'}},
        {"path": "/plan", "headers": {"x-auth-groups": "lookups.account.plan"}},
        {
            "path": "/metadata",
            "metadata": {"plan": "lookups.account.plan", "seats": "[1, 2]"},
            "check": "tier",
        },
        {"path": "/admin/*", "require": "false"},
        {"path": "/admin/{id}:cancel", "inherit": True},
    ]
    settings = policy({"tier": {"url": tier.url, "accept": {"metadata": "tier"}}}, routes)
    account = {"url": module_lab.backend(Reply({"plan": "team"})).url, "timeout": "4s"}
    return Replica(
        module_lab, settings | {"lookups": {"account": account}}, files={"no.html": "<p>{{ denial.code }}"}
    )


@pytest.fixture(scope="module", params=[*GATEWAYS, "envoy-module", "ext_proc"])
def gateway(request, module_lab, replica):
    name = request.param

    def show_metadata(manager, *_):
        value = " ".join(f"%DYNAMIC_METADATA({NAMESPACES[name]}:{key})%" for key in ("plan", "seats", "tier"))
        manager["route_config"]["request_headers_to_add"] = [{"header": {"key": "x-seen", "value": value}}]

    if name == "ext_proc":
        return name, mcp_envoy(module_lab, replica.server, edit=show_metadata).address
    edit = (lambda config: show_metadata(manager_of(config))) if name in NAMESPACES else None
    return name, start_gateway(module_lab, name, replica, edit=edit).address


def ask(gateway, path, **options):
    return request(gateway[1], "GET", path, host="shop.example.com", **options)


@pytest.mark.parametrize(
    ("path", "status", "text", "location"),
    [
        ("/rule/402", 402, "policy_denied", None),
        ("/rule/409", 409, "policy_denied", None),
        ("/rule/451", 451, "policy_denied", None),
        ("/page", 404, "<p>policy_denied", None),
        ("/away", 303, "", "/help"),
        ("/old", 308, "", "/new"),
        ("/gone", 410, "Gone.", None),
        ("/admin/7:cancel", 403, "policy_denied", None),
    ],
)
def test_the_client_gets_the_policys_answer(gateway, upstream, path, status, text, location):
    response = ask(gateway, path, headers=PAGE)
    assert (response.status, upstream.calls) == (status, []) and text in response.text
    assert location is None or response.headers["location"].removeprefix(f"http://{gateway[1]}") == location


def test_a_denials_5xx_is_never_taken_for_an_outage(gateway, upstream):
    assert (ask(gateway, "/broken").status, upstream.calls) == (
        403 if gateway[0] == "envoy-http" else 500,
        [],
    )


def test_a_2xx_is_served_or_refused_and_never_an_allow(gateway, replica, upstream):
    response = ask(gateway, "/hello", headers={"x-request-id": gateway[0]})
    assert upstream.calls == []
    if gateway[0] in NAMESPACES:
        assert (response.status, response.text) == (200, "Hello.")
    else:
        line = replica.server.wait_for_log("decision", request_id=response.json()["request_id"])
        assert response.status == 403 and "here it would be an allow" in line["why"]


def test_a_lookup_reaches_the_upstream(gateway):
    assert echoed(ask(gateway, "/plan")).headers["x-auth-groups"] == "team"


def test_metadata_reaches_later_filters_or_the_request_is_refused(gateway, replica):
    response = ask(gateway, "/metadata")
    if gateway[0] in NAMESPACES:
        assert echoed(response).headers["x-seen"] == "team [1,2] gold"
    else:
        line = replica.server.wait_for_log("decision", request_id=response.json()["request_id"])
        assert response.status == 403 and "which this protocol cannot carry" in line["why"]


def test_each_backend_protocol_sets_only_the_metadata_that_is_accepted(lab):
    given = {"tier": "gold", "seats": 5, "subject": "root", "other": "a"}
    as_text = {key: str(value) for key, value in given.items()}
    checked = CheckResponse(status={"code": 0})
    checked.dynamic_metadata.update(given)
    servers = {
        "webhook": lab.backend(Reply({"allowed": True, "metadata": given})),
        "opa": lab.backend(Reply({"result": {"allowed": True, "dynamic_metadata": given}})),
        "authzen": lab.backend(Reply({"decision": True, "context": given})),
        "status": lab.backend(Reply(headers=as_text)),
        "grpc": lab.own(GrpcBackend(policy_pb2.DecideResponse(allowed=True, metadata=as_text))),
        "ext_authz": lab.own(GrpcBackend(checked)),
    }
    shared = {"accept": {"metadata": ["tier", "seats"]}, "cache": {"allow_ttl": "1m"}}
    backends = {name: {"url": server.url, "protocol": name} | shared for name, server in servers.items()}
    doorward = lab.doorward(policy(backends, metadata={"tier": '"none"', "gap": "claims.gap"}))
    for name in [*servers, *servers]:
        own = {"host": "shop", "route": name, "code": "ok"}
        assert doorward.check(f"/{name}").metadata == own | {"tier": "gold", "seats": "5"}
