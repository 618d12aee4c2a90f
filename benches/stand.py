"""The test stand: servers on one core, load from another, and the meters."""

import json
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from support.doorward import Doorward
from support.lab import Lab
from support.ports import free_address
from support.process import status_of
from support.programs import doorward_binary, rig

CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = CORES[0], CORES[-1]


@dataclass
class Subject:
    """A server, and the load to put on it."""

    name: str
    address: str
    pid: int | None
    load: list[str]
    requests: int
    rounds: list[dict[str, float]] = field(default_factory=list)
    # The rig's command that makes the load.
    generator: str = "load"

    def median(self, figure: str) -> float:
        return statistics.median(each[figure] for each in self.rounds)

    def ratio(self, figure: str, to: "Subject") -> float:
        """Taken within each round, so that a slow spell of the machine falls on both sides."""
        pairs = zip(self.rounds, to.rounds, strict=True)
        return statistics.median(ours[figure] / theirs[figure] for ours, theirs in pairs)


class Stand:
    def __init__(self, lab: Lab, rounds: int, scale: float, baseline_build: Path | None) -> None:
        self.lab, self.rounds, self.scale = lab, rounds, scale
        self.rig = rig()
        self.baseline_build = baseline_build
        self.builds: list[Path] = [doorward_binary(), *([baseline_build] if baseline_build else [])]
        # A run this small only tries the scripts out, perhaps on a debug build.
        self.is_trial = scale < 0.01

    def size(self, full: int) -> int:
        """Of a body, in bytes."""
        return full // 64 if self.is_trial else full

    def count(self, full: int) -> int:
        return max(int(full * self.scale), 64)

    def started_on(self, core: int, start: Callable[[], Any]) -> Any:
        """A child inherits the core, and so sizes its thread pool for one."""
        os.sched_setaffinity(0, {core})
        try:
            return start()
        finally:
            os.sched_setaffinity(0, CORES)

    def baseline(self, kind: str, core: int = SERVER_CORE, *more: object) -> tuple[str, int]:
        address = free_address()
        process = self.started_on(
            core, lambda: self.lab.process(self.rig, kind, address, *more, listens=address)
        )
        return address, process.popen.pid

    def doorward(self, policy: dict[str, Any], core: int = SERVER_CORE, **options: Any) -> Doorward:
        doorward: Doorward = self.started_on(core, lambda: self.lab.doorward(policy, **options))
        return doorward

    def run_rig(self, core: int, *args: object) -> Any:
        command = [str(word) for word in (self.rig, *args)]
        done = self.started_on(
            core, lambda: subprocess.run(command, capture_output=True, text=True, timeout=330)
        )
        if done.returncode:
            raise SystemExit(f"rig {args[0]} failed: {done.stderr}")
        return json.loads(done.stdout)

    def turn(self, subject: Subject) -> dict[str, float]:
        before = cpu_seconds(subject.pid)
        figures = self.run_rig(
            LOAD_CORE, subject.generator, subject.address, "--requests", subject.requests, *subject.load
        )
        return {**figures, "cpu_us": (cpu_seconds(subject.pid) - before) / subject.requests * 1e6}

    def interleave(self, subjects: Sequence[Subject], after_round: Callable[[], None] = lambda: None) -> None:
        """One turn each to warm the caches, and then the rounds."""
        for subject in subjects:
            self.turn(subject)
        for number in range(self.rounds):
            for subject in subjects if number % 2 else reversed(subjects):
                subject.rounds.append(self.turn(subject))
            after_round()


def cpu_seconds(pid: int | None) -> float:
    """User and kernel time of all the process's threads, ended ones too."""
    # Linux numbers another process's CPU clock this way.
    return time.clock_gettime((~pid << 3) | 2) if pid else float("nan")


def mebibytes(pid: int | None, figure: str) -> float:
    """`VmRSS` is the resident memory now, and `VmHWM` its peak."""
    if not pid:
        return float("nan")
    return int(status_of(pid, figure)) / 1024


def print_table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(
        "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows]),
        end="\n\n",
        flush=True,
    )
