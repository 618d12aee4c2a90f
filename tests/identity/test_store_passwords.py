"""Passwords that a URL cannot hold as they are, in each setting that names a store."""

import pytest

from support.identities import host, mistakes, outcome, policy, replace_file
from support.postgres import Postgres
from support.redis_server import start_redis

PASSWORD = "12/hidden?a#b@c%41+ é=="
KEYS = {"api_key": {"keys_file": "keys"}}
FILES = {"keys": "", "password": f"{PASSWORD}\n", "secret": "s" * 64}
JWT = {"issuer": "https://127.0.0.1:1", "audience": "a", "dpop": "optional"}
OIDC = {"issuer": "https://127.0.0.1:1", "client_id": "a", "cookie_secret_files": ["secret"]}
SETTINGS = {
    "rate_limits": lambda store: policy({"a": KEYS}, rate_limits={"store": store, "on_error": "deny"}),
    "dpop_store": lambda store: policy({"a": {"jwt": JWT | {"dpop_store": store}}}),
    "session_store": lambda store: policy({"a": {"oidc": OIDC | {"session_store": store}}}),
    "refresh_store": lambda store: policy({"a": {"oidc": OIDC | {"refresh_store": store}}}),
    "approvals": lambda store: policy({"a": KEYS}, approvals={"store": store, "authenticate": ["a"]}),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_each_setting_names_the_cause_and_takes_a_file(lab, setting):
    start = "postgres://owner" if setting == "approvals" else "redis://owner"

    def said(store) -> str:
        return mistakes(lab, SETTINGS[setting](store), FILES)

    for password in ["hidden/x==", "12/hidden", "hidden?a=b", "hidden#x"]:
        found = said(f"{start}:{password}@127.0.0.1")
        assert "ends it early" in found and "password_file" in found and "hidden" not in found
    assert said({"url": f"{start}@127.0.0.1", "password_file": "password"}) == ""
    assert "keep one" in said({"url": f"{start}:a@127.0.0.1", "password_file": "password"})


def test_redis_gets_the_password_as_it_is_and_again_when_it_changes(lab):
    redis = start_redis(lab)
    redis.command("CONFIG", "SET", "requirepass", PASSWORD)
    store = {"url": f"redis://{redis.address}", "password_file": "password"}
    limited = host("a", "anonymous", rate_limit={"limit": 100, "per": "1m"}) | {"headers": {}}
    settings = policy({}, limited, rate_limits={"store": store, "on_error": "deny", "timeout": "5s"})
    doorward = lab.doorward(settings, files=FILES)
    assert outcome(doorward.check(host="a")) == "anonymous"
    replace_file(doorward, "password", "wrong")
    assert outcome(doorward.check(host="a")) == "store_unavailable"


def test_postgresql_gets_the_password_as_it_is(lab):
    postgres = lab.own(Postgres(lab.folder))
    postgres.sql(f"CREATE ROLE owner SUPERUSER LOGIN PASSWORD '{PASSWORD}'")
    store = {"url": f"postgres://owner@{postgres.address}/postgres", "password_file": "password"}
    assert mistakes(lab, SETTINGS["approvals"](store), FILES) == ""
    assert lab.cli("migrate", "--config", "doorward.yaml").returncode == 0
    lab.write("password", "wrong")
    assert lab.cli("migrate", "--config", "doorward.yaml").returncode == 1
