"""Lists of prompts and resources, and `cacheScope`, over ext_proc and in the Envoy module."""

import json
from types import SimpleNamespace

import pytest

from support.backend import Reply
from support.mcp_gateway import mcp_envoy, policy, rpc

EVENTS = {"content-type": "text/event-stream"}
MCP = {
    "tools": {"query": {}},
    "prompts": {"greet": {}, "audit": {"scopes": ["admin"]}},
    "resources": {"file:///docs/*": {}, "file:///pay": {"require": 'claims.sub == "bob"'}},
}


@pytest.fixture(scope="module", params=["ext_proc", "module"])
def site(module_lab, request):
    issuer, server = module_lab.issuer(), module_lab.backend()
    routes = [{"path": "/mcp", "mcp": MCP}, {"path": "/open", "authenticate": ["anonymous"], "mcp": MCP}]
    settings = policy(issuer, *routes)
    if request.param == "module":
        envoy = module_lab.module(settings, server.address)
    else:
        envoy = mcp_envoy(module_lab, module_lab.doorward(settings), server.address)

    def ask(message, reply, path="/mcp", **claims):
        server.reply = reply
        return envoy.request("POST", path, token=issuer.token(**claims), body=message)

    return SimpleNamespace(ask=ask)


def result(**members) -> dict:
    return {"jsonrpc": "2.0", "id": 7, "result": members}


@pytest.mark.parametrize(("scope", "shown"), [("", ["greet"]), ("admin", ["greet", "audit"])])
def test_prompts_are_filtered(site, scope, shown):
    listing = result(prompts=[{"name": name} for name in ("greet", "audit", "query")], cacheScope="public")
    got = site.ask(rpc("prompts/list"), Reply(listing), scope=scope).json()
    assert got == result(prompts=[{"name": name} for name in shown], cacheScope="private")


@pytest.mark.parametrize(("who", "count"), [("alice", 1), ("bob", 2)])
def test_resources_are_filtered_by_uri(site, who, count):
    uris = ["file:///docs/a", "file:///pay", "file:///docs/../pay", "file:///etc"]
    resources = [{"name": "file:///docs/a", "uri": uri} for uri in uris]
    got = site.ask(rpc("resources/list"), Reply(result(resources=resources, nextCursor="c")), sub=who)
    assert got.json() == result(resources=resources[:count], nextCursor="c")


def test_an_event_that_is_not_json_passes_before_a_list(site):
    ping, listing = "event: ping\ndata: 12:00 all well\n\n", result(tools=[{"name": "query"}, {"name": "x"}])
    got = site.ask(rpc("tools/list"), Reply(f"{ping}data: {json.dumps(listing)}\n\n", headers=EVENTS)).text
    assert got.startswith(ping)
    assert json.loads(got.rpartition("data:")[2]) == result(tools=[{"name": "query"}])


@pytest.mark.parametrize(("path", "scope"), [("/mcp", "private"), ("/open", "public")])
@pytest.mark.parametrize(("form", "headers"), [("{}", {}), ("data: {}\n\n", EVENTS)], ids=["json", "events"])
def test_a_guarded_resource_is_made_private(site, path, scope, form, headers):
    def text(scope):
        return form.format(
            json.dumps(result(contents=[{"text": '{"cacheScope": "public"}'}], cacheScope=scope))
        )

    got = site.ask(rpc("resources/read", uri="file:///docs/a"), Reply(text("public"), headers=headers), path)
    assert got.text == text(scope)


def test_a_large_resource_arrives_whole(site):
    contents = [{"blob": "a" * (12 << 20)}]
    got = site.ask(
        rpc("resources/read", uri="file:///docs/a"), Reply(result(contents=contents, cacheScope="public"))
    )
    is_whole = got.json() == result(contents=contents, cacheScope="private")
    assert is_whole


def test_a_list_in_a_batch_is_filtered(site):
    got = site.ask(rpc("tools/list"), Reply([result(tools=[{"name": "query"}, {"name": "x"}])]))
    assert got.json() == [result(tools=[{"name": "query"}])]
