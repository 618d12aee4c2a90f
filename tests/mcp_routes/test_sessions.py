"""One caller cannot use another's session, through a real Envoy to a server on the official SDK."""

import asyncio
import secrets
import sys
from pathlib import Path
from types import SimpleNamespace

import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from support.mcp_gateway import call, mcp_envoy, policy, refusal, rpc
from support.ports import free_address, split

ACCEPT = [("accept", "application/json, text/event-stream")]
HELLO = rpc(
    "initialize", protocolVersion="2025-11-25", capabilities={}, clientInfo={"name": "t", "version": "1"}
)
SEARCH = call("search", text="hi")
OLD, NEW = secrets.token_hex(32), secrets.token_hex(32)


@pytest.fixture(scope="module")
def world(module_lab):
    events, server = free_address(), free_address()
    script = Path(__file__).with_name("server.py")
    module_lab.process(sys.executable, script, split(events)[1], split(server)[1], listens=server)
    return SimpleNamespace(server=server, issuer=module_lab.issuer())


class Replica:
    def __init__(self, lab, world, *keys: str):
        files = {f"{index}.secret": key for index, key in enumerate(keys)}
        mcp = {"tools": {"*": {}}} | ({"session_secret_files": list(files)} if keys else {})
        self.policy = policy(
            world.issuer, {"path": "/mcp", "authenticate": ["corp", "anonymous"], "mcp": mcp}
        )
        self.issuer, self.doorward = world.issuer, lab.doorward(self.policy, files=files)
        self.envoy = mcp_envoy(lab, self.doorward, world.server)

    def send(self, who: str | None, *ids: str, body=SEARCH, method="POST", name="mcp-session-id"):
        headers = [("host", self.envoy.address), *ACCEPT] + [(name, each) for each in ids]
        return self.envoy.request(
            method, "/mcp", token=who and self.issuer.token(who), headers=headers, body=body
        )

    def begin(self, who: str | None) -> str:
        session = self.send(who, body=HELLO).headers["mcp-session-id"]
        assert (
            self.send(who, session, body={"jsonrpc": "2.0", "method": "notifications/initialized"}).status
            == 202
        )
        return session

    def serves(self, who: str | None, *ids: str) -> bool:
        response = self.send(who, *ids)
        if response.status == 200:
            return "result" in response.json()
        assert (response.status, response.json()["error"]["data"]["error"]) == (404, "policy_denied")
        return False


@pytest.fixture(scope="module", params=["remembered", "signed"])
def replica(request, module_lab, world):
    return Replica(module_lab, world, *([OLD] if request.param == "signed" else []))


def test_nobody_else_can_call_in_a_session_listen_to_it_or_end_it(replica):
    session = replica.begin("alice")
    assert not replica.serves("bob", session)
    assert not replica.serves(None, session)
    assert [replica.send("bob", session, method=method, body=b"").status for method in ("GET", "DELETE")] == [
        404
    ] * 2
    assert replica.send("bob", session, body=HELLO).status == 404
    assert replica.serves("alice", session)
    assert replica.send("alice", session, method="DELETE", body=b"").status == 200


def test_no_spelling_of_the_id_or_its_header_gets_in(replica):
    hers, his = replica.begin("alice"), replica.begin("bob")
    bare = hers.partition(".")[0]
    for ids in [[hers, his], [his, hers], [hers.upper()], [bare], [f"{bare}.{his.partition('.')[2]}"]]:
        assert not replica.serves("bob", *ids), ids
    assert replica.send("bob", hers, name="mcp_session_id").status == 400


def test_a_second_host_in_front_of_the_same_server_is_no_way_in(lab, world):
    settings = policy(world.issuer, {"path": "/mcp", "mcp": {"tools": {"*": {}}}})
    [host] = settings["hosts"]
    settings["hosts"] = [host | {"name": name, "domains": name} for name in ("127.0.0.1", "localhost")]
    envoy = mcp_envoy(lab, lab.doorward(settings), world.server)

    def send(who, name, body, *ids):
        headers = [("host", f"{name}:{split(envoy.address)[1]}"), *ACCEPT]
        headers += [("mcp-session-id", each) for each in ids]
        return envoy.post("/mcp", token=world.issuer.token(who), headers=headers, body=body)

    session = send("alice", "127.0.0.1", HELLO).headers["mcp-session-id"]
    assert send("bob", "localhost", SEARCH, session).status == 404
    assert send("alice", "localhost", SEARCH, session).status == 200


def test_a_session_that_began_anonymously_goes_on_with_a_token(replica):
    session = replica.begin(None)
    assert replica.serves(None, session)
    assert replica.serves("alice", session)


def test_the_official_client_keeps_its_session(replica):
    async def run():
        headers = {"authorization": f"Bearer {replica.issuer.token('alice')}"}
        async with httpx2.AsyncClient(headers=headers, trust_env=False) as http:
            transport = streamable_http_client(f"{replica.envoy.url}/mcp", http_client=http)
            async with Client(transport, mode="legacy") as client:
                return [(await client.call_tool("search", {"text": text})).content[0].text for text in "ab"]

    assert asyncio.run(run()) == ["a", "b"]


def test_a_reload_forgets_no_owner_and_a_new_replica_learns_them(lab, world):
    first, second = Replica(lab, world), Replica(lab, world)
    session = first.begin("alice")
    first.doorward.write_policy(first.policy | {"log": {"decisions": "denials"}})
    first.doorward.wait_for_log("reloaded")
    assert not first.serves("bob", session)
    assert second.serves("alice", session)
    assert not second.serves("bob", session)


def test_a_signed_id_holds_on_any_replica_that_has_its_secret(lab, world):
    old, both, new = Replica(lab, world, OLD), Replica(lab, world, NEW, OLD), Replica(lab, world, NEW)
    session = old.begin("alice")
    assert not both.serves("bob", session)
    assert not new.serves("alice", session)
    renewed = both.send("alice", session).headers["mcp-session-id"]
    assert new.serves("alice", renewed)
    over_ext_authz = old.doorward.check("/mcp", method="POST", token=world.issuer.token(), body=SEARCH)
    assert refusal(over_ext_authz) == (403, "policy_denied")


@pytest.mark.parametrize(("files", "cause"), [([], "is empty"), (["short"], "shorter than 32")])
def test_a_weak_secret_is_a_mistake(lab, world, files, cause):
    lab.write("short", "x" * 31)
    lab.write(
        "doorward.yaml",
        {"version": 1} | policy(world.issuer, {"path": "/mcp", "mcp": {"session_secret_files": files}}),
    )
    result = lab.cli("validate")
    assert result.returncode == 1
    assert cause in result.stdout + result.stderr
