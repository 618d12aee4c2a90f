"""The store under strain: outages, restarts, racing starts and calls that are cut short."""

import contextlib
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from support.approval_desk import DEADLINE, Desk, PostgresStore, SqliteStore, race
from support.postgres import PASSWORD, Postgres
from support.relay import Relay
from support.wait import PATIENCE, wait_until

OTHERS = """FROM pg_stat_activity
    WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()"""


def test_replicas_that_first_start_together_all_serve(lab, issuer, new_store):
    store = new_store()
    desks = race(4, lambda _: Desk(lab, issuer, store))
    assert len({desk.agent("bot").ask() for desk in desks}) == 1
    assert store.rows("SELECT version FROM _sqlx_migrations ORDER BY version") == ["1", "2"]


def test_calls_that_are_cut_short_leave_nothing_pending_or_half_written(desk, approver):
    agents = [desk.agent() for _ in range(8)]

    def hang_up_repeatedly(index):
        for step in range(12):
            call = desk.doorward.client.stub.Check.future(agents[index].request("/hold"), timeout=DEADLINE)
            # Spread over the time that the store calls take.
            time.sleep(step * 0.003)
            call.cancel()

    race(len(agents), hang_up_repeatedly)

    wait_until(lambda: not any(approver.list(status="pending", requested_by=each.name) for each in agents))
    counts = "SELECT COUNT(*) FROM approval_events WHERE approval_id = approvals.id"
    assert desk.store.rows(f"SELECT id FROM approvals WHERE status = 'expired' AND ({counts}) <> 2") == []
    held = desk.agent().hold()
    approver.approve(held.id)
    assert held.answer().allowed


def test_a_store_call_that_misses_its_deadline_leaves_no_transaction_open(desk, approver):
    agent = desk.agent(scope="refund")
    approved = agent.ask()
    approver.approve(approved)

    def attempt(index):
        with contextlib.suppress(grpc.RpcError):
            return agent.send("/refund", body={"amount": index}, timeout=0.7).error

    with desk.store.locked():
        assert set(race(10, attempt)) <= {"store_unavailable", None}

    wait_until(lambda: agent.send().allowed, "the store")
    # Were a pooled connection still in a transaction, others would not see this, or get the lock.
    assert desk.store.rows(
        f"SELECT event FROM approval_events WHERE approval_id = '{approved}' AND stage = 3"
    ) == ["used"]
    with desk.store.locked():
        assert desk.store.rows(f"SELECT id FROM approvals WHERE requested_by = '{agent.name}'") == [approved]


def test_a_record_is_not_settled_if_its_history_cannot_be_written(new_desk):
    desk = new_desk()
    record_id = desk.agent().ask()
    desk.store.sql("ALTER TABLE approval_events RENAME TO elsewhere")
    assert desk.approver.decide(record_id, "approve").error == "store_unavailable"
    assert desk.agent().send().error == "store_unavailable"
    assert desk.store.rows("SELECT status FROM approvals") == ["pending"]
    desk.store.sql("ALTER TABLE elsewhere RENAME TO approval_events")
    assert desk.approver.approve(record_id)["status"] == "approved"


def test_a_store_from_a_newer_release_is_left_alone(lab, issuer, new_store):
    store = new_store()
    Desk(lab, issuer, store).wait_for_store().doorward.kill()
    store.sql("UPDATE _sqlx_migrations SET version = 9999 WHERE version = 2")
    desk = Desk(lab, issuer, store)
    assert desk.agent().send().error == "store_unavailable"
    assert "9999" in desk.doorward.wait_for_log("approval_store_failed")["error"]


def assert_only_gated_requests_fail(desk):
    agent = desk.agent(scope="refund")
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(agent.send, "/hold")
        unasked = pool.submit(agent.send, "/refund", body={"amount": 1})
        listing = pool.submit(desk.approver.call, "GET", "/v1/approvals")
        assert agent.send("/ungated").allowed
        assert agent.send("/refund", body={"fraud": True}).error == "policy_denied"
        for call in (asking, unasked, listing):
            assert (call.result().status, call.result().error) == (503, "store_unavailable")
    assert desk.doorward.get("/readyz").status == 200
    desk.doorward.wait_for_log("approval_store_failed")
    desk.doorward.wait_for_log("approval_not_recorded")


class TestSqlite:
    def test_it_needs_no_setup_and_its_file_is_private(self, lab, issuer):
        desk = Desk(lab, issuer, SqliteStore(lab.folder / "first.db"))
        del desk.policy["approvals"]["store"]
        desk.reload("doorward.yaml", {"version": 1} | desk.policy)
        record_id = desk.agent().ask()
        file = desk.doorward.folder / "approvals.db"
        assert SqliteStore(file).rows("SELECT id FROM approvals") == [record_id]
        assert {stat.S_IMODE(each.stat().st_mode) for each in file.parent.glob("approvals.db*")} == {0o600}

    def test_a_file_that_cannot_be_made_stops_only_gated_requests(self, lab, issuer):
        folder = lab.folder / "not yet 100% there"
        desk = Desk(lab, issuer, SqliteStore(folder / "approvals.db"))
        assert_only_gated_requests_fail(desk)
        folder.mkdir()
        desk.wait_for_store().agent().ask()


class TestPostgres:
    def test_a_held_request_outlasts_a_restart_of_the_database(self, lab, issuer):
        server = lab.own(Postgres(lab.folder))
        store = PostgresStore(server)
        holding = Desk(lab, issuer, store).wait_for_store()
        held = holding.agent().hold()

        server.stop()
        # This one starts while the database is down.
        deciding = Desk(lab, issuer, store)
        race(2, lambda index: assert_only_gated_requests_fail([holding, deciding][index]))
        assert not held.call.done()
        server.start()

        deciding.wait_for_store().approver.approve(held.id)
        assert held.answer().allowed
        deciding.doorward.wait_for_log("approval_store_recovered")
        wait_until(
            lambda: store.rows(f"SELECT COUNT(*) {OTHERS} AND query LIKE 'LISTEN%'") == ["2"], "LISTEN"
        )
        assert PASSWORD not in holding.doorward.output + deciding.doorward.output

    @pytest.mark.parametrize("moment", ["between queries", "while the decision is read"])
    def test_a_held_request_outlasts_connections_that_fall_silent(self, lab, issuer, postgres, moment):
        store, relay = PostgresStore(postgres), lab.own(Relay(postgres.address))
        deciding = Desk(lab, issuer, store).wait_for_store()
        store.url = store.url.replace(postgres.address, relay.address)
        holding = Desk(lab, issuer, store).wait_for_store()
        # Fills the pool, so that every place in it goes silent.
        race(16, lambda _: holding.approver.list())
        held = holding.agent().hold()

        if moment == "between queries":
            relay.fall_silent()
            assert_only_gated_requests_fail(holding)
        else:
            relay.fall_silent(at=held.id.encode())
        deciding.approver.approve(held.id)
        assert relay.cut.wait(PATIENCE)
        assert not held.call.done()
        relay.recover()

        assert held.answer().allowed
        holding.wait_for_store().agent().ask()

    def test_a_decision_is_announced_to_listening_replicas(self, lab, issuer, postgres):
        store = PostgresStore(postgres)
        desk = Desk(lab, issuer, store).wait_for_store()
        record_id = desk.agent().ask()
        with postgres.session(store.url) as run:
            run("LISTEN doorward_approvals;")
            desk.approver.approve(record_id)
            wait_until(lambda: f'with payload "{record_id}"' in run("SELECT 1;"), "the notification")

    def test_held_requests_keep_no_connection(self, lab, issuer, postgres):
        store = PostgresStore(postgres)
        desk = Desk(lab, issuer, store, max_pending_per_requester=100).wait_for_store()
        agent = desk.agent()
        calls = [
            desk.doorward.client.stub.Check.future(agent.request("/hold"), timeout=DEADLINE)
            for _ in range(60)
        ]
        desk.doorward.wait_for_log("approval_requested", nth=len(calls))
        assert int(store.rows(f"SELECT COUNT(*) {OTHERS}")[0]) <= 9
        wait_until(lambda: not store.rows(f"SELECT state {OTHERS} AND state LIKE 'idle in transaction%'"))

    def test_an_owner_without_superuser_rights_signs_in_by_scram(self, lab, issuer, postgres):
        store = PostgresStore(postgres)
        database = store.url.rpartition("/")[2]
        postgres.sql(
            "SET password_encryption = 'scram-sha-256'; CREATE ROLE keeper LOGIN PASSWORD 'p@ss/word';"
            f"ALTER DATABASE {database} OWNER TO keeper"
        )
        store.url = f"postgresql://keeper:p%40ss%2Fword@{postgres.address}/{database}"
        assert Desk(lab, issuer, store).wait_for_store().approver.list() == []

    def test_a_wrong_password_is_named_as_the_cause_but_not_shown(self, lab, issuer, postgres):
        store = PostgresStore(postgres)
        store.url = store.url.replace(PASSWORD, "wrong-secret")
        desk = Desk(lab, issuer, store)
        answer = desk.agent().send()
        assert answer.error == "store_unavailable"
        assert (
            "password authentication failed" in desk.doorward.wait_for_log("approval_store_failed")["error"]
        )

        desk.policy["approvals"]["store"] += "?sslmode=misspelt"
        desk.doorward.write_policy(desk.policy)
        desk.doorward.wait_for_log("reload_failed")
        validated = lab.cli("validate", "--config", desk.doorward.config)
        assert validated.returncode == 1
        shown = [
            answer.text,
            desk.doorward.output,
            desk.doorward.get("/status").text,
            validated.stdout,
            validated.stderr,
        ]
        assert "wrong-secret" not in "".join(shown)
