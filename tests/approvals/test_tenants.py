"""Nothing of one tenant's reaches another."""

import json
import uuid

import pytest

from support.approval_desk import FINANCE, TENANTS, Desk, SqliteStore
from support.lab import Lab
from support.wait import wait_until


@pytest.fixture(scope="module")
def desk(package_lab, issuer, new_store):
    with Lab(package_lab.folder) as lab:
        yield Desk(lab, issuer, new_store(), max_pending_per_requester=3, **TENANTS).wait_for_store()


class Tenant:
    """Every tenant has an agent and an approver of the same names."""

    def __init__(self, desk):
        self.name = f"org-{uuid.uuid4().hex[:8]}"
        self.agent = desk.agent("bot", org=self.name, scope="refund")
        self.approver = desk.person("admin", "finance", org=self.name)


@pytest.fixture
def ours(desk):
    return Tenant(desk)


@pytest.fixture
def theirs(desk):
    return Tenant(desk)


def test_a_record_is_a_404_outside_its_tenant(desk, ours, theirs):
    record_id = ours.agent.ask()
    path = f"/v1/approvals/{record_id}"

    for outsider in (theirs.approver, desk.person("bot", "finance", org=theirs.name), desk.approver):
        assert outsider.call("GET", path).status == 404
        assert outsider.decide(record_id, "approve").status == 404
        assert outsider.decide(record_id, "reject").status == 404
        assert outsider.call("POST", f"{path}/grant", {"minutes": 5}).status == 404
        for query in ({}, {"tenant": ours.name}, {"q": "bot"}, {"requested_by": "bot", "limit": 1}):
            assert outsider.page(**query) == {"approvals": [], "next": None}

    assert desk.person("bot", org=ours.name).get(record_id)["can_decide"] is False
    assert desk.person("clerk", org=ours.name).call("GET", path).status == 404
    assert ours.approver.approve(record_id)["tenant"] == ours.name
    for event in ("approval_requested", "approval_settled"):
        assert desk.doorward.wait_for_log(event, approval_id=record_id)["tenant"] == ours.name


def test_the_same_request_of_another_tenant_neither_joins_nor_uses_an_approval(ours, theirs):
    record_id = ours.agent.ask()
    ours.approver.approve(record_id)
    assert theirs.agent.ask() != record_id
    assert ours.agent.send().allowed


def test_a_grant_stays_in_its_tenant(desk, ours, theirs):
    waiting = theirs.agent.ask()
    grant = ours.approver.grant(ours.agent.ask())

    assert ours.agent.send(body={"amount": 1}).allowed
    theirs.agent.ask(body={"amount": 1})
    assert theirs.approver.get(waiting)["status"] == "pending"
    assert [each["tenant"] for each in ours.approver.grants()] == [ours.name]
    for outsider in (theirs.approver, desk.person("bot", org=theirs.name)):
        assert outsider.grants() == []
        assert outsider.call("DELETE", f"/v1/grants/{grant['id']}").status == 404


def test_what_policy_settles_is_filed_under_its_tenant(ours, theirs):
    assert ours.agent.send("/refund", body={"amount": 1}).allowed
    assert ours.agent.send("/refund", body={"fraud": True}).error == "policy_denied"
    wait_until(lambda: {record["status"] for record in ours.approver.list()} == {"approved", "rejected"})
    assert theirs.approver.list() == []


def test_a_namesake_in_another_tenant_has_its_own_room(ours, theirs):
    for amount in range(3):
        ours.agent.ask(body={"amount": amount})
    assert ours.agent.send().error == "rate_limited"
    theirs.agent.ask()


def test_a_person_can_belong_to_several_tenants(lab, desk, ours, theirs):
    ids = {each.name: each.agent.ask() for each in (ours, theirs, Tenant(desk))}
    both = desk.person("auditor", "finance", org=[ours.name, theirs.name])

    assert both.call("GET", "/v1/me").json()["tenants"] == [ours.name, theirs.name]
    assert {record["id"] for record in both.list()} == {ids[ours.name], ids[theirs.name]}
    assert desk.person("newcomer", "finance", org=[]).list() == []
    command = ["approvals", "list", "--url", f"http://{desk.address}", "--token", both.token]
    heading, row = (line.split() for line in lab.cli(*command, "--tenant", ours.name).stdout.splitlines())
    assert (row[0], row[heading.index("TENANT")]) == (ids[ours.name], ours.name)


def test_a_tenant_may_be_a_number_or_hold_quotes(desk):
    for org, written in [(4217, "4217"), ("o'); -- $1 ?", "o'); -- $1 ?")]:
        record_id = desk.agent(org=org).ask()
        (record,) = desk.person("admin", "finance", org=written).list(q="agent")
        assert (record["id"], record["tenant"]) == (record_id, written)


NO_NAMES = [{}, {"org": None}, {"org": True}, {"org": 1.5}, {"org": "a\0"}, {"org": "x" * 201}]


def test_a_request_whose_tenant_is_unknown_is_refused_even_if_nobody_would_be_asked(desk):
    for claims in [*NO_NAMES, {"org": ""}, {"org": ["acme"]}]:
        agent = desk.agent(scope="refund", **claims)
        assert agent.send().error == "policy_denied", claims
        assert agent.send("/refund", body={"amount": 1}).error == "policy_denied", claims
        assert desk.store.rows(f"SELECT id FROM approvals WHERE requested_by = '{agent.name}'") == []


def test_an_approver_whose_tenant_is_unknown_is_refused(desk):
    for claims in [*NO_NAMES, {"org": ["acme", None]}, {"org": list(range(257))}]:
        response = desk.person("admin", "finance", **claims).call("GET", "/v1/approvals")
        assert (response.status, response.error) == (403, "policy_denied"), claims


def test_gates_must_agree_and_records_stay_hidden_when_tenants_are_turned_off(lab, issuer):
    gate = {"mode": "retry", "tenant": "request.params.org", "approvers": FINANCE}
    host = TENANTS["host"] | {"routes": [{"path": "/orgs/{org}", "body": {}, "approve": gate}]}
    store = SqliteStore(lab.folder / "approvals.db")
    agent = Desk(lab, issuer, store, **TENANTS | {"host": host}).agent(org="acme")

    record_id = agent.ask("/orgs/acme")
    assert agent.send("/orgs/globex").error == "policy_denied"
    assert Desk(lab, issuer, store).approver.decide(record_id, "approve").status == 404


def test_a_case_is_refused_without_a_tenant_as_a_real_request_is(lab, desk):
    case = {"request": "POST https://eu.shop.example.com/retry", "authenticator": "agents"}
    cases = [
        case | {"name": "known", "claims": {"sub": "bot", "org": "acme"}, "expect": "approval_pending"},
        case | {"name": "unknown", "claims": {"sub": "bot"}, "expect": "policy_denied"},
    ]
    done = lab.cli(
        "test", "--config", desk.doorward.config, lab.write("cases.yaml", json.dumps({"cases": cases}))
    )
    assert done.returncode == 0, done.stdout + done.stderr
