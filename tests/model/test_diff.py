"""`doorward diff` never misses a weakening: where it sees none, the model of the manual finds none."""

import copy
import json
from dataclasses import replace
from random import Random
from urllib.parse import unquote

import pytest
import yaml

from model import policies, server, traffic
from model.reference import expect
from model.restrictions import restrict
from model.search import HOSTS, SEED
from model.shrink import parts, without

CASES, BATCH = 60, 100
UNUSED_URL = "https://services.example.com"


def edits(random: Random, host: dict) -> list[dict]:
    """Hosts that each differ from this one in one way."""
    other = policies.host(random)
    changed = [
        restrict(random, host)[1],
        *(without(host, part) for part in random.sample(list(parts(host)), 2)),
    ]
    route = random.choice(other["routes"])
    changed.append(
        host | {"routes": [route, *(each for each in host["routes"] if each["path"] != route["path"])]}
    )
    moved = copy.deepcopy(host)
    free = [path for path in policies.PLAIN_PATHS if all(each["path"] != path for each in host["routes"])]
    random.choice([each for each in moved["routes"] if "mcp" not in each])["path"] = random.choice(free)
    key = random.choice([key for key in other if key != "routes"])
    return [
        each for each in [*changed, moved, host | {key: other[key]}] if each != host and policies.loads(each)
    ]


def weakening(random: Random, old: dict, new: dict, tries: int) -> str | None:
    """A request that only the new host lets through, or whose forged header only it passes on."""
    for _ in range(tries):
        case = traffic.case(random, random.choice([old, new]))
        # Each request is sent alone, and then as often as it takes to spend a limit.
        for requests in [case[:1], case[:1] * 4]:
            before, after = (expect(host, requests)[-1].outcome for host in (old, new))
            # To accept another spelling of a request that passed already gives nobody more.
            if before.code == "bad_request":
                plain = [replace(request, path=unquote(request.path)) for request in requests]
                before = expect(old, plain)[-1].outcome
            forged = [list((each.upstream or {}).values()).count("forged") for each in (before, after)]
            if after.code == "ok" and (before.code != "ok" or forged[1] > forged[0]):
                return f"{requests}\nwas {before}, and is {after}"
    return None


def marked_as_weaker(lab, pairs: list[tuple[dict, dict]]) -> list[bool]:
    backends = server.backends([host for pair in pairs for host in pair], UNUSED_URL)
    for side, name in enumerate(["old.yaml", "new.yaml"]):
        settings = server.policy([pair[side] for pair in pairs], UNUSED_URL) | {"backends": backends}
        lab.write(name, json.dumps({"version": 1} | settings))
    done = lab.cli("diff", "old.yaml", "new.yaml", "--json")
    assert done.returncode == 0, done.stderr
    changes = json.loads(done.stdout)["changes"]
    marked = {change["domain"] for change in changes if change["effect"] == "may_be_weaker"}
    return [f"h{number}.example.com" in marked for number in range(len(pairs))]


@pytest.fixture(scope="module")
def verdicts(module_lab):
    """Pairs of hosts, in both directions, and whether `diff` marks the second as weaker."""
    random = Random(SEED)
    hosts = [policies.host(random) for _ in range(HOSTS // 5)]
    pairs = [pair for host in hosts for new in edits(random, host) for pair in [(host, new), (new, host)]]
    for name, content in server.FILES.items():
        module_lab.write(name, content)
    batches = [pairs[start : start + BATCH] for start in range(0, len(pairs), BATCH)]
    marks = [mark for batch in batches for mark in marked_as_weaker(module_lab, batch)]
    return [(*pair, mark) for pair, mark in zip(pairs, marks, strict=True)]


def test_no_weakening_goes_unmarked(verdicts):
    random = Random(SEED)
    for old, new, is_marked in verdicts:
        if not is_marked and (found := weakening(random, old, new, CASES)):
            shown = yaml.safe_dump(
                {"old": old, "new": new}, default_flow_style=None, sort_keys=False, width=110
            )
            pytest.fail(f"With MODEL_SEED={SEED}, diff misses this:\n{shown}{found}", False)


def test_the_search_finds_weakenings_and_diff_does_not_mark_everything(verdicts):
    random = Random(SEED)
    marked = [(old, new) for old, new, is_marked in verdicts if is_marked]
    found = [old for old, new in marked[:100] if weakening(random, old, new, CASES)]
    assert len(found) >= 10
    assert len(marked) < 0.75 * len(verdicts)
