"""A store that release 0.1.0 wrote, and a replica of that release which is still running."""

import json
from pathlib import Path

import pytest

from support.approval_desk import TENANTS, Desk, SqliteStore, race
from support.wait import wait_until

SAMPLES = Path(__file__).parent / "stores"
KEEP = {"retention": "3650d"}


@pytest.fixture
def released(new_store):
    """The store, and what that release's API said of it."""
    store = new_store()
    name = "sqlite" if isinstance(store, SqliteStore) else "postgres"
    store.sql((SAMPLES / f"0.1.0-{name}.sql").read_text())
    return store, json.loads((SAMPLES / f"0.1.0-{name}.json").read_text())


def test_it_opens_whole_when_replicas_migrate_it_together(lab, issuer, released):
    store, expected = released

    desk, other = race(2, lambda _: Desk(lab, issuer, store, **KEEP).wait_for_store())

    listed = desk.approver.list()
    assert [record["id"] for record in listed] == [record["id"] for record in expected["approvals"]]
    for record in expected["approvals"]:
        assert desk.approver.get(record["id"]).items() >= record.items()
    assert {(record["tenant"], record["approvals_needed"]) for record in listed} == {(None, 1)}
    (grant,) = desk.approver.grants()
    assert grant.items() >= expected["grant"].items()
    assert desk.approver.approve(listed[0]["id"])["status"] == "approved"
    desk.approver.approve(desk.agent().ask())
    (line,) = wait_until(
        lambda: [line for each in (desk, other) for line in each.doorward.logs("approval_store_migrated")]
    )
    assert (line["from"], line["to"]) == (1, 2)


def test_its_records_and_grants_belong_to_no_tenant(lab, issuer, released):
    store, expected = released
    store.sql("UPDATE grants SET revoked_at = 0, expires_at = 4102444800000")
    desk = Desk(lab, issuer, store, **KEEP, **TENANTS).wait_for_store()

    customer = desk.person("carla", "finance", org="acme")
    assert (customer.list(), customer.grants()) == ([], [])
    assert len(desk.approver.list()) == len(expected["approvals"])
    desk.agent("alice", org="acme").ask("/other")


def test_a_grant_that_it_made_still_covers_its_requests(lab, issuer, released):
    store, _ = released
    store.sql("UPDATE grants SET revoked_at = 0, expires_at = 4102444800000")
    assert Desk(lab, issuer, store, **KEEP).agent("alice").send("/other").allowed


def test_a_migration_that_fails_changes_nothing(lab, issuer, released):
    store, _ = released
    store.sql("CREATE TABLE approval_notification_pauses (other TEXT)")
    desk = Desk(lab, issuer, store, **KEEP)

    assert "approval_notification_pauses" in desk.doorward.wait_for_log("approval_store_failed")["error"]
    assert store.rows("SELECT version FROM _sqlx_migrations") == ["1"]
    store.sql("DROP TABLE approval_notification_pauses")
    assert desk.wait_for_store().approver.list()


def test_that_release_cannot_read_who_decides_a_record_with_a_tenant_or_a_count(new_desk):
    """It reads `approvers` as a list, and lets nobody decide or grant a record that has anything else."""
    plain, tenanted = new_desk(), new_desk(**TENANTS)
    gates = [{"rule": '"finance" in claims.groups', "self_approval": False}]
    for record_id, stored in [
        (plain.agent().ask(), gates),
        (plain.agent().ask("/pair"), {"gates": gates, "tenant": "", "count": 2}),
        (tenanted.agent(org="acme").ask(), {"gates": gates, "tenant": "acme", "count": 1}),
    ]:
        found = plain.store.rows(f"SELECT approvers FROM approvals WHERE id = '{record_id}'")
        assert found == [json.dumps(stored, separators=(",", ":"))]
