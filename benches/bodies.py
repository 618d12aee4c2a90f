"""How fast the body of an MCP call is read."""

import json

import workload
from stand import Stand, Subject, print_table

SIZES = [16 << 10, 64 << 10, 256 << 10, 1 << 20]
# Room for the message around the rows, so that the largest is within the default `body.max_bytes`.
ENVELOPE = 136
SENTENCE = "The quick brown fox jumps over the lazy dog. "


def small_objects(size: int) -> object:
    return [{"id": 1000, "name": "abcdefgh"}] * (size // 34)


def plain_text(size: int) -> object:
    return SENTENCE * (size // len(SENTENCE))


# What the argument `rows` holds, and the rule that reads it.
CASES = {
    "Small objects": (small_objects, "mcp.arguments.rows.size() > 0"),
    "Small objects, and a rule that reads each": (small_objects, "mcp.arguments.rows.all(row, row.id > 0)"),
    "Plain text": (plain_text, "mcp.arguments.rows.size() > 0"),
}


def run(stand: Stand) -> None:
    tools = {f"t{number}": {"require": rule} for number, (_, rule) in enumerate(CASES.values())}
    policy = workload.policy(workload.host(routes=1, mcp={"tools": tools}))
    servers, token = [stand.doorward(policy, binary=build) for build in stand.builds], workload.token()

    def subjects(tool: str, rows: object, size: int) -> tuple[int, list[Subject]]:
        """The length of a call, and a subject for each build."""
        params = {"name": tool, "arguments": {"rows": rows}}
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})
        frame = workload.frame(token, headers={"content-type": "application/json"}, method="POST", body=body)
        checks = workload.checks_file(stand.lab.folder, [frame])
        load = [checks, "--connections=1", "--streams=1", *workload.EXPECTED]
        requests = max(int(stand.scale * (4 << 20) / size), 1)
        return len(body), [Subject(tool, each.grpc, each.popen.pid, load, requests) for each in servers]

    table = {
        name: [subjects(tool, make_rows(stand.size(size) - ENVELOPE), size) for size in SIZES]
        for tool, (name, (make_rows, _)) in zip(tools, CASES.items(), strict=True)
    }
    stand.interleave([subject for cells in table.values() for _, builds in cells for subject in builds])

    rows = []
    for name, cells in table.items():
        rows.append([name, *(speed(length, builds[0]) for length, builds in cells)])
        if stand.baseline_build:
            rows.append(["The baseline", *(speed(length, builds[1]) for length, builds in cells)])
            ratios = (theirs.ratio("cpu_us", ours) for _, (ours, theirs) in cells)
            rows.append(["Times as fast", *(f"{ratio:.2f}×" for ratio in ratios)])
    print_table(["MCP body", *(f"{stand.size(size) / 1024:g} KiB" for size in SIZES)], rows)


def speed(length: int, subject: Subject) -> str:
    """For each second of the server's CPU."""
    return f"{length / subject.median('cpu_us'):,.1f} MB/s"
