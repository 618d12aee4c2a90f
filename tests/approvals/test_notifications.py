"""What people are told of a record."""

import hashlib
import hmac
import signal
import time
from email.utils import formatdate

import pytest

from support.approval_desk import TENANTS, Desk, SqliteStore, race
from support.backend import Reply
from support.wait import wait_until

INBOX = "https://approvals.example.com"
BODY = {"say": "<!channel> pay <https://evil.example|here> & *now*", "show": "private-payload"}


BOTH = ["requested", "settled"]
QUEUED = "SELECT COUNT(*) FROM approval_notifications"


def entry(receiver, **more) -> dict:
    return {"url": f"{receiver.url}/hook", "signing_secret_file": "hook.key"} | more


def notifying(*entries) -> dict:
    return {"url": INBOX, "notify": list(entries), "files": {"hook.key": "hook-secret"}}


def webhook(receiver, **more) -> dict:
    return notifying(entry(receiver, **more))


def told(receiver) -> list[tuple[str, str]]:
    return [(call.json()["event"].removeprefix("approval."), call.json()["id"]) for call in receiver.calls]


def wait_until_sent(desk) -> None:
    wait_until(lambda: desk.store.rows(QUEUED) == ["0"], "an empty queue")


def hurry(desk) -> None:
    """Ends the pauses between tries, so that no test waits for them."""
    desk.store.sql("UPDATE approval_notifications SET due_at = 0")


@pytest.fixture
def start(lab, issuer):
    return lambda **settings: Desk(lab, issuer, SqliteStore(lab.folder / "approvals.db"), **settings)


def test_a_signed_webhook_follows_the_commit_and_has_no_payload(lab, new_desk):
    receiver, seen = lab.backend(), []
    desk = new_desk(**webhook(receiver))

    def look_it_up(call):
        seen.append(desk.approver.get(call.json()["id"]))
        return Reply()

    receiver.reply = look_it_up
    agent = desk.agent(scope="refund")
    assert agent.send("/refund", body={"amount": 1}).allowed
    record_id = agent.ask("/told", body=BODY)
    agent.ask("/told", body=BODY)
    last = agent.ask()

    wait_until(lambda: desk.metric('approval_notifications_total{result="ok"}') == 2, "two notifications")
    assert {record["id"] for record in seen} == {record_id, last}
    call = next(call for call in receiver.calls if call.json()["id"] == record_id)
    assert call.json() == {
        "event": "approval.requested",
        "id": record_id,
        "kind": "shop.refund",
        "summary": BODY["say"],
        "requested_by": agent.name,
        "expires_at": desk.approver.get(record_id)["expires_at"],
        "link": f"{INBOX}/approvals/{record_id}",
    }
    signed = f"{call.headers['x-toolhive-timestamp']}.".encode() + call.body
    assert (
        call.headers["x-toolhive-signature"]
        == "sha256=" + hmac.new(b"hook-secret", signed, hashlib.sha256).hexdigest()
    )


def test_slack_gets_the_requesters_words_as_escaped_plain_text(lab, start):
    slack = lab.backend()
    notify = [{"format": "slack", "url_file": "slack.url"}]
    desk = start(url=INBOX, notify=notify, files={"slack.url": f"{slack.url}/services/T0/secret-path\n"})
    record_id = desk.agent().ask("/told", body=BODY)

    call = slack.wait_for_calls()[0]

    assert call.path == "/services/T0/secret-path"
    summary, _, link = call.json()["blocks"]
    escaped = "&lt;!channel&gt; pay &lt;https://evil.example|here&gt; &amp; *now*"
    assert summary["text"] == {"type": "plain_text", "emoji": False, "text": escaped}
    assert link["text"]["text"] == f"<{INBOX}/approvals/{record_id}|Review {record_id}>"
    assert b"private-payload" not in call.body


def test_only_a_receiver_that_asks_is_told_the_outcome(lab, new_desk):
    earlier, asking = lab.backend(), lab.backend()
    desk = new_desk(**notifying(entry(earlier), entry(asking, events=BOTH)))
    agent = desk.agent()
    record_id = agent.ask("/pair")
    desk.approver.approve(record_id)
    record = desk.person("sam", "finance").approve(record_id, note="fine")

    wait_until_sent(desk)
    assert told(earlier) == [("requested", record_id)]
    request, outcome = (call.json() for call in asking.calls)
    assert request["approvals_needed"] == 2
    assert outcome == request | {
        "event": "approval.settled",
        "status": "approved",
        "decided_at": record["decided_at"],
        "decided_by": "sam",
        "decided_via": "user",
        "approved_by": ["fiona", "sam"],
        "note": "fine",
    }


def test_every_way_to_end_is_told_unless_nobody_was_asked(lab, new_desk):
    receiver, slack = lab.backend(), lab.backend()
    to_slack = {"format": "slack", "url": slack.url, "events": "settled"}
    desk = new_desk(**notifying(entry(receiver, events="settled"), to_slack))
    desk.approver.approve(desk.agent().ask())
    desk.person("<!here>", "finance").reject(desk.agent().ask())
    granted = desk.agent(scope="refund")
    desk.approver.grant(granted.ask())
    assert granted.send(body={"amount": 1}).allowed
    assert granted.send("/refund", body={"amount": 1}).allowed
    desk.agent().send("/brief")
    desk.agent().hold().call.cancel()

    wait_until_sent(desk)
    assert sorted((call.json()["status"], call.json()["decided_via"]) for call in receiver.calls) == [
        ("approved", "grant"),
        ("approved", "user"),
        ("expired", "hang_up"),
        ("expired", "timeout"),
        ("rejected", "user"),
    ]
    assert sorted(call.json()["blocks"][0]["text"]["text"] for call in slack.calls) == [
        "Approved by a grant from fiona",
        "Approved by fiona",
        "Expired: nobody decided in time",
        "Expired: the requester stopped waiting",
        "Rejected by &lt;!here&gt;",
    ]
    assert {call.json()["text"].partition(":")[0] for call in slack.calls} == {
        "Approved",
        "Expired",
        "Rejected",
    }


def test_a_killed_replica_loses_none_and_the_outcome_comes_second(lab, new_desk):
    receiver = lab.backend()
    receiver.stop()
    killed = new_desk(**webhook(receiver, events=BOTH))
    record_id = killed.agent().ask()
    killed.approver.reject(record_id)
    killed.doorward.kill()
    # The outcome is due at once, and the request only in a moment.
    soon = int(time.time() * 1000) + 3000
    killed.store.sql(f"UPDATE approval_notifications SET due_at = {soon} WHERE event = 'requested'")

    receiver.start()
    wait_until_sent(new_desk(**webhook(receiver, events=BOTH)))
    assert told(receiver) == [("requested", record_id), ("settled", record_id)]


def test_a_record_is_not_made_without_its_notification(lab, new_desk):
    desk = new_desk(**webhook(lab.backend()))
    desk.store.sql("ALTER TABLE approval_notifications RENAME TO elsewhere")
    assert desk.agent().send().error == "store_unavailable"
    assert desk.store.rows("SELECT id FROM approvals") == []


def test_an_outcome_waits_for_its_record_whoever_settles_it(lab, new_desk):
    receiver = lab.backend()
    desk = new_desk(**webhook(receiver, events="settled"))
    undecided, record_id = desk.agent().ask(), desk.agent().ask()
    # As a replica of release 0.1.0 does it.
    desk.store.sql(f"UPDATE approvals SET status = 'rejected', decided_via = 'user' WHERE id = '{record_id}'")
    hurry(desk)
    receiver.wait_for_calls()
    new_desk().approver.approve(undecided)
    wait_until_sent(desk)
    assert [(call.json()["id"], call.json()["status"]) for call in receiver.calls] == [
        (record_id, "rejected"),
        (undecided, "approved"),
    ]


def test_replicas_send_each_one_once(lab, new_desk):
    receiver = lab.backend()
    desks = [new_desk(**webhook(receiver, events=BOTH)) for _ in range(2)]
    ids = race(8, lambda index: desks[index % 2].agent().ask())
    race(8, lambda index: desks[index // 4].approver.approve(ids[index]))
    wait_until_sent(desks[0])
    assert sorted(told(receiver)) == sorted((event, each) for event in BOTH for each in ids)


def test_a_replica_that_stops_finishes_the_call_that_it_is_making(lab, start):
    receiver = lab.backend(Reply(delay=1))
    desk = start(**webhook(receiver))
    desk.agent().ask()
    receiver.wait_for_calls()
    desk.doorward.signal(signal.SIGTERM)
    desk.doorward.wait_for_exit()
    assert desk.store.rows(QUEUED) == ["0"]


def test_a_receiver_can_be_kept_to_some_tenants(lab, start):
    own, operator = lab.backend(), lab.backend()
    desk = start(**notifying(entry(own, tenants="acme"), entry(operator)), **TENANTS)
    ours = desk.agent(org="acme").ask()
    desk.agent(org="globex").ask()
    wait_until_sent(desk)
    assert told(own) == [("requested", ours)]
    assert sorted(call.json()["tenant"] for call in operator.calls) == ["acme", "globex"]


def test_entries_that_share_a_url_each_send_with_the_key_now_in_force(lab, start):
    receiver = lab.backend()
    desk = start(**notifying(entry(receiver), entry(receiver)))
    desk.reload("hook.key", "next-secret")
    desk.agent().ask()
    wait_until_sent(desk)
    assert len(receiver.calls) == 2
    for call in receiver.calls:
        signed = f"{call.headers['x-toolhive-timestamp']}.".encode() + call.body
        assert call.headers["x-toolhive-signature"].endswith(
            hmac.digest(b"next-secret", signed, "sha256").hex()
        )


def test_a_receiver_that_is_down_is_reported_and_tried_on_and_one_that_refuses_is_not(lab, start):
    down, refusing = lab.backend(Reply(status=503)), lab.backend(Reply(status=404))
    desk = start(
        url=INBOX, notify=[{"format": "slack", "url": f"{each.url}/secret-path"} for each in (down, refusing)]
    )
    held = desk.agent().hold()
    desk.approver.approve(held.id)
    assert held.answer().allowed

    wait_until(lambda: hurry(desk) or len(desk.doorward.logs("notification_failed")) == 2, "two reports")
    reports = {
        (line["approval_id"], line["error"], line["dropped"])
        for line in desk.doorward.logs("notification_failed")
    }
    assert reports == {(held.id, "server_error: HTTP 503", False), (held.id, "bad_status: HTTP 404", True)}
    down.reply = Reply()
    wait_until(
        lambda: hurry(desk) or desk.metric('approval_notifications_total{result="ok"}') == 1, "a delivery"
    )
    assert (len(refusing.calls), desk.metric('approval_notifications_total{result="error"}')) == (4, 2)
    assert "secret-path" not in desk.doorward.output


def test_one_that_nobody_can_send_is_dropped_after_a_day(lab, new_desk):
    gone = new_desk(**webhook(lab.backend(Reply(status=500))))
    record_id = gone.agent().ask()
    gone.doorward.kill()
    gone.store.sql("UPDATE approval_notifications SET drop_at = drop_at - 86400000 - 200000")
    line = new_desk().doorward.wait_for_log("notification_failed")
    assert (line["approval_id"], line["dropped"], gone.store.rows(QUEUED)) == (record_id, True, ["0"])


class TestRateLimits:
    def test_slack_is_left_alone_for_the_whole_pause_by_every_replica(self, lab, new_desk):
        slack, other = lab.backend(Reply(status=429, headers={"retry-after": "300"})), lab.backend()
        settings = notifying({"format": "slack", "url": slack.url}, entry(other))
        first = new_desk(**settings)
        decided = first.agent().ask()
        assert first.doorward.wait_for_log("notification_delayed")["seconds"] == 300
        first.approver.approve(decided)
        first.doorward.kill()

        second = new_desk(**settings)
        waiting = [second.agent().ask() for _ in range(2)]
        wait_until(lambda: {each for _, each in told(other)} >= set(waiting), "the other receiver")
        assert len(slack.calls) == 1

        slack.reply = Reply()
        second.store.sql("UPDATE approval_notification_pauses SET ends_at = ends_at - 300000")
        # What still needs a person goes first.
        links = [call.json()["blocks"][-1]["text"]["text"] for call in slack.wait_for_calls(4)[1:]]
        assert [link.split()[-1].rstrip(">") for link in links] == [*waiting, decided]

    def test_pauses_spend_no_tries(self, lab, start):
        times = []

        def limit(_):
            times.append(time.time())
            return Reply(status=429, headers={"retry-after": "1"}) if len(times) <= 4 else Reply()

        desk = start(url=INBOX, notify={"format": "slack", "url": lab.backend(limit).url})
        desk.agent().ask()
        wait_until_sent(desk)
        assert len(times) == 5
        assert times[-1] - times[0] >= 3.99
        assert not desk.doorward.logs("notification_failed")

    def test_each_way_to_ask_for_a_pause_is_understood(self, lab, start):
        replies = [
            (429, "0"),
            (429, None),
            (429, "soon"),
            (503, "45"),
            (429, formatdate(time.time() + 900, usegmt=True)),
            (429, "999999"),
        ]
        receivers = [
            lab.backend(Reply(status=status, headers={"retry-after": value} if value else {}))
            for status, value in replies
        ]
        desk = start(**notifying(*map(entry, receivers)))
        desk.agent().ask()

        def pauses():
            return sorted({line["seconds"] for line in desk.doorward.logs("notification_delayed")})

        wait_until(lambda: len(pauses()) == 5, "every pause")
        *given, until_the_date, longest = pauses()
        assert (given, longest) == ([1, 30, 45], 3600)
        assert 800 < until_the_date <= 900


def test_a_receiver_that_loses_a_tenant_gets_nothing_that_was_queued_for_it(lab, start):
    receiver = lab.backend()
    desk = start(**webhook(receiver, events=["settled"]), **TENANTS)
    record_id = desk.agent(org="acme").ask()
    desk.policy["approvals"]["notify"][0]["tenants"] = ["globex"]
    desk.reload("doorward.yaml", {"version": 1} | desk.policy)
    desk.person("admin", "finance", org="acme").approve(record_id)
    wait_until_sent(desk)
    assert told(receiver) == []
