"""Drives traffic through Envoy while keys rotate, servers fail, and policies reload."""

import argparse
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from support.lab import Lab

from . import faults
from .traffic import Traffic
from .world import ModuleWorld, World

# The allocator keeps some of what it frees, in steps of this order.
MEMORY_SLACK_KIB = 4096
# Calls to the issuer, and Envoy's probes, come and go.
DESCRIPTOR_SLACK = 2


@dataclass
class Report:
    cycles: int
    counts: dict
    wrong: list
    memory_kib: tuple
    descriptors: tuple

    @property
    def problems(self):
        grown = [
            f"{name} grew from {before} to {after}"
            for name, (before, after), slack in [
                ("memory (KiB)", self.memory_kib, MEMORY_SLACK_KIB),
                ("descriptors", self.descriptors, DESCRIPTOR_SLACK),
            ]
            if after > before + slack
        ]
        return self.wrong + grown


def soak(lab, seconds, seed=1, module=False):
    """One cycle of faults fills the caches and pools. Growth is measured over the rest, at least one more."""
    world, end = (ModuleWorld if module else World)(lab), time.monotonic() + seconds
    traffic = Traffic(world, seed)
    with traffic:
        faults.cycle(world)
    before, cycles = world.footprint(), 1
    with traffic:
        while cycles < 2 or time.monotonic() < end:
            world.forget_calls()
            faults.cycle(world)
            cycles += 1
    return Report(cycles, traffic.counts, traffic.wrong, *zip(before, world.footprint(), strict=True))


def main():
    parser = argparse.ArgumentParser("tests/soak/run", description=__doc__)
    parser.add_argument("--seconds", type=int, default=300, help="at most 3600")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--module", action="store_true", help="run Doorward inside Envoy")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        report = soak(lab, min(options.seconds, 3600), options.seed, options.module)
    print(f"cycles of faults: {report.cycles}")
    for name in ["right allows", "right denials", "refused in an outage", "wrong allows", "wrong denials"]:
        print(f"{name}: {report.counts[name]}")
    print("memory: {} KiB, then {} KiB".format(*report.memory_kib))
    print("descriptors: {}, then {}".format(*report.descriptors))
    raise SystemExit("\n".join(report.problems) or None)


if __name__ == "__main__":
    main()
