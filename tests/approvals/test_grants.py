"""Standing grants: one kind, for one requester and session, for a time."""

import pytest

SESSION = {"x-session": "s1"}


def revoke(person, grant):
    return person.call("DELETE", f"/v1/grants/{grant['id']}")


def test_a_grant_releases_waiting_requests_and_passes_later_ones(agent, approver):
    held = [agent.hold(body={"amount": amount}, headers=SESSION) for amount in (1, 2)]

    grant = approver.grant(held[0].id)

    assert all(each.answer().allowed for each in held)
    assert agent.send("/hold", body={"amount": 3}, headers=SESSION).allowed
    records = approver.list(requested_by=agent.name)
    audit = [(record["decided_via"], record["decided_by"], record["note"]) for record in records]
    assert audit == [("grant", "fiona", grant["id"])] * 3
    assert approver.events(held[0].id) == ["requested", "granted", "resolved", "used"]
    assert grant in approver.grants()
    assert (grant["active"], grant["kind"], grant["session"]) == (True, "shop.refund", "s1")


def test_a_grant_covers_no_other_kind_session_or_requester(desk, agent, approver):
    approver.grant(agent.ask(headers=SESSION))
    others = [
        agent.send("/other", headers=SESSION),
        agent.send(headers={"x-session": "s2"}),
        agent.send(),
        desk.agent().send(headers=SESSION),
        desk.agent(agent.name, aud="partners").send(headers=SESSION),
    ]
    assert [answer.error for answer in others] == ["approval_pending"] * 5


def test_a_grant_overrides_neither_policy_nor_a_rejection(desk, approver):
    agent = desk.agent(scope="refund")
    approver.reject(agent.ask("/refund", body={"amount": 999}))
    approver.grant(agent.ask("/refund"))
    assert agent.send("/refund", body={"amount": 998}).allowed
    assert agent.send("/refund", body={"amount": 999}).error == "user_rejected"
    assert agent.send("/refund", body={"amount": 998, "fraud": True}).error == "policy_denied"


def test_an_ended_grant_leaves_no_spare_approval_behind(desk, agent, approver):
    grant = approver.grant(agent.ask())
    assert agent.send().allowed
    desk.store.sql(f"UPDATE grants SET expires_at = created_at WHERE id = '{grant['id']}'")
    assert agent.send().error == "approval_pending"


def test_revoking_a_grant_takes_back_what_it_approved_and_is_audited(desk, agent, approver):
    grant = approver.grant(agent.ask())

    revoked = revoke(desk.person("frank", "finance"), grant).json()

    assert (revoked["active"], revoked["revoked_by"]) == (False, "frank")
    assert revoked in approver.grants()
    assert agent.send().error == "approval_pending"
    assert revoke(approver, grant).status == 409
    assert desk.doorward.wait_for_log("grant_created", grant_id=grant["id"])["by"] == "fiona"
    assert desk.doorward.wait_for_log("grant_revoked", grant_id=grant["id"])["by"] == "frank"


def test_only_an_approver_grants_and_a_stranger_sees_no_grant(desk, agent, approver):
    record_id, requester, stranger = agent.ask(), desk.person(agent.name, "finance"), desk.person("sam")
    attempts = [
        each.call("POST", f"/v1/approvals/{record_id}/grant", {"minutes": 5})
        for each in (requester, stranger)
    ]
    assert [attempt.status for attempt in attempts] == [403, 404]
    grant = approver.grant(record_id)
    assert grant not in stranger.grants()
    assert revoke(stranger, grant).status == 404
    assert revoke(requester, grant).status == 200


@pytest.mark.parametrize(("minutes", "status"), [(-1, 400), (0, 400), (1, 200), (480, 200), (481, 400)])
def test_a_grant_lasts_from_a_minute_to_max_grant(agent, approver, minutes, status):
    assert approver.call("POST", f"/v1/approvals/{agent.ask()}/grant", {"minutes": minutes}).status == status


def test_the_list_has_the_2000_grants_that_end_last(new_desk):
    desk = new_desk()
    first = desk.approver.grant(desk.agent().ask())

    def add_longer_ones(count):
        desk.store.sql(
            f"WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count}) "
            f"INSERT INTO grants SELECT '{count}-' || n, kind, session, requested_by, authenticator, host, "
            "approvers, granted_by, created_at, expires_at + 1, 0, '', tenant "
            f"FROM grants, numbers WHERE id = '{first['id']}'"
        )

    add_longer_ones(1999)
    assert first in desk.approver.grants()
    add_longer_ones(1)
    assert first not in desk.approver.grants()
