"""A held request, from its record to each way that the wait can end."""

import signal
import time

from support.approval_desk import DEADLINE, ORDER, WAIT, race
from support.check import HOST, Answer
from support.wait import PATIENCE, wait_until


def test_an_approved_request_goes_on(desk, agent, approver):
    held = agent.hold("/hold?reason=late", headers={"x-session": "s1"})
    pending = approver.get(held.id)
    expected = {
        "status": "pending",
        "kind": "shop.refund",
        "summary": f"POST {HOST}/hold",
        "payload": {"body": ORDER, "query": {"reason": "late"}},
        "session": "s1",
        "requested_by": agent.name,
        "decided_at": None,
        "decided_by": None,
        "tenant": None,
        "approvals_needed": 1,
        "approved_by": [],
        "can_decide": True,
        "can_approve": True,
    }
    assert {name: pending[name] for name in expected} == expected
    assert not held.call.done()

    decided = approver.approve(held.id, note="fine")

    assert (decided["status"], decided["decided_by"], decided["note"]) == ("approved", "fiona", "fine")
    assert held.answer().allowed
    history = [(event["event"], event["actor"]) for event in approver.get(held.id)["history"]]
    assert history == [("requested", agent.name), ("resolved", "fiona"), ("used", agent.name)]
    assert desk.doorward.wait_for_log("decision", subject=agent.name)["approval_id"] == held.id


def test_an_approval_is_never_cached(agent, approver):
    first = agent.hold()
    approver.approve(first.id)
    assert first.answer().allowed
    second = agent.hold()
    approver.reject(second.id)
    assert second.answer().error == "user_rejected"


def test_a_rejected_request_is_told_why_and_not_to_retry(desk, agent, approver):
    held = agent.hold()
    approver.reject(held.id, note="too much")
    answer = held.answer()
    assert (answer.status, answer.error) == (403, "user_rejected")
    assert answer.json().items() >= {"retry": False, "note": "too much", "approval_id": held.id}.items()
    assert approver.events(held.id) == ["requested", "resolved"]
    assert desk.doorward.wait_for_log("decision", subject=agent.name)["approval_id"] == held.id


def test_an_undecided_request_times_out_and_cannot_be_approved_later(agent, approver):
    answer = agent.send("/brief")
    assert (answer.status, answer.error, answer.json()["retry"]) == (403, "not_authorized", True)
    record = approver.get(answer.json()["approval_id"])
    assert (record["status"], record["decided_via"]) == ("expired", "timeout")
    assert approver.decide(record["id"], "approve").status == 409


def test_a_hang_up_expires_the_record(agent, approver):
    held = agent.hold()
    held.call.cancel()
    assert approver.wait_for(held.id, "hang_up")["status"] == "expired"
    assert approver.decide(held.id, "approve").status == 409


def test_identical_held_requests_each_need_their_own_approval(agent, approver):
    first, second = agent.hold(), agent.hold()
    approver.approve(first.id)
    assert first.answer().allowed
    approver.reject(second.id)
    assert second.answer().error == "user_rejected"


def test_of_50_racing_decisions_on_two_replicas_one_wins(new_desk):
    desks = [new_desk(), new_desk()]
    held = desks[0].agent().hold()
    people = [desks[index % 2].person(f"person-{index}", "finance") for index in range(50)]

    responses = race(50, lambda index: people[index].decide(held.id, ["approve", "reject"][index // 25]))

    assert sorted(response.status for response in responses) == [200] + [409] * 49
    winner = next(index for index, response in enumerate(responses) if response.status == 200)
    assert held.answer().allowed == (winner < 25)
    assert people[0].get(held.id)["decided_by"] == f"person-{winner}"
    assert people[0].events(held.id).count("resolved") == 1


def test_a_decision_that_races_the_timeout_is_obeyed_if_it_was_accepted(desk, approver):
    def attempt(delay):
        agent = desk.agent()
        call = desk.doorward.client.stub.Check.future(agent.request("/brief"), timeout=DEADLINE)
        record = wait_until(lambda: approver.list(requested_by=agent.name), "the record")[0]
        time.sleep(delay)
        return approver.decide(record["id"], "approve").status, Answer.read(call.result(PATIENCE)).status

    in_time, too_late = (200, 200), (409, 403)
    # Spread from the very start of the 300 ms wait to past its end.
    seen = set(race(12, lambda index: attempt(index * 0.035)))
    # On a busy machine even the first of those can be late.
    wait_until(lambda: in_time in seen or seen.add(attempt(0)), "a decision in time")
    assert seen == {in_time, too_late}


def test_a_decision_of_which_no_notice_comes_is_found_by_polling(desk, agent):
    held = agent.hold()
    desk.store.sql(
        f"UPDATE approvals SET status = 'rejected', decided_at = created_at WHERE id = '{held.id}'"
    )
    assert held.answer().error == "user_rejected"


def test_a_deadline_shorter_than_the_wait_leaves_the_record_pending(agent, approver):
    record_id = agent.ask("/hold", timeout=WAIT - 10)
    assert agent.ask("/hold", timeout=WAIT - 10) == record_id
    approver.approve(record_id)
    # With time to wait, the request still takes the approval that it was given.
    assert agent.send("/hold").allowed


def test_the_log_says_why_a_request_was_not_held(desk, agent):
    unheld, retried = agent.ask("/hold", timeout=20), agent.ask("/retry", timeout=20)
    why = desk.doorward.wait_for_log("decision", approval_id=unheld)["why"]
    assert "is not held because the gateway's timeout leaves 1" in why
    assert f"`wait` of 3m 20s; raise the check's `timeout` to {WAIT + 10}s" in why
    assert desk.doorward.wait_for_log("decision", approval_id=retried)["why"] == "it awaits approval"


def test_a_request_held_on_one_replica_is_released_from_another(new_desk):
    holding, deciding = new_desk(), new_desk()
    held = holding.agent().hold()
    deciding.approver.approve(held.id)
    assert held.answer().allowed


def test_draining_hands_a_held_request_to_the_next_replica(new_desk):
    leaving, staying = new_desk(), new_desk()
    agent = leaving.agent("bot")
    held, twin = agent.hold(), agent.hold()

    leaving.doorward.signal(signal.SIGTERM)

    answers = {each.answer().error: each for each in (held, twin)}
    assert answers.keys() == {"approval_pending", "not_authorized"}
    assert leaving.doorward.wait_for_exit() == 0
    kept = answers["approval_pending"]
    assert "retry-after" in kept.answer().headers
    assert "this replica is shutting down" in leaving.doorward.logs("decision", approval_id=kept.id)[0]["why"]
    assert [record["id"] for record in staying.approver.list(status="pending")] == [kept.id]
    staying.approver.approve(kept.id)
    assert staying.agent("bot").send("/hold").allowed


def test_kill_9_loses_no_record_and_the_sweeper_expires_what_was_left(new_desk):
    killed = new_desk()
    agent = killed.agent("bot")
    held, told_to_retry = agent.hold(), agent.ask()

    killed.doorward.kill()

    desk = new_desk()
    assert {record["id"] for record in desk.approver.list(status="pending")} == {held.id, told_to_retry}
    desk.approver.approve(told_to_retry)
    assert desk.agent("bot").send().allowed
    desk.age(held.id, WAIT + 10)
    assert desk.approver.wait_for(held.id, "timeout")["status"] == "expired"
    assert desk.approver.events(held.id) == ["requested", "resolved"]


def test_a_token_that_expires_during_the_wait_does_not_pass(desk, approver):
    def hold_with(ttl):
        agent = desk.agent(ttl=ttl)
        call = desk.doorward.client.stub.Check.future(agent.request("/hold"), timeout=DEADLINE)
        wait_until(lambda: call.done() or approver.list(requested_by=agent.name), "an answer or a record")
        return None if call.done() else (agent, call)

    # On a slow machine, a short-lived token can expire before it is first checked.
    agent, call = next(filter(None, map(hold_with, [2, 8, 30])))
    wait_until(lambda: agent.send("/ungated").status == 401, "the token's end")
    record = approver.approve(approver.list(requested_by=agent.name)[0]["id"])
    assert Answer.read(call.result(PATIENCE)).error == "invalid_credentials"
    assert approver.get(record["id"])["used_at"] is None


def test_reloads_during_the_wait_count_only_if_they_touch_the_caller_or_route(new_desk):
    desk = new_desk()
    revoked, untouched, overtaken = (
        desk.agent(name).hold() for name in ("revoked", "untouched", "overtaken")
    )

    desk.reload("revoked", "sub revoked\n")
    desk.approver.approve(revoked.id)
    desk.approver.approve(untouched.id)
    assert revoked.answer().error == "invalid_credentials"
    assert untouched.answer().allowed

    desk.policy["hosts"][0]["routes"][0]["require"] = "request.body.amount < 10"
    desk.reload("doorward.yaml", {"version": 1} | desk.policy)
    desk.approver.approve(overtaken.id)
    assert overtaken.answer().error == "not_authorized"
