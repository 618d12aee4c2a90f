"""A record's binding is stored, so its form is fixed here, apart from the server's code."""

import hashlib
import json

import pytest

from support.approval_desk import Desk, SqliteStore
from support.check import HOST

GATE = {"mode": "retry", "session": '"s1"', "approvers": "true", "redact": ["card"]}
ROUTE = {"name": "pay", "path": "/pay", "body": {"max_bytes": "1KiB"}, "approve": GATE}
MCP_ROUTE = {"name": "tools", "path": "/mcp", "mcp": {"tools": {"drop": {"approve": {"mode": "retry"}}}}}


@pytest.fixture
def start(lab, issuer):
    store = SqliteStore(lab.folder / "approvals.db")
    return lambda **host: Desk(
        lab, issuer, store, host={"routes": [ROUTE, MCP_ROUTE]} | host
    ).wait_for_store()


def sha256(data: bytes | str) -> bytes:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).digest()


def field(data: bytes | str) -> bytes:
    data = data.encode() if isinstance(data, str) else data
    return len(data).to_bytes(4) + data


def compact(value, *, sort: bool = False) -> str:
    return json.dumps(value, separators=(",", ":"), sort_keys=sort)


def binding(route: dict, body: str, payload: dict, scope: list[str], request: list[str]) -> str:
    host = {"authenticate": ["agents", "partners"]}
    is_there = (1).to_bytes(4)
    policy = sha256(field(sha256(compact(host))) + is_there + field(sha256(compact(route, sort=True))))
    fields = [policy, sha256(body), sha256(compact(payload)), "bot", "agents", "shop", *scope, HOST, *request]
    return sha256(b"".join(map(field, fields))).hex()


def test_the_binding_of_a_request_has_its_released_form(start):
    desk, body = start(), '{"card": "4", "amount": 5}'
    desk.agent("bot").ask("/pay?to=a", body=body, headers={"content-type": "application/json"})
    expected = binding(
        ROUTE | {"approve": GATE | {"redact": "card"}},
        body,
        {"body": {"card": "[redacted]", "amount": 5}, "query": {"to": "a"}},
        ["shop.pay", "s1", '[{"rule":"true","self_approval":false}]'],
        ["pay", "POST", "/pay", "to=a", "application/json", f"POST {HOST}/pay"],
    )
    assert desk.store.rows("SELECT binding FROM approvals") == [expected]


def test_the_binding_of_an_mcp_call_has_its_released_form(start):
    desk, params = start(), {"name": "drop", "arguments": {"b": 1, "a": [{"d": 2, "c": 3}]}}
    message = {"jsonrpc": "2.0", "method": "tools/call", "params": params}
    desk.agent("bot").send("/mcp", body=message | {"id": 1, "params": params | {"_meta": {"a": 1}}})
    expected = binding(
        MCP_ROUTE,
        compact(message, sort=True),
        params,
        ["shop.tools.drop", "", '[{"rule":null,"self_approval":false}]'],
        ["tools", "POST", "/mcp", "", "application/json", "tools/call drop"],
    )
    assert desk.store.rows("SELECT binding FROM approvals") == [expected]


def test_an_approval_outlasts_changes_that_leave_its_policy_as_it_was(start):
    respelt = dict(reversed((ROUTE | {"approve": GATE | {"redact": "card"}}).items()))
    old, new = start(), start(routes=[{"path": "/more"}, respelt], public=["/logo"])
    old.approver.approve(old.agent("bot").ask("/pay"))
    assert new.agent("bot").send("/pay").allowed


@pytest.mark.parametrize("is_list", [True, False])
def test_an_approval_does_not_cover_a_changed_route(start, is_list):
    written = (lambda route: [route]) if is_list else (lambda route: route)
    old, new = start(routes=written(ROUTE)), start(routes=written(ROUTE | {"require": "true"}))
    old.approver.approve(old.agent("bot").ask("/pay"))
    assert new.agent("bot").send("/pay").error == "approval_pending"
    assert old.agent("bot").send("/pay").allowed
