"""A request that is told to come again, and what its approval is bound to."""

import pytest

from support.approval_desk import WAIT, race
from support.check import HOST

USE_WITHIN = 300


def call(name: str, call_id=1, **arguments) -> dict:
    params = {"name": name, "arguments": arguments, "_meta": {"progressToken": call_id}}
    return {"jsonrpc": "2.0", "id": call_id, "method": "tools/call", "params": params}


def test_a_retry_joins_its_record_and_passes_once(agent, approver):
    first = agent.send()
    assert (first.status, first.error, first.json()["retry"]) == (403, "approval_pending", True)
    assert first.headers["retry-after"] == "5"
    record_id = first.json()["approval_id"]
    assert agent.ask() == record_id

    approver.approve(record_id)

    assert agent.send().allowed
    assert agent.ask() != record_id
    assert approver.events(record_id) == ["requested", "resolved", "used"]


def test_50_racing_retries_on_two_replicas_make_one_record_and_pass_once(new_desk):
    desks = [new_desk(), new_desk()]
    agents = [desk.agent("bot") for desk in desks]
    (record_id,) = set(race(50, lambda index: agents[index % 2].ask()))
    desks[0].approver.approve(record_id)

    answers = race(50, lambda index: agents[index % 2].send())

    assert sorted(answer.status for answer in answers) == [200] + [403] * 49
    (again,) = desks[0].approver.list(status="pending")
    assert {answer.json()["approval_id"] for answer in answers if not answer.allowed} == {again["id"]}
    assert desks[0].approver.events(record_id).count("used") == 1


def test_a_rejection_answers_retries_until_it_lapses(desk, agent, approver):
    record_id = agent.ask()
    approver.reject(record_id)
    assert [agent.send().error for _ in range(2)] == ["user_rejected"] * 2
    desk.age(record_id, USE_WITHIN)
    assert agent.ask() != record_id


@pytest.mark.parametrize(("age", "passes"), [(USE_WITHIN - 60, True), (USE_WITHIN, False)])
def test_an_unused_approval_lapses(desk, agent, approver, age, passes):
    record_id = agent.ask()
    approver.approve(record_id)
    desk.age(record_id, age)
    assert agent.send().allowed == passes


def test_an_overdue_record_is_expired_before_any_sweep(desk, agent, approver):
    record_id = agent.ask()
    desk.age(record_id, WAIT)
    assert approver.decide(record_id, "approve").json()["message"] == "It is already expired."
    assert [record["id"] for record in approver.list(requested_by=agent.name, status="expired")] == [
        record_id
    ]
    assert approver.list(requested_by=agent.name, status="pending") == []
    assert agent.send().error == "not_authorized"
    assert agent.ask() != record_id


APPROVED = {"path": "/retry/1?to=a", "body": {"amount": 250, "card": "1"}, "headers": {"x-session": "s1"}}
CHANGES = {
    "host": {"host": f"eu.{HOST}"},
    "route": {"path": "/other?to=a"},
    "method": {"method": "PUT"},
    "path": {"path": "/retry/2?to=a"},
    "spelling of the path": {"path": "/retry/%31?to=a"},
    "query": {"path": "/retry/1?to=b"},
    "body": {"body": {"amount": 251, "card": "1"}},
    "redacted field": {"body": {"amount": 250, "card": "2"}},
    "content type": {"headers": {"x-session": "s1", "content-type": "application/json; charset=utf-8"}},
    "session": {"headers": {"x-session": "s2"}},
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_approval_does_not_cover_a_changed_request(agent, approver, change):
    record_id = agent.ask(**APPROVED)
    approver.approve(record_id)
    assert agent.ask(**APPROVED | CHANGES[change]) != record_id
    assert agent.send(**APPROVED).allowed


def test_an_approval_is_its_requesters_whatever_token_it_shows(desk, agent, approver):
    record_id = agent.ask()
    approver.approve(record_id)
    assert desk.agent().ask() != record_id
    assert desk.agent(agent.name, aud="partners").ask() != record_id
    assert desk.agent(agent.name, jti="renewed").send().allowed


def test_an_approval_does_not_cover_another_policy(new_desk):
    old, new = new_desk(), new_desk(host={"require": "true"})
    record_id = old.agent("bot").ask()
    old.approver.approve(record_id)
    assert new.agent("bot").ask() != record_id
    assert old.agent("bot").send().allowed


@pytest.mark.parametrize(
    ("path", "parts", "status"),
    [
        ("/retry", {"headers": {"x-envoy-auth-partial-body": "true"}}, 413),
        ("/retry", {"headers": {"content-length": "900"}}, 413),
        ("/retry", {"headers": {"content-length": "9"}, "body": b""}, 400),
        ("/retry", {"headers": {"transfer-encoding": "chunked"}, "body": b""}, 400),
        ("/retry", {"headers": {"content-type": "text/plain"}, "body": b"text"}, 400),
        ("/bodiless", {}, 400),
        ("/bodiless", {"headers": {"content-length": "9"}, "body": b""}, 400),
        ("/bodiless", {"headers": {"x-envoy-auth-partial-body": "true"}}, 400),
    ],
)
def test_a_body_that_is_cut_missing_or_unread_is_put_to_nobody(agent, approver, path, parts, status):
    assert agent.send(path, **parts).status == status
    assert approver.list(requested_by=agent.name) == []


def test_a_request_without_a_body_needs_no_body_setting(agent, approver):
    approver.approve(agent.ask("/bodiless", method="DELETE", body=b""))
    assert agent.send("/bodiless", method="DELETE", body=b"").allowed


def test_an_mcp_call_is_refused_in_band_and_retried_under_a_new_id(agent, approver):
    pending = agent.send("/mcp", body=call("drop_table", 1, table="users"))
    assert (pending.allowed, pending.status, pending.json()["id"]) == (False, 200, 1)
    data = pending.json()["error"]["data"]
    assert (data["error"], data["retry"]) == ("approval_pending", True)
    record = approver.approve(data["approval_id"])
    assert record["kind"] == "shop.tools.drop_table"
    assert record["payload"] == {"name": "drop_table", "arguments": {"table": "users"}}

    other = agent.send("/mcp", body=call("drop_table", 2, table="orders"))
    assert agent.send("/mcp", body=call("drop_table", "three", table="users")).allowed

    approver.reject(other.json()["error"]["data"]["approval_id"])
    rejected = agent.send("/mcp", body=call("drop_table", 4, table="orders"))
    data = rejected.json()["error"]["data"]
    assert (rejected.status, rejected.json()["id"], data["error"], data["retry"]) == (
        200,
        4,
        "user_rejected",
        False,
    )


@pytest.mark.parametrize("key", ["claudecode/toolUseId", "vscode.requestId", "baggage"])
def test_a_retry_joins_its_record_whatever_the_client_puts_in_meta(agent, approver, key):
    def send(attempt: int):
        message = call("drop_table", attempt, table="users")
        message["params"]["_meta"] = {key: f"attempt-{attempt}"} if attempt else None
        return agent.send("/mcp", body=message)

    (record_id,) = {send(attempt).json()["error"]["data"]["approval_id"] for attempt in range(3)}
    approver.approve(record_id)
    assert send(3).allowed


def test_an_argument_named_meta_is_bound(agent, approver):
    first = agent.send("/mcp", body=call("drop_table", _meta=1, id=1))
    approver.approve(first.json()["error"]["data"]["approval_id"])
    assert not agent.send("/mcp", body=call("drop_table", _meta=2, id=1)).allowed
    assert agent.send("/mcp", body=call("drop_table", _meta=1, id=1)).allowed


def test_other_mcp_messages_are_not_gated(agent, approver):
    assert agent.send("/mcp", body=call("search")).allowed
    assert agent.send("/mcp", body={"jsonrpc": "2.0", "id": 1, "method": "ping"}).allowed
    assert approver.list(requested_by=agent.name) == []


def test_each_tool_under_a_wildcard_is_a_kind_of_its_own(agent, approver):
    approver.grant(agent.send("/mcp", body=call("vacuum")).json()["error"]["data"]["approval_id"])
    assert agent.send("/mcp", body=call("vacuum", full=True)).allowed
    assert not agent.send("/mcp", body=call("truncate")).allowed
