"""A Doorward with gated routes, the callers that ask it, and the people who decide."""

import contextlib
import sqlite3
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier
from urllib.parse import urlencode

from .check import HOST, Answer, check_request
from .http_client import Response, request
from .issuer import Issuer
from .lab import Lab
from .ports import free_address
from .postgres import Postgres
from .wait import PATIENCE, wait_until

# A hold needs a deadline beyond its wait, and no test should see this wait end.
WAIT, DEADLINE = 200, 260
FINANCE = '"finance" in claims.groups'
TWO_PEOPLE = {"approvers": {"rule": FINANCE, "count": 2}}
ORDER = {"amount": 250}
# Settings of a desk whose every gate takes its tenant from the caller's `org`.
TENANTS = {
    "tenant": 'identity.subject == "fiona" ? "" : claims.org',
    "host": {"approve": {"when": "false", "tenant": "claims.org"}},
}


class SqliteStore:
    def __init__(self, file: Path):
        self.file = file
        self.url = f"sqlite:{file}"

    def sql(self, script: str) -> None:
        with contextlib.closing(sqlite3.connect(self.file, timeout=PATIENCE)) as connection:
            connection.executescript(script)

    def rows(self, query: str) -> list[str]:
        with contextlib.closing(sqlite3.connect(self.file, timeout=PATIENCE)) as connection:
            return ["|".join(map(str, row)) for row in connection.execute(query)]

    @contextlib.contextmanager
    def locked(self):
        """No record can be written until the block ends."""
        with contextlib.closing(sqlite3.connect(self.file, timeout=PATIENCE)) as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield


class PostgresStore:
    def __init__(self, server: Postgres):
        self.server = server
        # A test may point `url` at a pooler, or give it another role.
        self.url = self.direct_url = server.create_database()

    def rows(self, query: str) -> list[str]:
        return self.server.sql(query, self.direct_url)

    sql = rows

    @contextlib.contextmanager
    def locked(self):
        with self.server.session(self.direct_url) as run:
            run("BEGIN; LOCK TABLE approvals IN EXCLUSIVE MODE;")
            yield


Store = SqliteStore | PostgresStore


def routes() -> list[dict]:
    gate = {
        "kind": "shop.refund",
        "session": 'request.headers["x-session"]',
        "approvers": FINANCE,
        "redact": ["card"],
        "wait": f"{WAIT}s",
    }
    retry = gate | {"mode": "retry"}
    tools = {"search": {}, "drop_table": {"approve": {"mode": "retry"}}, "*": {"approve": {"mode": "retry"}}}
    return [
        {"name": "hold", "path": "/hold", "body": {"max_bytes": "1KiB"}, "approve": gate},
        {"name": "brief", "path": "/brief", "body": {}, "approve": gate | {"wait": "300ms"}},
        {"name": "retry", "path": "/retry/*", "body": {"max_bytes": "1MiB"}, "approve": retry},
        {"name": "other", "path": "/other", "body": {}, "approve": retry | {"kind": "shop.other"}},
        {"name": "bodiless", "path": "/bodiless", "approve": retry},
        {"name": "own", "path": "/own", "body": {}, "approve": {"mode": "retry", "self_approval": True}},
        {
            "name": "told",
            "path": "/told",
            "body": {},
            "approve": retry | {"summary": "request.body.say", "payload": "request.body.show"},
        },
        {
            "name": "refund",
            "path": "/refund",
            "body": {"max_bytes": "1MiB"},
            "scopes": ["refund"],
            "require": "!has(request.body.fraud)",
            "approve": retry | {"when": "request.body.amount > 100"},
        },
        {"name": "pair", "path": "/pair", "body": {}, "approve": retry | TWO_PEOPLE},
        {"name": "held-pair", "path": "/held-pair", "body": {}, "approve": gate | TWO_PEOPLE},
        {"name": "tools", "path": "/mcp", "mcp": {"tools": tools}},
    ]


class Desk:
    """One replica. `settings` go into the policy's `approvals`."""

    def __init__(self, lab: Lab, issuer: Issuer, store: Store, *, host=None, files=None, **settings):
        self.issuer, self.store, self.address = issuer, store, free_address()
        self.policy = {
            "listen": {"approvals": self.address},
            "shutdown": {"grace": "1ms"},
            "revocation_file": "revoked",
            "authenticators": {
                "agents": issuer.authenticator(clock_skew="1ms"),
                "partners": issuer.authenticator(audience="partners"),
                "people": issuer.authenticator(audience="approvals"),
            },
            "approvals": {"store": store.url, "authenticate": "people"} | settings,
            "hosts": [
                {
                    "name": "shop",
                    "domains": [HOST, f"eu.{HOST}"],
                    "authenticate": ["agents", "partners"],
                    "routes": routes(),
                }
                | (host or {})
            ],
        }
        files = {"revoked": ""} | (files or {})
        self.doorward = lab.doorward(self.policy, files=files, env={"DOORWARD_LOG": "debug"})
        self.approver = self.person("fiona", "finance")

    def agent(self, name: str | None = None, **claims) -> "Agent":
        """By default a caller that no other test knows."""
        return Agent(self, name or f"agent-{uuid.uuid4().hex[:8]}", **claims)

    def person(self, name: str, *groups: str, **claims) -> "Person":
        return Person(self.address, self.issuer.token(name, aud="approvals", groups=groups, **claims))

    def wait_for_store(self) -> "Desk":
        wait_until(lambda: self.approver.call("GET", "/v1/grants").status == 200, "the store")
        return self

    def reload(self, name: str, content) -> None:
        loads = len(self.doorward.logs("reloaded"))
        self.doorward.write(name, content)
        self.doorward.wait_for_log("reloaded", nth=loads + 1)

    def age(self, record_id: str, seconds: int) -> None:
        """Moves a record into the past, so that no test waits for it to get there."""
        shift = seconds * 1000
        self.store.sql(
            f"UPDATE approvals SET created_at = created_at - {shift}, expires_at = expires_at - {shift}, "
            f"decided_at = CASE decided_at WHEN 0 THEN 0 ELSE decided_at - {shift} END "
            f"WHERE id = '{record_id}'"
        )

    def metric(self, series: str) -> float | None:
        lines = (line.rpartition(" ") for line in self.doorward.get("/metrics").text.splitlines())
        return next((float(value) for name, _, value in lines if name == f"doorward_{series}"), None)


class Agent:
    def __init__(self, desk: Desk, name: str, **claims):
        self.desk, self.name = desk, name
        self.token = desk.issuer.token(name, **claims)

    def request(self, path: str, **parts):
        return check_request(path, **{"method": "POST", "token": self.token, "body": ORDER} | parts)

    def send(self, path: str = "/retry", *, timeout: float = DEADLINE, **parts) -> Answer:
        return self.desk.doorward.client.send(self.request(path, **parts), timeout)

    def ask(self, path: str = "/retry", **parts) -> str:
        """The id of the record that the request is told to wait for."""
        answer = self.send(path, **parts)
        assert (answer.status, answer.error) == (403, "approval_pending")
        return answer.json()["approval_id"]

    def hold(self, path: str = "/hold", **parts) -> "Held":
        """Returns once the request is held on a new record."""
        doorward = self.desk.doorward
        earlier = len(doorward.logs("approval_requested", subject=self.name))
        call = doorward.client.stub.Check.future(self.request(path, **parts), timeout=DEADLINE)
        line = doorward.wait_for_log("approval_requested", nth=earlier + 1, subject=self.name)
        return Held(line["approval_id"], call)


class Held:
    def __init__(self, record_id: str, call):
        self.id, self.call = record_id, call

    def answer(self) -> Answer:
        return Answer.read(self.call.result(PATIENCE))


class Person:
    """A client of the approvals API."""

    def __init__(self, address: str, token: str):
        self.address, self.token = address, token

    def call(self, method: str, path: str, body=b"") -> Response:
        return request(self.address, method, path, token=self.token, body=body)

    def page(self, **query) -> dict:
        return _ok(self.call("GET", f"/v1/approvals?{urlencode(query)}"))

    def list(self, **query):
        return self.page(**query)["approvals"]

    def get(self, record_id: str) -> dict:
        return _ok(self.call("GET", f"/v1/approvals/{record_id}"))

    def events(self, record_id: str):
        return [event["event"] for event in self.get(record_id)["history"]]

    def wait_for(self, record_id: str, via: str) -> dict:
        wait_until(lambda: self.get(record_id)["decided_via"] == via, f"a settlement by {via}")
        return self.get(record_id)

    def decide(self, record_id: str, decision: str, **more) -> Response:
        return self.call("POST", f"/v1/approvals/{record_id}/decision", {"decision": decision} | more)

    def approve(self, record_id: str, **more) -> dict:
        return _ok(self.decide(record_id, "approve", **more))

    def reject(self, record_id: str, **more) -> dict:
        return _ok(self.decide(record_id, "reject", **more))

    def grant(self, record_id: str, minutes: int = 10) -> dict:
        return _ok(self.call("POST", f"/v1/approvals/{record_id}/grant", {"minutes": minutes}))

    def grants(self):
        return _ok(self.call("GET", "/v1/grants"))["grants"]


def race(count: int, run) -> list:
    """The results of `run(0)`, `run(1)` and so on, all begun at once."""
    start = Barrier(count, timeout=PATIENCE)

    def runner(index):
        start.wait()
        return run(index)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(runner, range(count)))


def _ok(response: Response) -> dict:
    assert response.status == 200, response.text
    return response.json()
