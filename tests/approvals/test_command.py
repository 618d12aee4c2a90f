"""`doorward approvals`."""

import json

import pytest

from support.ports import free_address


@pytest.fixture
def run(lab, desk):
    env = {"DOORWARD_APPROVALS_URL": f"http://{desk.address}", "DOORWARD_TOKEN": desk.approver.token}

    def run(*args, code=0):
        done = lab.cli("approvals", *args, env=env)
        assert done.returncode == code, done.stderr
        return done.stderr if code else done.stdout

    return run


def test_it_lists_shows_approves_and_rejects(run, agent):
    session = {"x-session": agent.name}
    first, second = agent.hold(headers=session), agent.hold(headers=session)

    heading, *rows = run("list", "--session", agent.name).splitlines()
    assert heading.split() == ["ID", "STATUS", "CREATED_AT", "REQUESTED_BY", "KIND", "SUMMARY"]
    assert {tuple(row.split()[:2]) for row in rows} == {(first.id, "pending"), (second.id, "pending")}
    assert json.loads(run("show", first.id))["payload"] == {"body": {"amount": 250}}

    assert "approved" in run("approve", first.id)
    assert "rejected" in run("reject", second.id, "--note", "once is enough")
    assert first.answer().allowed
    assert second.answer().json()["note"] == "once is enough"
    assert "It is already rejected." in run("approve", second.id, code=1)
    assert (
        len(json.loads(run("list", "--json", "--status", "all", "--session", agent.name))["approvals"]) == 2
    )


def test_a_summary_shows_the_requesters_name_beside_the_subject(lab, new_desk):
    gate = {"mode": "retry", "summary": 'claims.preferred_username + " refunds order " + request.params.id'}
    desk = new_desk(host={"routes": [{"path": "/orders/{id}", "body": {}, "approve": gate}]})
    agent = desk.agent(preferred_username="alice")
    agent.ask("/orders/7")
    listed = lab.cli("approvals", "list", "--url", f"http://{desk.address}", "--token", desk.approver.token)
    _, row = listed.stdout.splitlines()
    assert row.split()[3] == agent.name
    assert row.endswith("  alice refunds order 7")


def test_it_grants_and_revokes(run, agent):
    grant = json.loads(run("grant", agent.ask(), "--minutes", 5, "--json"))
    assert grant["id"] in run("grants")
    assert agent.send(body={"amount": 1}).allowed
    run("revoke", grant["id"])
    assert not agent.send(body={"amount": 1}).allowed


def test_a_requesters_text_cannot_steer_the_terminal(run, agent):
    hostile = "a\x1b[2J\x9b\u202e\nb"
    record_id = agent.ask("/told", body={"say": hostile, "show": hostile}, headers={"x-session": agent.name})
    listed = run("list", "--session", agent.name)
    assert len(listed.splitlines()) == 2
    assert not set(listed + run("show", record_id)) & set("\x1b\x9b\u202e")
    as_json = run("show", record_id, "--json")
    assert json.loads(as_json)["payload"] == hostile
    assert not set(as_json) & set("\x1b\x9b\u202e")


def test_failures_name_their_cause(run, desk):
    assert "401" in run("list", "--token", "nonsense", code=1)
    assert "no such record" in run("approve", "../me", code=1)
    assert "cannot reach" in run("list", "--url", f"http://{free_address()}", code=1)
    assert "not the approvals API" in run("list", "--url", f"http://{desk.doorward.admin}", code=1)
