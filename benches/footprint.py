"""How memory grows with distinct tokens."""

import secrets
from pathlib import Path

import workload
from stand import Stand, Subject, mebibytes, print_table

BATCHES = 10


def memory(stand: Stand) -> None:
    # HS256, because signing a million RS256 tokens takes longer than all the rest. The cache holds the same.
    secret = secrets.token_hex(32)
    server = stand.doorward(workload.policy(secret_file="secret"), files={"secret": secret})
    pid, batch = server.popen.pid, stand.count(1_000_000 // BATCHES)
    resident = [mebibytes(pid, "VmRSS")]
    sample = workload.token(secret, "HS256")
    template = workload.frame(sample)
    for _ in range(BATCHES):
        frames = (
            template.replace(sample.encode(), workload.token(secret, "HS256").encode()) for _ in range(batch)
        )
        checks = workload.checks_file(stand.lab.folder, frames)
        stand.turn(Subject("", server.grpc, pid, [checks, *workload.EXPECTED], batch))
        Path(checks.partition("=")[2]).unlink()
        resident.append(mebibytes(pid, "VmRSS"))
    shown = [0, 1, 2, 5, BATCHES]
    heading = ["Distinct tokens", *(f"{number * batch:,}" for number in shown)]
    print_table(heading, [["Resident memory", *(f"{resident[number]:.1f} MiB" for number in shown)]])
