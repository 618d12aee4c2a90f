"""What a client meets before its first call: CORS, the scopes to ask for, and the transport."""

import re
from types import SimpleNamespace

import pytest

from support.backend import Reply
from support.mcp_gateway import call, mcp_envoy, policy, refusal
from support.upstream import echoed

METADATA = "/.well-known/oauth-protected-resource/mcp"
STREAM = {"accept": "text/event-stream"}
MCP = {
    "resource": "https://shop.example.com/mcp",
    "scopes_supported": ["api://app/use", "offline_access"],
    "tools": {"query": {}, "drop": {"scopes": ["admin"]}},
}


@pytest.fixture(scope="module")
def site(module_lab):
    issuer, page = (
        module_lab.issuer(),
        module_lab.backend(Reply("<p>", headers={"content-type": "text/html"})),
    )
    old = {"path": "/old", "mcp": {"allow_http_sse": True, "tools": {"query": {}}}}
    settings = policy(issuer, {"path": "/mcp", "scopes": ["use"], "mcp": MCP}, old)
    settings["hosts"][0] |= {"unmatched": "deny", "allow_preflight": True}

    def allow_page(manager, _):
        cors = manager["route_config"]["virtual_hosts"][0]["typed_per_filter_config"][
            "envoy.filters.http.cors"
        ]
        cors["allow_origin_string_match"] = [{"exact": page.url}]

    envoy = mcp_envoy(module_lab, module_lab.doorward(settings), edit=allow_page)
    return SimpleNamespace(envoy=envoy, token=issuer.token(scp="use"), page=page)


def fetch(page, url: str, **options):
    script = """([url, options]) => fetch(url, options).then(
        reply => [reply.status, reply.headers.get("www-authenticate")], () => "blocked")"""
    return page.evaluate(script, [url, options])


def test_a_listed_origin_reads_the_challenge_and_calls_a_tool(site, page):
    page.goto(site.page.url)
    headers = {"content-type": "application/json", "mcp-protocol-version": "2025-11-25"}
    post = {"method": "POST", "body": '{"jsonrpc": "2.0", "id": 1, "method": "ping"}'}
    status, challenge = fetch(page, f"{site.envoy.url}/mcp", headers=headers, **post)
    assert (status, METADATA in challenge) == (401, True)
    headers["authorization"] = f"Bearer {site.token}"
    assert fetch(page, f"{site.envoy.url}/mcp", headers=headers, **post) == [200, None]


def test_another_origin_reads_only_the_metadata(lab, site, page):
    page.goto(lab.backend(site.page.reply).url)
    headers = {"mcp-protocol-version": "2025-11-25"}
    assert fetch(page, site.envoy.url + METADATA, headers=headers) == [200, None]
    assert fetch(page, f"{site.envoy.url}/mcp", headers=headers) == "blocked"


def test_clients_are_told_the_providers_names_for_scopes(site):
    def asked(token):
        challenge = site.envoy.post("/mcp", token=token, body=call("drop")).headers["www-authenticate"]
        return re.search(r' scope="(.*?)"', challenge)[1].split()

    assert site.envoy.get(METADATA).json()["scopes_supported"] == asked(None) == MCP["scopes_supported"]
    assert asked(site.token) == [*MCP["scopes_supported"], "api://app/admin"]
    echoed(site.envoy.post("/mcp", token=site.token, body=call("query")))


@pytest.mark.parametrize(
    ("listed", "asked"),
    [("api://app/use", "api://app/use api://app/admin"), ("api://app/.default", "api://app/.default")],
)
def test_entras_names_need_no_scope_on_the_route(lab, listed, asked):
    issuer = lab.issuer()
    doorward = lab.doorward(policy(issuer, {"path": "/mcp", "mcp": MCP | {"scopes_supported": [listed]}}))
    answer = doorward.check("/mcp", method="POST", token=issuer.token(scp="use"), body=call("drop"))
    assert f'scope="{asked}"' in answer.headers["www-authenticate"]


def test_http_sse_is_refused_with_a_reason(site):
    opened = site.envoy.get("/mcp", token=site.token, headers=STREAM)
    assert (opened.status, "HTTP+SSE" in opened.text) == (405, True)
    for name in ("sessionId", "session_id", "sessionid"):
        posted = site.envoy.post(f"/mcp?{name}=1", token=site.token, body=call("query"))
        assert (posted.status, "HTTP+SSE" in posted.text) == (400, True)


def test_streamable_http_is_not_taken_for_it(site):
    echoed(site.envoy.get("/mcp", token=site.token, headers=STREAM | {"mcp-protocol-version": "2025-11-25"}))
    both = {"accept": "application/json, text/event-stream"}
    response = site.envoy.post("/mcp?sessionId=1", token=site.token, body=call("shell"), headers=both)
    assert refusal(response) == (403, "policy_denied")


def test_where_http_sse_is_allowed_a_denial_keeps_its_status(site):
    echoed(site.envoy.get("/old", token=site.token, headers=STREAM))
    echoed(site.envoy.post("/old?sessionId=1", token=site.token, body=call("query")))
    assert site.envoy.post("/old?sessionId=1", token=site.token, body=call("shell")).status == 403


def test_a_session_header_shows_streamable_http(site):
    headers = {"accept": "application/json", "mcp-session-id": "abc"}
    echoed(site.envoy.post("/mcp?session_id=1", token=site.token, body=call("query"), headers=headers))
