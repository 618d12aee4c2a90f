"""Chooses the trials of one seed."""

import os
from collections import Counter
from random import Random

from . import policies, traffic
from .protocols import OK
from .reference import expect
from .restrictions import RESTRICTIONS, restrict
from .trial import Trial

SEED = int(os.environ.get("MODEL_SEED", "1"))
HOSTS = int(os.environ.get("MODEL_HOSTS", "250"))
# Most random requests end at an early step. The model is far quicker than the server, so it tries many
# cases on each host, and the server gets those that are least like the ones chosen before.
TRIED, KEPT = 40, 6


def trials() -> list[Trial]:
    """Each has a host, and then a stricter copy of it."""
    random, seen, chosen = Random(SEED), Counter(), []
    for _ in range(HOSTS):
        host = policies.host(random)
        # Restrictions that have seldom refused anything get more turns.
        weights = [1 / (1 + seen[True, name]) ** 2 for name in RESTRICTIONS]
        restriction, stricter = restrict(random, host, weights)
        tried = [Trial([host, stricter], traffic.case(random), restriction) for _ in range(TRIED)]
        candidates = [(trial, traits(trial)) for trial in tried]
        for _ in range(KEPT):
            candidates.sort(key=lambda each: sum(1 / (1 + seen[trait]) for trait in each[1]))
            trial, its_traits = candidates.pop()
            seen.update(its_traits)
            chosen.append(trial)
    return chosen


def traits(trial: Trial) -> list[tuple]:
    """What its last request exercises. Those before it only spend rate limits."""
    request = trial.case[-1]
    before, after = (expect(host, trial.case)[-1] for host in trial.hosts)
    is_allowed = before.outcome.code == OK
    method = "housekeeping" if request.mcp_method in traffic.HOUSEKEEPING else request.mcp_method
    return [
        (before.why,),
        (before.why, request.protocol),
        (before.why, method),
        (is_allowed, request.mcp_method),
        (is_allowed, request.caller),
        (is_allowed and after.outcome.code != OK, trial.restriction),
    ]
