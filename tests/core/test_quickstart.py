"""examples/quickstart/run, as a new user runs it."""

import re
import signal
import subprocess
from pathlib import Path

import pytest

from support.ports import accepts_connections, free_port
from support.programs import ROOT, doorward_binary
from support.wait import PATIENCE

RUN = ROOT / "examples/quickstart/run"
NAMES = ["ENVOY", "GRPC", "ADMIN", "APPROVALS", "WEBHOOK", "UPSTREAM"]


@pytest.fixture
def ports():
    return {f"{name}_PORT": str(free_port()) for name in NAMES}


def start(lab, ports, *args):
    return lab.process(
        RUN, *args, env=ports | {"DOORWARD_BIN": str(doorward_binary()), "TMPDIR": str(lab.folder)}
    )


def listening(ports):
    return [name for name, port in ports.items() if accepts_connections(f"127.0.0.1:{port}")]


@pytest.mark.parametrize("flags", [[], ["--module"]], ids=["server", "module"])
def test_once_shows_an_allow_two_denials_and_an_approval_then_stops(lab, ports, flags):
    run = start(lab, ports, "--once", *flags)

    assert run.wait_for_exit(3 * PATIENCE) == 0
    assert re.findall(r"^ +(\d{3}) \{", run.stdout, re.M) == ["200", "401", "403", "200"]
    for shown in ['"x-auth-user": "alice"', "Only admins may delete.", "Refund order 7", "approvals approve"]:
        assert shown in run.stdout
    assert '"upstream": "POST /orders/7/refund"' in run.stdout.splitlines()[-1]
    assert listening(ports) == []


def test_it_avoids_a_busy_port_lets_its_lines_be_repeated_and_cleans_up_on_ctrl_c(lab, ports):
    busy = lab.upstream.address.rpartition(":")[2]
    run = start(lab, ports | {"ENVOY_PORT": busy})
    run.wait_for_output("$EDITOR")
    assert f"Port {busy} is taken" in run.stdout

    variables = Path(re.search(r"^ +\. (\S+)", run.stdout, re.M)[1])
    curl = re.search(r"\$ (curl .*)", run.stdout)[1]
    again = subprocess.run(
        ["sh", "-c", f". {variables}; {curl}"], capture_output=True, text=True, timeout=PATIENCE
    )
    assert '"x-auth-user": "alice"' in again.stdout

    run.signal(signal.SIGINT)
    assert run.wait_for_exit() == 0
    assert "Traceback" not in run.stderr
    assert listening(ports) == []
    assert not variables.parent.exists()


def test_a_wrong_binary_is_named(lab):
    run = lab.process(RUN, env={"DOORWARD_BIN": str(lab.folder / "absent")})

    assert run.wait_for_exit() == 1
    assert "absent, which is not a program" in run.stderr
