import subprocess

import pytest

from support.programs import ROOT, doorward_binary


@pytest.fixture
def benchmark(tmp_path, monkeypatch):
    """A tiny run of the build under test. It says nothing about speed."""
    monkeypatch.setenv("BENCH_BIN_DIR", str(doorward_binary().parent))

    def run(*flags: str) -> str:
        command = [
            ROOT / "benches/run",
            "--scale=0.002",
            "--rounds=1",
            f"--chart={tmp_path}/chart.svg",
            *flags,
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=280)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_the_benchmark_runs_every_part_and_gets_right_answers(benchmark, tmp_path):
    output = benchmark()
    for row in [
        "Empty tonic server",
        "OPA, over REST",
        "Doorward's module",
        "ext_authz to Doorward",
        "ext_authz to oauth2-proxy",
        "Resident memory",
        "Plain text",
        "Many escapes | ext_proc",
        "a webhook, after a patch",
        "a person",
        "PostgreSQL",
        "A change in force",
        "Entries in a list",
    ]:
        assert f"| {row}" in output
    assert "jwt_authn" in (tmp_path / "chart.svg").read_text()


def test_another_build_is_measured_beside_this_one(benchmark, tmp_path):
    other, started = tmp_path / "other", tmp_path / "started"
    other.write_text(f'#!/bin/sh\ntouch "{started}"\nexec "{doorward_binary()}" "$@"\n')
    other.chmod(0o755)
    output = benchmark("--only=checks", "--only=bodies", f"--baseline={other}")
    assert started.exists()
    assert "| Beside the baseline" in output
    assert "| Times as fast" in output
