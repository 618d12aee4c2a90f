"""What the module changes in an upstream's reply: tool lists, MCP sessions and added headers."""

import json
import secrets
from types import SimpleNamespace

import pytest

from support import envoy_config
from support.backend import Reply
from support.envoy_module import listener_of, manager_of
from support.http_client import send
from support.mcp_gateway import call, policy, refusal, rpc
from support.upstream import echoed

LISTING = {"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "query"}, {"name": "shell"}]}}
JSON = {"content-type": "application/json"}
EVENTS = {"content-type": "text/event-stream"}


def small_buffers_and_trailers(config):
    listener_of(config)["per_connection_buffer_limit_bytes"] = 32 << 10
    # The scripted server always sends a length.
    options = {"enable_trailers": True, "allow_chunked_length": True}
    config["static_resources"]["clusters"][0]["http_protocol_options"] = options


@pytest.fixture(scope="module", params=["envoy", "oldest-envoy"])
def site(module_lab, request):
    issuer, tools = module_lab.issuer(), {"tools": {"query": {}}}
    settings = policy(
        issuer,
        {"path": "/mcp", "mcp": tools},
        {"path": "/signed", "mcp": tools | {"session_secret_files": ["secret"]}},
    )
    options = {"files": {"secret": secrets.token_hex(32)}, "edit": small_buffers_and_trailers}
    envoy = module_lab.module(settings, envoy=request.param, **options)

    def post(body, path="/mcp", who="alice", **parts):
        return envoy.request("POST", path, token=issuer.token(who), body=body, **parts)

    return SimpleNamespace(envoy=envoy, issuer=issuer, post=post)


def listed(response) -> list[str]:
    return [tool["name"] for tool in json.loads(response.text.rpartition("data:")[2])["result"]["tools"]]


def with_trailers(text: str, kind: dict) -> Reply:
    body = b"%x\r\n%b\r\n0\r\nserver-timing: total\r\n\r\n" % (len(text), text.encode())
    return Reply(body, headers=kind | {"transfer-encoding": "chunked"})


REPLIES = {
    "json": Reply(LISTING),
    "json in pieces": Reply(LISTING, drip=0.001),
    "events in pieces": Reply(f": hi\r\n\r\ndata: {json.dumps(LISTING)}\r\n\r\n", headers=EVENTS, drip=0.001),
    "json and trailers": with_trailers(json.dumps(LISTING), JSON),
    "events and trailers": with_trailers(f"data: {json.dumps(LISTING)}\n\n", EVENTS),
    "more than Envoy buffers": Reply(LISTING | {"padding": "x" * (3 << 20)}),
    "12 MB of events": Reply(
        f": {'x' * 999}\n\n" * 12_000 + f"data: {json.dumps(LISTING)}\n\n", headers=EVENTS
    ),
}


@pytest.mark.parametrize("reply", REPLIES)
def test_a_list_is_filtered(site, upstream, reply):
    upstream.reply = REPLIES[reply]
    response = site.post(rpc("tools/list"), headers={"accept-encoding": "gzip"})
    assert listed(response) == ["query"]
    assert response.text.count("x" * 999) == str(upstream.reply.body).count("x" * 999)
    assert "accept-encoding" not in upstream.calls[0].headers


ASK = 'handle:httpCall("service", {[":method"] = "GET", [":path"] = "/lua", [":authority"] = "a"}, "", 30000)'


@pytest.mark.parametrize(
    ("place", "pause"),
    [(0, ASK), (-1, f"for _ in handle:bodyChunks() do {ASK} end")],
    ids=["before it, at the headers", "after it, at each piece"],
)
def test_a_list_is_whole_and_filtered_when_another_filter_pauses_the_reply(lab, site, place, pause):
    def add_lua(config):
        source = {"inline_string": f"function envoy_on_response(handle) {pause} end"}
        lua = envoy_config.typed("filters.http.lua.v3.Lua", default_source_code=source)
        manager_of(config)["http_filters"].insert(place, {"name": "lua", "typed_config": lua})

    events = Reply(f": hi\n\ndata: {json.dumps(LISTING)}\n\n", headers=EVENTS, drip=0.0001)
    replies = iter([events, Reply(LISTING)] * 10)
    server = lab.backend(lambda call: Reply() if call.path == "/lua" else next(replies))
    settings = policy(site.issuer, {"path": "/mcp", "mcp": {"tools": {"query": {}}}})
    envoy = lab.module(settings, server.address, edit=add_lua, envoy=site.envoy.build)
    for _ in range(20):
        response = envoy.request("POST", "/mcp", token=site.issuer.token(), body=rpc("tools/list"))
        assert "shell" not in response.text and listed(response) == ["query"]


def test_a_list_replayed_on_a_resumed_stream_is_filtered(site, upstream):
    upstream.reply = Reply(f"id: 2\ndata: {json.dumps(LISTING)}\n\n", headers=EVENTS)
    response = site.envoy.request("GET", "/mcp", token=site.issuer.token(), headers={"last-event-id": "1"})
    assert listed(response) == ["query"]


def test_a_list_that_is_compressed_regardless_is_withheld(site, upstream):
    upstream.reply = Reply(LISTING, headers={"content-encoding": "gzip"})
    response = site.post(rpc("tools/list"))
    assert (response.status, response.error) == (502, "backend_unavailable")


@pytest.mark.parametrize(
    "body",
    [f"shell {json.dumps(LISTING)}", LISTING | {"padding": "x" * (9 << 20)}],
    ids=["not JSON", "9 MiB"],
)
def test_a_list_that_cannot_be_read_is_cut_off(site, upstream, body):
    upstream.reply, before = Reply(body), len(site.envoy.logs("reply_withheld"))
    options = {"host": "any", "token": site.issuer.token(), "body": rpc("tools/list")}
    with send(site.envoy.address, "POST", "/mcp", **options) as connection:
        received = b"".join(iter(lambda: connection.recv(1 << 16), b""))
    assert b"shell" not in received and not received.endswith(b"0\r\n\r\n")
    site.envoy.wait_for_log("reply_withheld", nth=before + 1)


@pytest.mark.parametrize("path", ["/mcp", "/signed"])
def test_a_session_is_bound_to_the_caller_that_began_it(site, upstream, path):
    echo, issued = upstream.reply, secrets.token_hex(8)
    upstream.reply = Reply({}, headers={"mcp-session-id": issued})
    session = {"mcp-session-id": site.post(rpc("initialize"), path).headers["mcp-session-id"]}
    upstream.reply = echo

    assert (session["mcp-session-id"] == issued) == (path == "/mcp")
    assert echoed(site.post(call("query"), path, headers=session)).headers["mcp-session-id"] == issued
    assert site.post(call("query"), path, who="bob", headers=session).status == 404


def test_a_refused_call_is_answered_in_band(site, upstream):
    assert refusal(site.post(call("shell"))) == (403, "policy_denied")
    assert upstream.calls == []
