"""What the size of a `data` file costs a rule that searches it."""

import workload
from stand import Stand, Subject, mebibytes, print_table

# The header keeps the result from being remembered for the caller.
RULE = 'request.headers["x-user"] in data.staff && data.plans[request.headers["x-user"]].plan == "gold"'


def run(stand: Stand) -> None:
    token = workload.token()

    def searching(count: int) -> Subject:
        names = [f"user{number}@example.com" for number in range(count)]
        files = {"staff.txt": "\n".join(names), "plans.json": {name: {"plan": "gold"} for name in names}}
        data = {"staff": {"file": "staff.txt"}, "plans": {"file": "plans.json"}}
        server = stand.doorward(workload.policy(workload.host(require=RULE)) | {"data": data}, files=files)
        # As many checks for either size, spread over the whole file.
        asked = (names[turn * 97 % count] for turn in range(1000))
        frames = (workload.frame(token, headers=workload.HEADERS | {"x-user": name}) for name in asked)
        load = [workload.checks_file(stand.lab.folder, frames), *workload.EXPECTED]
        return Subject(f"{count:,}", server.grpc, server.popen.pid, load, stand.count(40_000))

    subjects = [searching(10), searching(1000 if stand.is_trial else 100_000)]
    stand.interleave(subjects)
    rows = [
        [
            each.name,
            f"{each.median('cpu_us'):.1f} µs",
            f"{each.ratio('cpu_us', subjects[0]):.2f}×",
            f"{mebibytes(each.pid, 'VmRSS'):.0f} MiB",
        ]
        for each in subjects
    ]
    print_table(["Entries in a list and in a table", "CPU a check", "× 10 entries", "Memory"], rows)
