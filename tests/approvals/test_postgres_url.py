"""What a PostgreSQL URL asks of TLS, against a real server and beside libpq's own client."""

import os
import subprocess

import pytest

from support.approval_desk import Person
from support.identities import host, policy
from support.ports import free_address
from support.postgres import PASSWORD, Postgres
from support.programs import program
from support.wait import PATIENCE

# The server's certificate is for `localhost`. Both reach it at 127.0.0.1.
NAMED, MISNAMED = "localhost", "127.0.0.1"


@pytest.fixture(scope="module")
def authority(module_lab):
    return module_lab.authority()


@pytest.fixture(scope="module")
def roots(module_lab, authority):
    return {"right": authority.cert_file, "wrong": module_lab.authority().cert_file}


@pytest.fixture(scope="module")
def server(module_lab, authority):
    return module_lab.own(Postgres(module_lab.folder, certificate=authority.server(NAMED)))


def with_store(url, issuer):
    authenticators = {"people": issuer.authenticator()}
    approvals = {"store": url, "authenticate": "people"}
    listen = {"approvals": free_address()}
    return policy(authenticators, host("people", "anonymous"), approvals=approvals, listen=listen)


@pytest.fixture
def attempt(lab, issuer, server, roots):
    """Whether Doorward gets in, and a function that says whether psql does."""

    def attempt(name, query, variables):
        url = f"{server.url().replace('127.0.0.1', name)}?hostaddr=127.0.0.1&{query.format(**roots)}"
        url = url.rstrip("&")
        env = {key: value.format(**roots) for key, value in variables.items()} | {"HOME": str(lab.folder)}
        settings = with_store(url, issuer)
        doorward = lab.doorward(settings, env=env)
        status = Person(settings["listen"]["approvals"], issuer.token()).call("GET", "/v1/grants").status
        if status != 200:
            assert "certificate" in doorward.wait_for_log("approval_store_failed")["error"]
        assert PASSWORD not in doorward.output

        def by_psql():
            command = [program("psql"), "--no-psqlrc", "--command=SELECT 1", url]
            done = subprocess.run(command, env=os.environ | env, capture_output=True, timeout=PATIENCE)
            return done.returncode == 0

        return status == 200, by_psql

    return attempt


@pytest.mark.parametrize(
    ("name", "query", "variables", "connects"),
    [
        (MISNAMED, "", {}, True),
        (MISNAMED, "sslmode=allow", {}, True),
        (MISNAMED, "sslmode=require", {}, True),
        (MISNAMED, "sslmode=require&sslrootcert={right}", {}, True),
        (NAMED, "sslmode=require&sslrootcert={wrong}", {}, False),
        (NAMED, "ssl=true&sslrootcert={wrong}", {}, False),
        (NAMED, "sslrootcert={wrong}", {}, False),
        (NAMED, "sslrootcert={right}", {}, True),
        (MISNAMED, "sslmode=verify-ca&sslrootcert={right}", {}, True),
        (MISNAMED, "sslmode=verify-full&sslrootcert={right}", {}, False),
        (NAMED, "sslmode=verify-full&sslrootcert={right}", {}, True),
        (NAMED, "sslmode=verify-full&sslrootcert={wrong}", {"SSL_CERT_FILE": "{right}"}, False),
        (NAMED, "sslmode=require&sslrootcert={wrong}", {"SSL_CERT_FILE": "{right}"}, False),
        (NAMED, "sslmode=require", {"PGSSLROOTCERT": "{wrong}"}, False),
        (NAMED, "sslrootcert={wrong}", {"PGSSLMODE": "require"}, False),
        (NAMED, "sslmode=require&sslrootcert={right}", {"PGSSLROOTCERT": "{wrong}"}, True),
        (MISNAMED, "sslrootcert={right}", {"PGSSLMODE": "verify-full"}, False),
        (NAMED, "channel_binding=prefer&connect_timeout=10&options=-c%20work_mem%3D8MB", {}, True),
        (NAMED, "keepalives=1&keepalives_idle=30&target_session_attrs=read-write", {}, True),
    ],
    ids=str,
)
def test_it_connects_where_libpq_does(attempt, name, query, variables, connects):
    by_doorward, by_psql = attempt(name, query, variables)
    assert (by_doorward, by_psql()) == (connects, connects)


@pytest.mark.parametrize("query", ["sslmode=verify-full", "sslmode=verify-ca", "sslrootcert=system"])
@pytest.mark.parametrize(
    ("name", "system", "connects"),
    [(NAMED, "{right}", True), (NAMED, "{wrong}", False), (MISNAMED, "{right}", False)],
)
def test_without_a_named_root_the_systems_verify_the_name(attempt, query, name, system, connects):
    assert attempt(name, query, {"SSL_CERT_FILE": system})[0] == connects


@pytest.mark.parametrize(
    ("query", "variables", "words"),
    [
        ("ssl_mode=verify-full", {}, "did you mean `sslmode`?"),
        ("SSLMODE=verify-full", {}, "did you mean `sslmode`?"),
        ("sslmode=require&sslrootcrt=ca.pem", {}, "did you mean `sslrootcert`?"),
        ("password=very&hidden", {}, "parameter 2 of the URL is unknown"),
        ("application_name=a#hidden&sslmode=verify-full", {}, "%23"),
        ("channel_binding=require", {}, "`channel_binding` is not supported"),
        ("sslcrl=revoked.pem", {}, "`sslcrl` is not supported"),
        ("sslpassword=hidden", {}, "`sslpassword` is not supported"),
        ("target_session_attrs=standby", {}, "name the primary"),
        ("ssl_min_protocol_version=TLSv1.3", {}, "set it on the server"),
        ("sslmode=require&sslrootcert=missing.pem", {}, "names no file"),
        ("sslmode=require&sslrootcert=system", {}, "use `sslmode=verify-full`"),
        ("sslmode=verify-full", {"SSL_CERT_FILE": "missing.pem"}, "root certificates were not found"),
        ("", {"PGSSLMODE": "verify_full"}, "is not a mode"),
        ("", {"PGCHANNELBINDING": "require"}, "PGCHANNELBINDING"),
        ("", {"PGSERVICE": "production"}, "PGSERVICE"),
    ],
    ids=str,
)
def test_what_would_be_ignored_does_not_load(lab, issuer, query, variables, words):
    config = lab.write("doorward.yaml", with_store(f"postgres://user:hidden@127.0.0.1/db?{query}", issuer))
    result = lab.cli("validate", "--config", config, env=variables)
    assert result.returncode == 1
    assert words in result.stdout + result.stderr
    assert "hidden" not in result.stdout + result.stderr
