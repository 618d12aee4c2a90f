"""Drives traffic through Envoy while keys rotate, servers fail, and policies reload."""

import argparse
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from support.lab import Lab

from . import faults
from .footprint import Footprint, heap_kib
from .world import ModuleWorld, World

MAX_SECONDS = 7200
VERDICTS = ["right_allows", "right_denials", "refused_in_an_outage", "wrong_allows", "wrong_denials"]


@dataclass
class Report:
    cycles: int
    counts: dict
    problems: list
    before: Footprint
    after: Footprint


def counts(world):
    return world.traffic.counts | {"decided by a person": world.approvals.counts}


def total(counts):
    return sum(counts.values(), Counter())


def wrong_answers(world):
    return world.traffic.tally["wrong"] + world.approvals.wrong[:20]


def soak(world, seconds, requests=None, show=lambda _: None):
    """One cycle of faults fills the caches and pools. Growth is measured over the rest, at least one more."""
    end = time.monotonic() + seconds

    def is_done():
        has_enough = requests is not None and total(counts(world)).total() >= requests
        return has_enough or time.monotonic() > end or wrong_answers(world)

    with world.under_traffic():
        faults.cycle(world)
    before, cycles = Footprint.of(world), 1
    with world.under_traffic():
        while cycles < 2 or not is_done():
            world.forget_history()
            faults.cycle(world)
            cycles += 1
            heap = heap_kib(world.replicas[0].popen.pid)
            show(f"cycle {cycles}: {total(counts(world)).total():,} requests, {heap:,} KiB")
    after = Footprint.of(world)
    problems = wrong_answers(world) + after.growth_since(before)
    if unseen := world.traffic.unseen_arrivals:
        problems.append(f"{unseen} requests that were refused reached the upstream")
    return Report(cycles, counts(world), problems, before, after)


def print_report(report):
    print("| Kind | Requests |", " | ".join(name.replace("_", " ") for name in VERDICTS), "|")
    for kind, row in (report.counts | {"all": total(report.counts)}).items():
        print(f"| {kind} | {row.total():,} |", " | ".join(f"{row[name]:,}" for name in VERDICTS), "|")
    print(f"cycles of faults: {report.cycles}")
    print(f"memory: {report.before.memory_kib:,} KiB, then {report.after.memory_kib:,} KiB")
    print(f"descriptors: {report.before.descriptors}, then {report.after.descriptors}")


def main():
    parser = argparse.ArgumentParser("tests/soak/run", description=__doc__)
    parser.add_argument("--seconds", type=int, help=f"300 without --requests; at most {MAX_SECONDS}")
    parser.add_argument("--requests", type=int, help="end with the cycle of faults that reaches this many")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--module", action="store_true", help="run Doorward inside Envoy")
    options = parser.parse_args()
    if options.seconds is None:
        options.seconds = MAX_SECONDS if options.requests else 300
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        world = (ModuleWorld if options.module else World)(lab, options.seed)
        seconds = min(options.seconds, MAX_SECONDS)
        report = soak(world, seconds, options.requests, lambda line: print(line, flush=True))
    print_report(report)
    raise SystemExit("\n".join(report.problems) or None)


if __name__ == "__main__":
    main()
