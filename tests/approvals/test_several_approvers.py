"""A gate that needs several different people."""

import pytest

from support.approval_desk import FINANCE, race


@pytest.fixture
def second(desk):
    return desk.person("sam", "finance")


def test_a_held_request_passes_only_after_the_second_person(agent, approver, second):
    held = agent.hold("/held-pair")

    first = approver.approve(held.id, note="checked the order")
    assert (first["status"], first["approvals_needed"], first["approved_by"]) == ("pending", 2, ["fiona"])
    assert (first["can_decide"], first["can_approve"], second.get(held.id)["can_approve"]) == (
        True,
        False,
        True,
    )
    assert not held.call.done()
    last = second.approve(held.id)

    assert (last["status"], last["decided_by"], last["approved_by"]) == ("approved", "sam", ["fiona", "sam"])
    assert held.answer().allowed
    assert [
        (event["event"], event["actor"], event["detail"]) for event in approver.get(held.id)["history"]
    ] == [
        ("requested", agent.name, None),
        ("approved", "fiona", "checked the order"),
        ("approved", "sam", None),
        ("resolved", "sam", "approved by user"),
        ("used", agent.name, None),
    ]


def test_one_person_counts_once_however_they_race(agent, approver):
    record_id = agent.ask("/pair")
    answers = race(6, lambda _: approver.decide(record_id, "approve"))
    assert sorted(answer.status for answer in answers) == [200] + [409] * 5
    assert {answer.error for answer in answers if answer.status == 409} == {"already_approved"}
    assert agent.ask("/pair") == record_id


def test_of_many_people_who_race_exactly_two_count_and_one_request_passes(desk, agent, approver):
    record_id = agent.ask("/pair")
    people = [desk.person(f"clerk-{index}", "finance") for index in range(6)]
    answers = race(6, lambda index: people[index].decide(record_id, "approve").status)

    counted = {f"clerk-{index}" for index, status in enumerate(answers) if status == 200}
    assert sorted(answers) == [200] * 2 + [409] * 4
    assert set(approver.get(record_id)["approved_by"]) == counted
    assert agent.send("/pair").allowed
    assert approver.get(agent.ask("/pair"))["approved_by"] == []


def test_neither_the_requester_nor_someone_outside_the_rule_counts(desk, agent, approver):
    record_id = agent.ask("/pair")
    approver.approve(record_id)
    assert desk.person(agent.name, "finance").decide(record_id, "approve").status == 403
    assert desk.person("guest").decide(record_id, "approve").status == 404
    assert agent.ask("/pair") == record_id


@pytest.mark.parametrize("rejecter", ["fiona", "sam"])
def test_one_rejection_ends_it_even_from_someone_who_approved(desk, agent, approver, rejecter):
    record_id = agent.ask("/pair")
    approver.approve(record_id)
    desk.person(rejecter, "finance").reject(record_id, note="too much")

    assert desk.person("third", "finance").decide(record_id, "approve").error == "already_settled"
    answer = agent.send("/pair")
    assert (answer.error, answer.json()["note"]) == ("user_rejected", "too much")


def test_an_approval_that_comes_after_the_wait_does_not_count(desk, agent, approver, second):
    record_id = agent.ask("/pair")
    approver.approve(record_id)
    desk.age(record_id, 201)
    assert second.decide(record_id, "approve").error == "already_settled"
    assert agent.send("/pair").error == "not_authorized"


def test_a_grant_cannot_stand_in(desk, agent, approver):
    record_id = agent.ask("/pair")
    refused = approver.call("POST", f"/v1/approvals/{record_id}/grant", {"minutes": 5})
    assert (refused.status, "2 different people" in refused.json()["message"]) == (403, True)

    # A grant of the same kind, requester, session and rule, from a gate that needs one person.
    grant = approver.grant(agent.ask())
    assert agent.ask("/pair") == record_id
    # Nor would one that matched in every part.
    same = f"SELECT approvers FROM approvals WHERE id = '{record_id}'"
    desk.store.sql(f"UPDATE grants SET approvers = ({same}) WHERE id = '{grant['id']}'")
    agent.ask("/pair", body={"amount": 1})


def test_the_largest_count_of_the_gates_that_ask_holds_and_outlives_the_policy(new_desk):
    large = {"when": '"large" in request.query', "approvers": {"count": 3}}
    desk = new_desk(host={"approve": large})
    agent = desk.agent()
    assert desk.approver.get(agent.ask())["approvals_needed"] == 1
    record_id = agent.ask("/retry?large")

    lenient = new_desk()
    assert lenient.person("guest").decide(record_id, "approve").status == 404
    statuses = [lenient.person(name, "finance").approve(record_id)["status"] for name in "abc"]
    assert statuses == ["pending", "pending", "approved"]
    assert agent.send("/retry?large").allowed


def test_with_self_approval_the_owner_is_one_of_them(new_desk):
    gate = {"mode": "retry", "self_approval": True, "approvers": {"rule": FINANCE, "count": 2}}
    desk = new_desk(host={"routes": [{"path": "/retry", "body": {}, "approve": gate}]})
    record_id = desk.agent("fiona").ask()
    assert desk.approver.approve(record_id)["status"] == "pending"
    assert desk.person("sam", "finance").approve(record_id)["status"] == "approved"


def test_the_command_shows_how_many_have_approved(lab, desk, agent, approver, second):
    record_id = agent.ask("/pair")

    def approve(person):
        return lab.cli(
            "approvals", "approve", record_id, "--url", f"http://{desk.address}", "--token", person.token
        )

    def standing(done):
        row = dict(zip(*(line.split() for line in done.stdout.splitlines()), strict=False))
        return row["STATUS"], row["APPROVALS"]

    assert standing(approve(approver)) == ("pending", "1/2")
    assert "It needs someone else." in approve(approver).stderr
    assert standing(approve(second)) == ("approved", "2/2")
