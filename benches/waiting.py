"""The peak memory of a server in which large MCP calls wait, for each shape of JSON."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import workload
from stand import Stand, print_table
from support.backend import Reply
from support.lab import Lab
from support.ports import free_address
from support.serving import metrics
from support.waiting_calls import READS_ARGUMENTS, SHAPES, SlowBackend, WaitingCalls, peak_bytes

WEBHOOK, OPA, PATCHED, HELD = "a webhook", "an `opa` backend", "a webhook, after a patch", "a person"
PATCH = [{"op": "add", "path": "/mcp_request/params/arguments/requested_by", "value": "alice"}]


@dataclass(frozen=True)
class Scene:
    shape: str
    protocol: str
    waits_for: str = WEBHOOK


def run(stand: Stand) -> None:
    count, size = 4 if stand.is_trial else 40, stand.size(900_000)

    def on_each_build(scene: Scene) -> list[float]:
        # A baseline that keeps bodies as trees would take over 10 GiB for the worst shapes.
        builds = stand.builds if scene.shape == "small objects" else stand.builds[:1]
        return [peak(stand, build, scene, count, size) for build in builds]

    def measure(scenes: list[Scene]) -> dict[Scene, list[float]]:
        return {scene: on_each_build(scene) for scene in scenes}

    peaks = measure([Scene(shape, protocol) for shape in SHAPES for protocol in ["ext_authz", "ext_proc"]])
    worst = max(peaks, key=lambda scene: peaks[scene][0])
    patched = replace(worst, protocol="ext_proc", waits_for=PATCHED)
    peaks |= measure([replace(worst, waits_for=OPA), patched, replace(worst, waits_for=HELD)])

    heading = [f"{count} calls of {size / 1e6:.2g} MB", "Over", "Waiting for", "Peak memory"]
    if stand.baseline_build:
        heading += ["The baseline's", "× baseline"]
    print_table(
        heading, [row + [""] * (len(heading) - len(row)) for row in map(cells, peaks, peaks.values())]
    )


def cells(scene: Scene, peaks: list[float]) -> list[str]:
    figures = [f"{each:,.0f} MiB" for each in peaks] + [f"{peaks[0] / each:.2f}" for each in peaks[1:]]
    return [scene.shape.capitalize(), scene.protocol, scene.waits_for, *figures]


def peak(stand: Stand, build: Path, scene: Scene, count: int, size: int) -> float:
    """In MiB, on a fresh server. It is not pinned, as each worker that reads a body adds to the peak."""
    with Lab(stand.lab.folder) as lab:
        slow = lab.own(SlowBackend())
        server = lab.doorward(policy(lab, scene, slow), binary=build)
        calls = lab.own(WaitingCalls(server, scene.protocol, workload.PATH, workload.token()))
        rows = SHAPES[scene.shape](size)
        if scene.waits_for == HELD:
            calls.send(rows, count, lambda: metrics(server).get("approvals_created_total", 0))
        else:
            calls.send(rows, count, lambda: len(slow.calls))
            slow.release()
            if refusals := calls.refusals():
                raise SystemExit(f"a call was refused: {refusals[0]}")
        return float(peak_bytes(server)) / (1 << 20)


def policy(lab: Lab, scene: Scene, slow: SlowBackend) -> dict[str, Any]:
    tool: dict[str, Any] = {"require": READS_ARGUMENTS}
    route: dict[str, Any] = {"mcp": {"tools": {"store": tool}}}
    if scene.waits_for == HELD:
        # The whole message would be over the limit of a payload.
        tool["approve"] = {"wait": "10m", "payload": '{"rows": mcp.arguments.rows.size()}'}
        approvals = {"authenticate": "corp", "max_pending_per_requester": 100}
        settings = {"listen": {"approvals": free_address()}, "approvals": approvals}
        return workload.policy(workload.host(routes=1, **route)) | settings

    tool["check"] = "slow"
    backends = {"slow": slow.settings | {"protocol": "opa" if scene.waits_for == OPA else "webhook"}}
    if scene.waits_for == PATCHED:
        stamp = lab.backend(Reply({"allowed": True, "patch_type": "json_patch", "patch": PATCH}))
        backends["stamp"] = {"url": stamp.url, "timeout": "30s"}
        route["mutate"] = "stamp"
    return workload.policy(workload.host(routes=1, **route)) | {"backends": backends}
