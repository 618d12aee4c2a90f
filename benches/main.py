"""Measures Doorward beside its baselines, and prints the figures as Markdown."""

import argparse
import platform
import tempfile
from pathlib import Path

import bodies
import chart
import checks
import data_files
import footprint
import held
import resources
import through_envoy
import waiting
from stand import Stand
from support.lab import Lab
from support.programs import ROOT

PARTS = ["checks", "envoy", "memory", "bodies", "waiting", "approvals", "data", "resources"]
# The parts that print a table and draw nothing.
TABLES = {
    "resources": resources.run,
    "memory": footprint.memory,
    "bodies": bodies.run,
    "waiting": waiting.run,
    "approvals": held.run,
    "data": data_files.run,
}


def main() -> None:
    parser = argparse.ArgumentParser("benches/run", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; can be repeated")
    parser.add_argument("--rounds", type=int, default=31, help="interleaved turns for each server")
    parser.add_argument(
        "--scale",
        type=float,
        default=1,
        help="multiplies counts of requests; under 0.01, bodies are small too",
    )
    parser.add_argument("--chart", type=Path, default=ROOT / "target/bench/performance.svg")
    parser.add_argument(
        "--other",
        action="append",
        default=[],
        metavar="NAME=HOST:PORT[,PID]",
        help="another ext_authz server, which must allow tokens signed by target/bench/jwks.json; "
        "with its PID it is pinned, and its CPU and memory are measured",
    )
    parser.add_argument(
        "--baseline",
        type=Path,
        metavar="PATH",
        help="another build of Doorward, which `checks`, `bodies` and `waiting` measure beside this one",
    )
    options = parser.parse_args()
    baseline = options.baseline and options.baseline.resolve()
    if baseline and not baseline.is_file():
        parser.error(f"--baseline: there is no file {baseline}")
    parts = options.only or PARTS

    print(f"{processor()}, {platform.system()} {platform.machine()}; medians of {options.rounds} rounds\n")
    with tempfile.TemporaryDirectory() as folder:
        panels = []
        for part in parts:
            with Lab(Path(folder)) as lab:
                stand = Stand(lab, options.rounds, options.scale, baseline)
                if part == "checks":
                    panels.append(checks.run(stand, options.other))
                elif part == "envoy":
                    panels.append(through_envoy.run(stand))
                else:
                    TABLES[part](stand)
        if panels:
            chart.draw(panels, options.chart)
            print(f"The chart is in {options.chart}")


def processor() -> str:
    names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return f"{len(names)} × {names[0].partition(':')[2].strip()}" if names else "An unknown processor"


if __name__ == "__main__":
    main()
