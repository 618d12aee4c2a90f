"""A thousand resources on a real API server: how soon a change is in force, and what they cost."""

import signal
import statistics
import time
from pathlib import Path
from typing import Any

import yaml

import workload
from stand import Stand, Subject, mebibytes, print_table
from support.check import HOST
from support.cluster import Cluster, access_policy, secret
from support.doorward import Doorward
from support.programs import ROOT
from support.wait import PATIENCE, wait_until

RESOURCES, PER_NAMESPACE = 1000, 20


def run(stand: Stand) -> None:
    cluster, token = Cluster(stand.lab), workload.token()
    total = 2 * PER_NAMESPACE if stand.is_trial else RESOURCES
    env, teams = cluster.doorward_env, [cluster.team() for _ in range(total // PER_NAMESPACE)]
    # The first namespace holds only the resource that is asked, so that one server can watch it alone.
    first = cluster.team()
    cluster.apply(secret(first, "app", jwks=workload.JWKS.read_text(), token="a-token"))
    cluster.apply(resource(first, "app", HOST))
    for team in teams:
        cluster.apply(secret(team, "app", jwks=workload.JWKS.read_text(), token="a-token"))
    for number in range(total - 1):
        team = teams[number // PER_NAMESPACE]
        cluster.apply(resource(team, f"app{number}", f"app{number}.{team}.test"))

    def start(*others: str) -> tuple[Doorward, float]:
        namespaces = {first: {"domains": HOST}} | {team: {"domains": f"*.{team}.test"} for team in others}
        policy, began = (
            {"log": {"decisions": "none"}, "kubernetes": {"namespaces": namespaces}},
            time.monotonic(),
        )
        return stand.doorward(policy, env=env), time.monotonic() - began

    many, many_ready = start(*teams)
    many.wait_for_log("resource_accepted", nth=total)
    # Statuses are written in order, and writing them is no part of a check's cost.
    for team in sorted(teams):
        wait_until(lambda: has_every_status(cluster, team), "the statuses", 5 * PATIENCE)  # noqa: B023
    one, one_ready = start()

    load = [workload.checks_file(stand.lab.folder, [workload.frame(token)]), *workload.EXPECTED]
    subjects = [Subject("", each.grpc, each.popen.pid, load, stand.count(40_000)) for each in (one, many)]
    stand.interleave(subjects)

    delays = [[delay(cluster, each, first, token) for _ in range(stand.rounds)] for each in (one, many)]
    reloads = [reload_time(each) for each in (one, many)]
    limit = shipped_limit(ROOT / "deploy/helm/doorward/values.yaml")
    print_table(
        ["Resources", "1", f"{total:,}"],
        [
            ["From start to ready", *(f"{seconds:.2f} s" for seconds in (one_ready, many_ready))],
            ["A change in force, median", *(f"{statistics.median(each) * 1000:.0f} ms" for each in delays)],
            ["A change in force, slowest", *(f"{max(each) * 1000:.0f} ms" for each in delays)],
            ["A reload of the platform's file", *(f"{seconds:.2f} s" for seconds in reloads)],
            ["CPU for a check", *(f"{subject.median('cpu_us'):.1f} µs" for subject in subjects)],
            ["The same, as a ratio", "1", f"{subjects[1].ratio('cpu_us', subjects[0]):.2f}"],
            [
                f"Peak memory, of a limit of {limit}",
                *(f"{mebibytes(each.popen.pid, 'VmHWM'):.0f} MiB" for each in (one, many)),
            ],
        ],
    )


def resource(team: str, name: str, domain: str, **headers: str) -> dict[str, Any]:
    """Ten routes, an authenticator and a backend over TLS, with a rule that no other resource has."""
    host = workload.host(name, domain)
    host["headers"] |= headers
    host["routes"][-1] |= {"check": "policy", "require": f'claims.sub != "{name}"'}
    corp = {"jwt": {"issuer": workload.ISSUER, "audience": workload.AUDIENCE, "jwks_file": "app/jwks"}}
    backend = {"url": f"https://{name}.{team}.svc/check", "bearer_token_file": "app/token"}
    made: dict[str, Any] = access_policy(
        team, name, host, authenticators={"corp": corp}, backends={"policy": backend}
    )
    return made


def has_every_status(cluster: Cluster, team: str) -> bool:
    items = cluster.call("GET", cluster.path(access_policy(team, ""))).json()["items"]
    return all("status" in item for item in items)


def delay(cluster: Cluster, doorward: Doorward, team: str, token: str) -> float:
    """From sending a change to the API server until a check shows it."""
    mark, began = str(time.time_ns()), time.monotonic()
    cluster.apply(resource(team, "app", HOST, **{"x-auth-version": f'"{mark}"'}))
    while doorward.check(workload.PATH, token=token).headers.get("x-auth-version") != mark:
        if time.monotonic() - began > PATIENCE:
            raise SystemExit("a change never came into force")
        time.sleep(0.002)
    return time.monotonic() - began


def reload_time(doorward: Doorward) -> float:
    """Every resource is compiled again."""
    began = time.monotonic()
    doorward.signal(signal.SIGHUP)
    doorward.wait_for_log("reloaded")
    return time.monotonic() - began


def shipped_limit(values: Path) -> str:
    return str(yaml.safe_load(values.read_text())["resources"]["limits"]["memory"])
