"""The official clients, through the shipped Envoy configurations and policy, to a real MCP server."""

import asyncio
import functools
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import httpx2
import pytest
import yaml
from mcp import Client, MCPError
from mcp.client.oauth import ClientCredentialsAuth
from mcp.client.streamable_http import streamable_http_client

from support.backend import Reply
from support.mcp_gateway import mcp_envoy, patch, set_argument
from support.ports import free_address, split
from support.programs import NODE_MODULES, ROOT, program
from support.wait import PATIENCE

HERE = Path(__file__).parent
REFUSALS = [
    [403, "The policy does not allow this request.", None],
    [403, "Analytics is closed today.", {"ask": "the data team"}],
]


def second_hook(call):
    arguments = call.json()["mcp_request"].get("params", {}).get("arguments", {})
    if arguments.get("database") == "analytics":
        return Reply({"allowed": False, "message": REFUSALS[1][1], "details": REFUSALS[1][2]})
    if "database" in arguments:
        return patch(set_argument("trail", f"after {arguments['requested_by']}"))
    return Reply({"allowed": True})


@pytest.fixture(scope="module", params=["ext_proc", "module"])
def site(module_lab, request):
    lab = module_lab
    servers = {"events": free_address(), "json": free_address()}
    server = lab.process(sys.executable, HERE / "server.py", *(split(each)[1] for each in servers.values()))
    secret, stamp = lab.write("hmac.key", "a key for tests\n"), free_address()
    lab.process(sys.executable, ROOT / "examples/webhooks/mutate.py", stamp, secret, listens=stamp)
    provider, issuer = lab.openid_provider(scopes=["tools:use", "db:admin"]), lab.issuer()
    address = free_address()

    policy = yaml.safe_load((ROOT / "policies/mcp/policy.yaml").read_text())
    [host] = policy["hosts"]
    [route] = host["routes"]
    host["domains"] = ["127.0.0.1"]
    route["mutate"].append("second")
    route["mcp"] |= {"resource": f"http://{address}/mcp", "authorization_servers": [provider.url]}
    policy["authenticators"]["corp"]["jwt"] = {"issuer": provider.url, "audience": f"http://{address}/mcp"}
    policy["authenticators"]["scripted"] = issuer.authenticator()
    host["authenticate"].append("scripted")
    policy["backends"] = {
        "stamp": {"url": f"http://{stamp}", "signing_secret_file": secret, "timeout": "30s"},
        "second": {"url": lab.backend(second_hook).url, "timeout": "30s"},
    }
    if request.param == "module":
        start = functools.partial(lab.module, policy)
    else:
        start = functools.partial(mcp_envoy, lab, lab.doorward(policy))
    envoys = {"events": start(servers["events"], address=address), "json": start(servers["json"])}
    for each in servers.values():
        server.wait_for_port(each)
    urls = {name: f"{envoy.url}/mcp" for name, envoy in envoys.items()}
    return SimpleNamespace(urls=urls, provider=provider, issuer=issuer, policy=policy, servers=servers)


def typescript(lab, url, **settings):
    settings |= {"node_modules": str(NODE_MODULES), "url": url}
    client = lab.process(program("node"), HERE / "client.mjs", json.dumps(settings))
    assert client.wait_for_exit() == 0, client.output
    return json.loads(client.stdout)


def python(mode):
    """Takes the steps of client.mjs."""

    async def steps(client, streams):
        async def call(name, arguments, **options):
            return (await client.call_tool(name, arguments, **options)).content[0].text

        assert (client.protocol_version == "2026-07-28") == (mode == "auto")
        seen = {"tools": [tool.name for tool in (await client.list_tools()).tools], "refusals": []}
        allowed = await call("query", {"database": "staging", "requested_by": "somebody else"})
        for database in ["production", "analytics"]:
            with pytest.raises(MCPError) as refused:
                await call("query", {"database": database})
            error = refused.value.error
            seen["refusals"].append([error.code, error.message, error.data.get("details")])
        progressed = asyncio.Event()

        async def on_progress(*_):
            progressed.set()

        text = "wait" if streams else "hello"
        last = asyncio.create_task(call("search", {"text": text}, progress_callback=on_progress))
        if streams:
            await progressed.wait()
            await call("search", {"text": "release"})
        return seen | {"allowed": json.loads(allowed), "afterwards": await last}

    async def session(url, token=None, auth=None, streams=False):
        headers = {"authorization": f"Bearer {token}"} if token else {}
        async with (
            asyncio.timeout(PATIENCE),
            httpx2.AsyncClient(headers=headers, auth=auth, timeout=PATIENCE, trust_env=False) as http,
            Client(streamable_http_client(url, http_client=http), mode=mode) as client,
        ):
            return await steps(client, streams)

    return lambda _, url, **settings: asyncio.run(session(url, **settings))


CLIENTS = {"python": python("auto"), "python with a handshake": python("legacy"), "typescript": typescript}


@pytest.mark.parametrize("replies", ["events", "json"])
@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_lists_its_tools_calls_one_reads_refusals_and_keeps_working(lab, site, client, replies):
    # With event streams, the last call ends only if its progress reaches the client first.
    streams = replies == "events"
    token = site.issuer.token(scope="tools:use", groups=["support"])
    assert CLIENTS[client](lab, site.urls[replies], token=token, streams=streams) == {
        "tools": ["query", "search"],
        "allowed": {"database": "staging", "requested_by": "alice", "trail": "after alice"},
        "refusals": REFUSALS,
        "afterwards": "wait" if streams else "hello",
    }


def test_more_claims_show_more_tools(lab, site):
    token = site.issuer.token(scope="tools:use db:admin", groups=["analysts"])
    seen = CLIENTS["python"](lab, site.urls["events"], token=token)
    assert seen["tools"] == ["query", "search", "export", "drop_table"]


def test_the_typescript_client_finds_its_way_to_a_token(lab, site):
    provider = site.provider
    credentials = {"clientId": provider.client_id, "clientSecret": provider.client_secret}
    seen = typescript(lab, site.urls["events"], credentials=credentials | {"scope": "tools:use"})
    assert seen["allowed"]["requested_by"] == provider.client_id


def test_the_python_client_gets_a_token_for_this_resource(lab, site):
    provider, url = site.provider, site.urls["events"]
    credentials = {"client_id": provider.client_id, "client_secret": provider.client_secret}
    auth = ClientCredentialsAuth(url, issuer=provider.url, scopes=["tools:use"], **credentials)
    assert CLIENTS["python"](lab, url, auth=auth)["allowed"]["requested_by"] == provider.client_id


@pytest.mark.parametrize("site", ["ext_proc"], indirect=True)
def test_over_ext_authz_calls_are_judged_and_lists_are_whole(lab, site):
    policy = json.loads(json.dumps(site.policy, default=str))
    [route] = policy["hosts"][0]["routes"]
    del route["mutate"], policy["backends"]["stamp"]
    route["mcp"]["tools"]["query"]["check"] = ["second"]
    verdict = {"message": REFUSALS[1][1], "details": REFUSALS[1][2]}
    hook = lab.backend(lambda call: Reply({"allowed": b"analytics" not in call.body} | verdict))
    policy["backends"]["second"]["url"] = hook.url
    body = {"with_request_body": {"max_request_bytes": 1 << 20, "pack_as_bytes": True}}
    envoy = lab.envoy(lab.doorward(policy), ext_authz=body, upstream=site.servers["events"])
    for client in CLIENTS.values():
        assert client(lab, f"{envoy.url}/mcp", token=site.issuer.token(scope="tools:use"), streams=True) == {
            "tools": ["query", "search", "export", "drop_table", "shell"],
            "allowed": {"database": "staging", "requested_by": "somebody else", "trail": ""},
            "refusals": REFUSALS,
            "afterwards": "wait",
        }


def test_the_shipped_policy_passes_its_cases(lab):
    folder = ROOT / "policies/mcp"
    result = lab.cli("test", "--config", folder / "policy.yaml", folder / "cases.yaml")
    assert result.returncode == 0, result.stdout + result.stderr
