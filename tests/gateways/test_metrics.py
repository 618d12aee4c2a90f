"""/metrics, and the log's bounds."""

import os
import re
import subprocess

import pytest

from support.check import CheckClient
from support.http_client import is_ok, request
from support.ports import free_address
from support.programs import doorward_binary, program
from support.serving import metrics, policy
from support.wait import PATIENCE


@pytest.fixture
def issuer(lab):
    return lab.issuer("ES256")


@pytest.fixture
def doorward(lab, issuer):
    routes = [
        {"name": "order", "path": "/orders/{id}", "check": ["rules"]},
        {"path": '/odd"é', "scopes": ["a"]},
    ]
    backends = {"rules": {"url": lab.backend().url, "timeout": "30s", "cache": {"allow_ttl": "5m"}}}
    doorward = lab.doorward(policy(issuer, {"routes": routes}, backends=backends))
    token = issuer.token()
    for path in ["/orders/1", "/orders/1", "/odd%22%C3%A9"]:
        doorward.check(path, token=token)
    doorward.check("/orders/1")
    return doorward


def test_promtool_accepts_the_metrics_and_they_count_what_happened(doorward):
    command = [program("promtool"), "check", "metrics"]
    linted = subprocess.run(
        command, input=doorward.get("/metrics").body, capture_output=True, timeout=PATIENCE
    )
    assert (linted.returncode, linted.stderr) == (0, b"")
    wanted = {
        'decisions_total{host="shop",route="order",outcome="allow",code="ok"}': 2,
        'decisions_total{host="shop",route="order",outcome="deny",code="missing_credentials"}': 1,
        "check_duration_seconds_count": 4,
        'token_cache_lookups_total{authenticator="corp",result="hit"}': 2,
        'decision_cache_lookups_total{backend="rules",result="hit"}': 1,
        'backend_duration_seconds_count{backend="rules"}': 1,
        'breaker_open{backend="rules"}': 0,
        'key_refreshes_total{authenticator="corp",result="ok"}': 1,
        'keys_usable{authenticator="corp"}': 1,
        'reloads_total{result="ok"}': 0,
        "checks_in_flight": 0,
        "body_bytes_in_flight": 0,
        "check_panics_total": 0,
    }
    found = metrics(doorward)
    assert {series: found.get(series) for series in wanted} == wanted


def test_nothing_in_a_request_makes_a_new_series(doorward, issuer):
    def vary(n: int) -> set[str]:
        doorward.check(f"/orders/{n}", token=issuer.token(f"user{n}"), source_ip=f"192.0.2.{n}")
        doorward.check(f"/any/{n}", method="M" * n, token=f"junk{n}")
        doorward.check(host=f"host{n}.example.com")
        doorward.check(context={"doorward.host": f"name{n}"})
        doorward.check(f"/{n}/..")
        return set(metrics(doorward))

    assert vary(2) == vary(3) == vary(4)


@pytest.mark.parametrize(("sent", "logged"), [(2048, 2048), (2049, 2048)])
def test_a_value_in_the_log_is_cut(lab, sent, logged):
    doorward = lab.doorward(policy())
    doorward.check("/".ljust(sent, "a"))
    assert len(doorward.wait_for_log("decision")["path"]) == logged


def test_a_log_that_nobody_reads_loses_lines_and_holds_up_no_check(lab):
    lab.write("doorward.yaml", {"version": 1} | policy())
    grpc, admin = free_address(), free_address()
    unread, output = os.pipe()
    lab.callback(os.close, unread)
    server = lab.process(doorward_binary(), "serve", "--grpc", grpc, "--admin", admin, stdout=output)
    os.close(output)
    server.wait_until(lambda: is_ok(admin, "/readyz"), "readiness")
    client = lab.own(CheckClient(grpc))

    def dropped_after(checks: int) -> int:
        # Escaped, this method makes a line of a little over 12 KiB.
        assert all(client.check(method="\x01" * 2048).status == 400 for _ in range(checks))
        text = request(admin, "GET", "/metrics").text
        return int(re.search(r"^doorward_log_lines_dropped_total\S* (\d+)", text, re.MULTILINE)[1])

    assert dropped_after(320) == 0
    # The buffer holds 4 MiB, and the write that is stuck may have taken as much again.
    assert any(dropped_after(40) for _ in range(10))
