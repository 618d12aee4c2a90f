"""The approver sees all that they approve."""

from urllib.parse import quote

import pytest

from support.approval_desk import Desk, SqliteStore

FORM = {"content-type": "application/x-www-form-urlencoded"}
HIDDEN = "[redacted]"


@pytest.fixture(scope="module")
def desk(module_lab, issuer):
    gate = {"approve": {"mode": "retry", "redact": ["body", "query", "name", "arguments"]}}
    mcp = {"tools": {"*": gate}, "resources": {"*": gate}, "methods": {"admin/*": gate}}
    card = {"mode": "retry", "redact": ["number", "owner[tax]"]}
    routes = [
        {"path": "/mail", "body": {}} | gate,
        {"path": "/chosen", "body": {}, "approve": {"mode": "retry", "payload": "[request.body]"}},
        {"path": "/card", "body": {}, "approve": card},
        {"path": "/card-by-rule", "body": {}, "approve": card | {"payload": '{"body": request.body}'}},
        {"path": "/mixed", "body": {}, "approve": card | {"payload": "[request.body, request.query]"}},
        {"path": "/mcp", "mcp": mcp},
    ]
    store = SqliteStore(module_lab.folder / "approvals.db")
    return Desk(module_lab, issuer, store, host={"routes": routes}).wait_for_store()


def call(agent, method: str, params: dict):
    return agent.send("/mcp", body={"jsonrpc": "2.0", "id": 1, "method": method, "params": params})


def record_id(answer) -> str:
    return answer.json()["error"]["data"]["approval_id"]


@pytest.mark.parametrize(
    ("path", "parts"),
    [
        ("/mail?$serde_json::private::Number=x", {}),
        ("/mail?%24serde_json::private::RawValue=1", {}),
        ("/mail", {"body": "$serde_json::private::Number=x&amount=5", "headers": FORM}),
        ("/chosen", {"body": "$serde_json::private::RawValue=1", "headers": FORM}),
    ],
)
def test_a_field_name_that_would_blank_or_replace_the_payload_is_refused(agent, approver, path, parts):
    assert agent.send(path, **parts).error == "bad_request"
    assert approver.list(requested_by=agent.name) == []


def test_redacting_a_field_leaves_the_part_of_the_same_name(agent, approver):
    record = approver.get(agent.ask("/mail?query=secret&to=bob", body={"to": "alice", "body": "secret"}))
    assert record["payload"] == {
        "body": {"to": "alice", "body": HIDDEN},
        "query": {"query": HIDDEN, "to": "bob"},
    }


@pytest.mark.parametrize(
    "name",
    ["card[number]", "Card[NUMBER]", "card.number", "cards[0][number]", "cards[0].number", "number[0]"]
    + ["number[last4]", "owner.tax", "sale[owner][tax]"],
)
def test_a_field_that_nests_by_its_name_is_redacted(desk, agent, approver, name):
    sent = f"{quote(name)}=4242-4242&to=bob"
    shown = {name: HIDDEN, "to": "bob"}
    record = approver.get(agent.ask(f"/card?{sent}", body=sent, headers=FORM))
    assert record["payload"] == {"body": shown, "query": shown}
    record = approver.get(agent.ask("/card-by-rule", body=sent, headers=FORM))
    assert record["payload"] == {"body": shown}
    assert desk.store.rows("SELECT id FROM approvals WHERE payload LIKE '%4242-4242%'") == []


@pytest.mark.parametrize(
    "name", ["numbers", "files[number.py]", "card[phone_number]", "amount[]number", "owner[name]", "tax"]
)
def test_a_field_that_only_resembles_a_redacted_one_is_shown(agent, approver, name):
    record = approver.get(agent.ask("/card", body=f"{quote(name)}=9", headers=FORM))
    assert record["payload"] == {"body": {name: "9"}}


def test_a_json_key_is_one_name_so_it_cannot_hide_its_value(agent, approver):
    files = {"number.py": "evil", "run.number.sh": "evil", "a[number]": "evil"}
    body, shown = files | {"Number": "1", "owner[tax]": "2"}, files | {"Number": HIDDEN, "owner[tax]": HIDDEN}
    assert approver.get(agent.ask("/card", body=body))["payload"] == {"body": shown}
    record = approver.get(agent.ask("/mixed?number.py=1&card.number=4242", body=body))
    assert record["payload"] == [shown, {"number.py": "1", "card.number": HIDDEN}]


@pytest.mark.parametrize(
    ("method", "params", "payload"),
    [
        (
            "tools/call",
            {"name": "add", "arguments": {"name": "alice", "age": 3}, "_meta": {"progressToken": 1}},
            {"name": "add", "arguments": {"name": HIDDEN, "age": 3}},
        ),
        (
            "tools/call",
            {"name": "add", "inputResponses": {"sure": True}},
            {"name": "add", "arguments": {}, "params": {"inputResponses": {"sure": True}}},
        ),
        ("resources/read", {"uri": "file:///a"}, {"name": "file:///a", "arguments": {}}),
        (
            "admin/wipe",
            {"what": "all", "name": "alice"},
            {"method": "admin/wipe", "params": {"what": "all", "name": HIDDEN}},
        ),
    ],
    ids=["tool", "tool with more", "resource", "method"],
)
def test_an_mcp_message_is_shown_with_all_its_params(agent, approver, method, params, payload):
    assert approver.get(record_id(call(agent, method, params)))["payload"] == payload


def test_a_grant_for_one_method_under_a_prefix_does_not_cover_another(agent, approver):
    approver.grant(record_id(call(agent, "admin/status", {})))
    assert call(agent, "admin/status", {"full": True}).allowed
    assert not call(agent, "admin/wipe", {}).allowed
