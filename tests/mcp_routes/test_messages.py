"""What an MCP route lets through, and how it refuses the rest, over ext_proc and ext_authz alike."""

import json
from types import SimpleNamespace

import pytest

from support import http_client
from support.mcp_gateway import call, mcp_envoy, policy, refusal, rpc
from support.ports import free_address
from support.upstream import echoed

JSON = {"content-type": "application/json"}
METADATA = "/.well-known/oauth-protected-resource/mcp"
VERSION = {"_meta": {"io.modelcontextprotocol/protocolVersion": "2026-07-28"}}
MCP = {
    "resource": "https://shop.example.com/mcp",
    "tools": {
        "query": {"require": 'mcp.arguments.database != "production"'},
        "drop": {"scopes": ["admin"]},
        "read_*": {},
        "read_secrets": {"require": "false"},
    },
    "prompts": {"greet": {"require": 'mcp.arguments.tone == "kind"'}, "plain": {}},
    "resources": {
        "file:///docs/*": {},
        "file:///docs/pay": {"require": "false"},
        "file:*": {"require": 'mcp.name.contains("/docs/")'},
        "https:*": {},
        "https://wiki.example.com/hr/*": {"require": "false"},
    },
    "methods": {"tasks/get": {}},
}


@pytest.fixture(scope="module")
def site(module_lab):
    issuer = module_lab.issuer()
    routes = [
        {"path": "/mcp", "scopes": ["use"], "mcp": MCP},
        {"path": "/status", "mcp": {"denials": "status"}},
    ]
    doorward = module_lab.doorward(policy(issuer, *routes))
    return SimpleNamespace(doorward=doorward, issuer=issuer, token=issuer.token(scope="use"))


@pytest.fixture(scope="module", params=["ext_proc", "ext_authz"])
def envoy(request, module_lab, site):
    if request.param == "ext_proc":
        return mcp_envoy(module_lab, site.doorward)
    body = {"with_request_body": {"max_request_bytes": 2 << 20, "pack_as_bytes": True}}
    return module_lab.envoy(site.doorward, ext_authz=body)


def listen(*uris: str) -> dict:
    return rpc("subscriptions/listen", notifications={"resourceSubscriptions": uris})


def complete(prompt: str) -> dict:
    return rpc("completion/complete", ref={"type": "ref/prompt", "name": prompt})


def short(value) -> str:
    return str(value).removeprefix("{'jsonrpc': '2.0', 'id': 7, 'method': ")[:80]


@pytest.mark.parametrize(
    "message",
    [
        *map(rpc, ["initialize", "server/discover", "ping", "prompts/list", "resources/templates/list"]),
        {"jsonrpc": "2.0", "method": "notifications/initialized"},
        {"jsonrpc": "2.0", "id": 1, "result": {}},
        call("query", database="staging"),
        call("read_mail"),
        call("read_".ljust(4096, "x")),
        rpc("prompts/get", name="greet", arguments={"tone": "kind"}),
        rpc("resources/read", uri="file:///docs/guide"),
        rpc("resources/read", uri="https://wiki.example.com/hrefs"),
        rpc("resources/read", uri="https://wiki.example.com:443/news"),
        listen(*["file:///docs/guide"] * 100),
        complete("plain"),
        rpc("tasks/get", taskId="1"),
    ],
    ids=short,
)
def test_what_is_allowed_reaches_the_server_byte_for_byte_once_authenticated(site, envoy, message):
    body = json.dumps(message, indent=3).encode()
    assert echoed(envoy.post("/mcp", token=site.token, body=body, headers=JSON)).body == body
    assert envoy.post("/mcp", body=message).status == 401


@pytest.mark.parametrize("method", ["GET", "DELETE"])
def test_streams_and_sessions_need_only_a_token(site, envoy, method):
    assert echoed(envoy.request(method, "/mcp", token=site.token)).method == method
    assert envoy.request(method, "/mcp").status == 401


@pytest.mark.parametrize(
    "message",
    [
        call("shell"),
        call("Query", database="staging"),
        call("query", database="production"),
        call("query"),
        call("read_secrets"),
        call("read_SECRETS"),
        rpc("prompts/get", name="greet", arguments={"tone": "rude"}),
        rpc("prompts/get", name="query"),
        *(rpc("resources/read", uri=f"file:///docs/{end}") for end in ["pay", "p%61y", "pay?x", "../etc"]),
        rpc("resources/read", uri="file://localhost/docs/pay"),
        *(
            rpc("resources/read", uri=f"https:{rest}")
            for rest in [
                "//wiki.example.com/hr",
                "//wiki.example.com/HR/a",
                "//wiki.example.com:443/hr/a",
                "//bob@wiki.example.com/hr/a",
                "wiki.example.com/hr/a",
            ]
        ),
        rpc("resources/subscribe", uri="file:///etc/passwd"),
        listen("file:///docs/guide", "file:///docs/pay"),
        complete("unlisted"),
        rpc("tasks/cancel", taskId="1"),
        rpc("Tools/Call", name="shell"),
    ],
    ids=short,
)
def test_a_denial_is_the_answer_to_the_call(site, envoy, message):
    assert refusal(envoy.post("/mcp", token=site.token, body=message)) == (403, "policy_denied")


def test_a_route_can_send_denials_with_their_status(site, envoy):
    response = envoy.post("/status", token=site.token, body=call("shell"))
    assert (response.status, response.json()["id"], response.json()["error"]["code"]) == (403, 7, 403)


def test_a_denied_notification_gets_a_status(site, envoy):
    body = {"jsonrpc": "2.0", "method": "notifications/unheard_of"}
    assert envoy.post("/mcp", token=site.token, body=body).status == 403


@pytest.mark.parametrize("id", ['"a\\"b"', "12345678901234567890123"])
def test_a_denial_repeats_the_id_exactly(site, envoy, id):
    body = json.dumps(call("shell")).replace("7", id)
    assert f'"id":{id},' in envoy.post("/mcp", token=site.token, body=body, headers=JSON).text


GOOD = json.dumps(call("read_mail"))


@pytest.mark.parametrize(
    ("body", "headers", "code"),
    [
        (f"[{GOOD}]", {}, -32600),
        (GOOD[:-1], {}, -32700),
        (GOOD + GOOD, {}, -32700),
        (GOOD.replace('"name"', '"name": "shell", "name"'), {}, -32700),
        (GOOD.replace('"name"', '"Name": "shell", "name"'), {}, -32700),
        (GOOD.replace("arguments", "Arguments"), {}, -32600),
        (GOOD.replace('"id": 7, ', ""), {}, -32600),
        ("", {}, -32600),
        (call("read_".ljust(4097, "x")), {}, -32600),
        (listen(*["file:///docs/guide"] * 101), {}, -32600),
        (GOOD, {"content-type": "text/plain"}, -32600),
        (GOOD, {"content-encoding": "gzip"}, -32600),
        (GOOD, {"mcp-method": "tools/list"}, -32020),
        (GOOD, {"mcp-name": "query"}, -32020),
        (GOOD, {"mcp-protocol-version": "2026-07-28"}, -32020),
        (rpc("ping", **VERSION), {"mcp-method": "ping", "mcp-protocol-version": "2025-11-25"}, -32020),
    ],
    ids=short,
)
def test_what_is_unclear_gets_400(site, envoy, body, headers, code):
    response = envoy.post("/mcp", token=site.token, body=body, headers=JSON | headers)
    assert (response.status, response.json()["error"]["code"]) == (400, code)


def test_an_encoded_name_header_is_decoded_before_it_is_compared(site, envoy):
    headers = {"mcp-name": "=?base64?cmVhZF/DqQ==?="}
    assert echoed(envoy.post("/mcp", token=site.token, body=call("read_é"), headers=headers)).path == "/mcp"


def test_past_one_mebibyte_is_413(site, envoy):
    def post(size):
        return envoy.post("/mcp", token=site.token, body=GOOD.ljust(size), headers=JSON)

    assert len(echoed(post(1 << 20)).body) == 1 << 20
    response = post((1 << 20) + 1)
    assert (response.status, response.json()["error"]["code"]) == (413, -32600)


@pytest.mark.parametrize(
    ("ext_authz", "status", "setting"),
    [
        ({}, 400, "with_request_body"),
        (
            {"with_request_body": {"max_request_bytes": 9, "allow_partial_message": True}},
            413,
            "max_request_bytes",
        ),
    ],
)
def test_a_missing_or_cut_body_is_refused_and_the_log_names_the_setting(
    lab, site, ext_authz, status, setting
):
    response = lab.envoy(site.doorward, ext_authz=ext_authz).post("/mcp", token=site.token, body=rpc("ping"))
    assert response.status == status
    request_id = response.json()["error"]["data"]["request_id"]
    assert setting in site.doorward.wait_for_log(request_id=request_id)["why"]


def test_the_metadata_needs_no_token(site, envoy):
    assert envoy.get(METADATA).json() == {
        "resource": MCP["resource"],
        "authorization_servers": [site.issuer.url],
        "bearer_methods_supported": ["header"],
        "scopes_supported": ["use"],
    }


def test_challenges_say_where_to_get_a_token_and_with_which_scopes(site, envoy):
    def challenge(token):
        response = envoy.post("/mcp", token=token, body=call("drop"))
        return response.status, response.headers["www-authenticate"]

    start, end = 'Bearer realm="tools",', f'resource_metadata="https://shop.example.com{METADATA}"'
    assert challenge(None) == (401, f'{start} scope="use", {end}')
    assert challenge("a.b.c") == (401, f'{start} error="invalid_token", scope="use", {end}')
    assert challenge(site.token) == (403, f'{start} error="insufficient_scope", scope="use admin", {end}')


def test_where_200_means_allow_a_denial_keeps_its_status(lab, site):
    address = free_address()
    lab.doorward(policy(site.issuer, {"path": "/mcp", "mcp": MCP}) | {"listen": {"http": address}})
    options = {"token": site.token, "headers": {"x-envoy-auth-partial-body": "false"}}
    for tool, status in [("read_mail", 200), ("shell", 403)]:
        response = http_client.request(address, "POST", "/mcp", body=call(tool), **options)
        assert response.status == status
    assert http_client.request(address, "GET", METADATA).status == 403
