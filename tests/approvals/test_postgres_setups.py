"""PostgreSQL behind a pooler, with a role that makes no tables, and shared with other programs."""

import uuid
from pathlib import Path

import pytest

from support.approval_desk import Desk, PostgresStore, SqliteStore, race
from support.pgbouncer import PgBouncer
from support.postgres import PASSWORD, USER
from support.wait import wait_until

RELEASED = (Path(__file__).parent / "stores/0.1.0-postgres.sql").read_text()
TABLES = (
    "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname !~ '^(pg_|information)' ORDER BY 1"
)
OTHER_PROGRAMS = {
    "grants": "CREATE TABLE grants (amount INT); INSERT INTO grants VALUES (7)",
    "_sqlx_migrations": """
        CREATE TABLE _sqlx_migrations (version BIGINT, description TEXT, success BOOLEAN, checksum BYTEA);
        INSERT INTO _sqlx_migrations VALUES (20250101, 'users', true, 'abc')""",
}


@pytest.fixture
def store(postgres):
    return PostgresStore(postgres)


def migrate(lab, url: str, **settings):
    policy = {
        "version": 1,
        "authenticators": {"people": {"jwt": {"issuer": "https://idp.example.com", "audience": "approvals"}}},
        "approvals": {"store": "${DOORWARD_STORE}", "authenticate": "people"} | settings,
        "hosts": [{"name": "shop", "domains": "*", "authenticate": "people"}],
    }
    return lab.cli("migrate", "--config", lab.write("migrate.yaml", policy), env={"DOORWARD_STORE": url})


def assert_it_serves(holding, deciding):
    held = holding.agent().hold()
    deciding.approver.approve(held.id)
    assert held.answer().allowed


def failure(desk) -> str:
    assert desk.agent().send().error == "store_unavailable"
    return desk.doorward.wait_for_log("approval_store_failed")["error"]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"pool_mode": "transaction"},
        {"pool_mode": "transaction", "default_pool_size": 2, "server_round_robin": 1},
    ],
    ids=["stock", "transaction", "two server connections"],
)
def test_replicas_migrate_and_serve_through_pgbouncer(lab, issuer, postgres, store, settings):
    pooler, receiver = lab.own(PgBouncer(lab.folder, postgres, **settings)), lab.backend()
    store.url = pooler.url(store.url)
    notify = {"format": "slack", "url": receiver.url, "events": ["requested", "settled"]}
    options = {"schema": "gates", "url": "https://approvals.example.com", "notify": notify}
    desks = race(2, lambda _: Desk(lab, issuer, store, **options).wait_for_store())

    assert_it_serves(*desks)
    (record_id,) = set(race(8, lambda index: desks[index % 2].agent("bot").ask("/pair")))
    race(2, lambda index: desks[index].person(f"clerk-{index}", "finance").approve(record_id))
    assert sum(race(8, lambda index: desks[index % 2].agent("bot").send("/pair").allowed)) == 1
    receiver.wait_for_calls(5)

    # The pooler's other clients find nothing of ours in its sessions.
    state = """SELECT current_setting('search_path'), current_setting('statement_timeout'),
        (SELECT COUNT(*) FROM pg_prepared_statements)"""
    assert postgres.sql(state, store.url) == ['"$user", public|0|0']
    assert not any(desk.doorward.logs("approval_store_failed") for desk in desks)


def test_it_does_not_listen_on_a_connection_that_a_pooler_shares(lab, issuer, postgres, store):
    pooler = lab.own(PgBouncer(lab.folder, postgres, pool_mode="transaction", default_pool_size=1))
    store.url = pooler.url(store.url)
    desk = Desk(lab, issuer, store)
    desk.doorward.wait_for_log("approval_store_pooled")
    assert_it_serves(desk, desk)
    assert postgres.sql("SELECT COUNT(*) FROM pg_listening_channels()", store.url) == ["0"]


@pytest.mark.parametrize("start", ["empty", "released"])
def test_a_role_that_cannot_make_tables_serves_once_their_owner_has_migrated(lab, issuer, store, start):
    role, schema = f"app_{uuid.uuid4().hex[:8]}", {"empty": "gates", "released": "public"}[start]
    store.sql(
        f"""SET password_encryption = 'md5'; CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}';
        CREATE SCHEMA IF NOT EXISTS {schema}; GRANT USAGE ON SCHEMA {schema} TO {role};
        ALTER DEFAULT PRIVILEGES IN SCHEMA {schema} GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO {role};
        {RELEASED if start == "released" else ""}"""
    )
    store.url = store.url.replace(f"//{USER}:", f"//{role}:")
    desk = Desk(lab, issuer, store, schema=schema)
    assert "run `doorward migrate`" in failure(desk)
    refused = migrate(lab, store.url, schema=schema)
    assert (refused.returncode, "as their owner" in refused.stderr, PASSWORD in refused.stderr) == (
        1,
        True,
        False,
    )

    done = migrate(lab, store.direct_url, schema=schema)

    assert done.stdout == f"ok: migrated the store from version {int(start == 'released')} to 2\n"
    assert_it_serves(desk.wait_for_store(), desk)
    assert migrate(lab, store.url, schema=schema).stdout == "ok: the store is at version 2\n"


def test_a_role_that_owns_only_its_schema_makes_its_own_tables(lab, issuer, store):
    role = f"app_{uuid.uuid4().hex[:8]}"
    store.sql(
        f"""SET password_encryption = 'md5'; CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}';
        CREATE SCHEMA "Door-ward" AUTHORIZATION {role}"""
    )
    store.url = store.url.replace(f"//{USER}:", f"//{role}:")
    desk = Desk(lab, issuer, store, schema="Door-ward")
    assert_it_serves(desk, desk)


def test_a_store_that_is_up_to_date_sees_no_ddl(lab, issuer, store):
    assert migrate(lab, store.url).returncode == 0
    store.sql(
        """CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'DDL'; END $$;
        CREATE EVENT TRIGGER no_ddl ON ddl_command_start EXECUTE FUNCTION refuse()"""
    )
    desk = Desk(lab, issuer, store)
    assert_it_serves(desk, desk)


@pytest.mark.parametrize("table", OTHER_PROGRAMS)
def test_another_programs_table_is_left_alone_and_a_schema_makes_room(lab, issuer, store, table):
    store.sql(OTHER_PROGRAMS[table])
    rows = store.rows(f"SELECT * FROM {table}")

    cause = failure(Desk(lab, issuer, store))
    assert table in cause and "`approvals.schema`" in cause
    assert store.rows(TABLES) == [f"public.{table}"]

    desk = Desk(lab, issuer, store, schema="gates")
    assert_it_serves(desk, desk)
    desk.approver.grant(desk.agent().ask())
    assert [name for name in store.rows(TABLES) if not name.startswith("gates.")] == [f"public.{table}"]
    assert store.rows(f"SELECT * FROM public.{table}") == rows


def test_two_schemas_are_two_stores_and_a_reload_moves_between_them(lab, issuer, store):
    desk = Desk(lab, issuer, store, schema="first")
    record_id = desk.agent().ask()
    desk.policy["approvals"]["schema"] = "second"
    desk.reload("doorward.yaml", {"version": 1} | desk.policy)
    assert desk.wait_for_store().approver.list() == []
    assert store.rows("SELECT id FROM first.approvals") == [record_id]


def test_a_database_whose_default_isolation_is_stricter_still_counts_racing_people(lab, issuer, store):
    name = store.url.rpartition("/")[2]
    store.sql(f"ALTER DATABASE {name} SET default_transaction_isolation = 'serializable'")
    desk = Desk(lab, issuer, store)
    (record_id,) = set(race(6, lambda _: desk.agent("bot").ask("/pair")))
    race(2, lambda index: desk.person(f"clerk-{index}", "finance").approve(record_id))
    wait_until(lambda: desk.agent("bot").send("/pair").allowed)


def test_a_password_that_changes_in_pgpassfile_is_read_again(lab, issuer, store, monkeypatch):
    role = f"app_{uuid.uuid4().hex[:8]}"

    def set_password(password):
        lab.write("pgpass", f"*:*:*:{role}:{password}\n").chmod(0o600)
        store.sql(f"SET password_encryption = 'md5'; ALTER ROLE {role} PASSWORD '{password}'")

    store.sql(f"CREATE ROLE {role} LOGIN; CREATE SCHEMA gates AUTHORIZATION {role}")
    set_password("first")
    monkeypatch.setenv("PGPASSFILE", str(lab.folder / "pgpass"))
    store.url = store.url.replace(f"{USER}:{PASSWORD}", role)
    desk = Desk(lab, issuer, store, schema="gates").wait_for_store()

    set_password("second")
    store.sql(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '{role}'")
    assert_it_serves(desk.wait_for_store(), desk)


def test_the_command_also_makes_a_sqlite_store_which_has_no_schemas(lab):
    store = SqliteStore(lab.folder / "made.db")
    assert migrate(lab, store.url, schema="gates").stdout == "ok: migrated the store from version 0 to 2\n"
    assert store.rows("SELECT COUNT(*) FROM approvals") == ["0"]
