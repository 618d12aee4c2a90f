"""The CPU that a check costs each server, asked directly."""

import os
import random
import statistics
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import peers
import workload
from chart import Bar, Panel
from stand import SERVER_CORE, Stand, Subject, mebibytes, print_table
from support.backend import Reply
from support.check import CheckClient


def run(stand: Stand, others: list[str]) -> Panel:
    folder, requests, token = stand.lab.folder, stand.count(40_000), workload.token()
    same = workload.checks_file(folder, [workload.frame(token)])

    servers = {}
    # For each of Doorward's subjects, by name, the same on the baseline build.
    twins: dict[str, Subject] = {}

    def doorward(name: str, policy: dict[str, Any], checks: str = same, count: int = requests) -> Subject:
        def start(build: Path) -> Subject:
            server = stand.doorward(policy, binary=build)
            servers[server.grpc] = server
            refuses_a_broken_token(name, server.grpc, token)
            load = [checks, *workload.EXPECTED]
            return Subject(f"Doorward: {name}", server.grpc, server.popen.pid, load, count)

        subject = start(stand.builds[0])
        if stand.baseline_build:
            twins[subject.name] = start(stand.baseline_build)
        return subject

    def alone(subject: Subject) -> Subject:
        load = [*subject.load, "--connections=1", "--streams=1"]
        return replace(subject, load=load, requests=stand.count(2000), rounds=[])

    webhook = stand.lab.backend(Reply({"allowed": True}))
    backends = {"backends": {"policy": {"url": webhook.url, "timeout": "30s", "cache": {"allow_ttl": "1h"}}}}
    asking = workload.host(check="policy")
    filling, fresh = (
        workload.checks_file(folder, (workload.frame(workload.token()) for _ in range(stand.count(count))))
        for count in (5000, 10_000)
    )
    small_cache = workload.small_cache_policy(stand.scale)
    large, spread = many_routes(stand, token)

    floor = Subject("Bare h2", *stand.baseline("h2"), [same], requests)
    empty = Subject("Empty tonic server", *stand.baseline("empty"), [same], requests)
    threaded = stand.baseline("empty", SERVER_CORE, "--multi-thread")
    cached = doorward("cached token, a rule, two headers", workload.policy())
    new = doorward("a new RS256 token each time", small_cache, fresh, stand.count(10_000))
    routed = doorward("10,000 routes, all asked for in turn", large, spread)
    busiest = workload.checks_file(folder, [workload.frame(token, host=large["hosts"][-1]["domains"][0])])
    one_route = doorward("10,000 routes, one of them asked for", large, busiest)
    singly = [alone(empty), alone(cached)]
    subjects = [
        floor,
        empty,
        Subject("Empty tonic server, multi-thread runtime", *threaded, [same], requests),
        cached,
        doorward("and a cached webhook decision", workload.policy(asking) | backends),
        doorward("and the JSON decision log", workload.policy(asking, log="all") | backends),
        one_route,
        routed,
        new,
        peers.opa(stand, token),
        *(other(text, token, same, stand.count(5000)) for text in others),
    ]
    for subject in filter(None, [new, twins.get(new.name)]):
        stand.turn(replace(subject, load=[filling], requests=stand.count(5000)))
    signatures: list[float] = []
    turns = [each for subject in subjects for each in (subject, twins.get(subject.name)) if each]
    stand.interleave([*turns, *singly], lambda: signatures.append(stand.run_rig(SERVER_CORE, "signature")))

    workload.require_new_tokens(servers[new.address].get("/metrics").text, stand.scale)
    if len(webhook.calls) != 2 * len(stand.builds):
        raise SystemExit(f"the servers called the webhook {len(webhook.calls)} times, not once each")

    heading = ["Server", "CPU a check", "× empty", "Checks a second", "p50", "p99", "Peak memory"]
    print_table(heading, [row(subject, empty) for subject in subjects])
    allowances = [
        each["cpu_us"] + 1.2 * signature for each, signature in zip(empty.rounds, signatures, strict=True)
    ]
    share = statistics.median(
        each["cpu_us"] / allowed for each, allowed in zip(new.rounds, allowances, strict=True)
    )
    print(f"- One bare RS256 verification: {statistics.median(signatures):.1f} µs.")
    print(f"- A new token costs {share:.2f}× the empty server plus 1.2 verifications.")
    growth = " and ".join(f"{each.ratio('cpu_us', cached):.2f}×" for each in (one_route, routed))
    print(f"- 10,000 routes cost {growth} as much as 10, and load in {load_seconds(stand, large):.2f} s.\n")
    print_table(["One check at a time", *heading[1:-1]], [row(each, singly[0])[:-1] for each in singly])
    if twins:
        print_table(
            ["Beside the baseline", "CPU a check", "The baseline's", "× its CPU", "× its checks a second"],
            [comparison(each, twins[each.name]) for each in subjects if each.name in twins],
        )
    bars = [
        Bar(each.name, each.median("cpu_us"), each.name.startswith("Doorward"))
        for each in subjects
        if each.pid
    ]
    return Panel("CPU for one check, in µs (less is better)", bars, "{:.1f}")


def many_routes(stand: Stand, token: str) -> tuple[dict[str, Any], str]:
    """A large policy, and requests spread over all of its routes."""
    domains = [f"h{number:03}.example.com" for number in range(stand.count(1000))]
    hosts = [workload.host(f"h{number:03}", domain) for number, domain in enumerate(domains)]
    frames = [
        workload.frame(token, route["path"].replace("{id}", "1042"), host=host["domains"][0])
        for host in hosts
        for route in host["routes"]
    ]
    random.Random(1).shuffle(frames)
    return workload.policy(*hosts), workload.checks_file(stand.lab.folder, frames)


def load_seconds(stand: Stand, policy: dict[str, Any]) -> float:
    """From the start of `doorward validate` to its end."""
    path = stand.lab.write("large.yaml", {"version": 1} | policy)
    started = time.perf_counter()
    stand.lab.cli("validate", "--config", path).check_returncode()
    return time.perf_counter() - started


def refuses_a_broken_token(name: str, address: str, token: str) -> None:
    with closing(CheckClient(address)) as client:
        if client.check(workload.PATH, token=token[:-4]).allowed:
            raise SystemExit(f"{name} allowed a broken token")


def other(text: str, token: str, checks: str, requests: int) -> Subject:
    name, _, place = text.partition("=")
    address, _, pid = place.partition(",")
    refuses_a_broken_token(name, address, token)
    for thread in Path(f"/proc/{pid}/task").iterdir() if pid else []:
        os.sched_setaffinity(int(thread.name), {SERVER_CORE})
    return Subject(name, address, int(pid) if pid else None, [checks], requests)


def row(subject: Subject, empty: Subject) -> list[str]:
    cells = [
        f"{subject.median('cpu_us'):.1f} µs",
        f"{subject.ratio('cpu_us', empty):.2f}",
        f"{subject.median('rate'):,.0f}",
        f"{subject.median('p50_us') / 1000:.2f} ms",
        f"{subject.median('p99_us') / 1000:.2f} ms",
        f"{mebibytes(subject.pid, 'VmHWM'):.0f} MiB",
    ]
    return [subject.name, *("" if cell.startswith("nan") else cell for cell in cells)]


def comparison(subject: Subject, twin: Subject) -> list[str]:
    costs = [f"{each.median('cpu_us'):.1f} µs" for each in (subject, twin)]
    return [subject.name, *costs, *(f"{subject.ratio(figure, twin):.2f}" for figure in ("cpu_us", "rate"))]
