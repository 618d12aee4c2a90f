"""Chooses the trials of one seed."""

import os
from collections import Counter
from random import Random

from . import policies, traffic
from .expressions import rule_of
from .outcome import OK
from .reference import Expected, expect
from .restrictions import RESTRICTIONS, restrict
from .trial import Trial

SEED = int(os.environ.get("MODEL_SEED", "1"))
HOSTS = int(os.environ.get("MODEL_HOSTS", "200"))
# Most random requests end at an early step. The model is far quicker than the server, so it tries many
# cases on each host, and the server gets those that are least like the ones chosen before.
TRIED, KEPT = 40, 6
# Then it tries so many times more hosts, and the server gets only what is like nothing before.
SCOUTED = 2
# A word of the model's reason for a refusal, and the key that it points to.
REFUSERS = {
    "scope": "scopes",
    "rule": "require",
    "backend": "check",
    "limit": "rate_limit",
    "gate": "approve",
}


def trials() -> list[Trial]:
    """Each has a host, and then a stricter copy of it."""
    random, seen, chosen = Random(SEED), Counter(), []
    for number in range(HOSTS * (1 + SCOUTED)):
        host = policies.host(random)
        # Restrictions that have seldom refused anything get more turns.
        weights = [1 / (1 + seen[True, name]) ** 2 for name in RESTRICTIONS]
        restriction, stricter = restrict(random, host, weights)
        tried = [Trial([host, stricter], traffic.case(random, host), restriction) for _ in range(TRIED)]
        candidates = [(trial, traits(trial)) for trial in tried]
        for _ in range(KEPT):
            if number >= HOSTS:
                candidates = [each for each in candidates if not all(seen[trait] for trait in each[1])]
            if not candidates:
                break
            candidates.sort(key=lambda each: sum(1 / (1 + seen[trait]) for trait in each[1]))
            trial, its_traits = candidates.pop()
            seen.update(its_traits)
            chosen.append(trial)
    return chosen


def traits(trial: Trial) -> list[tuple]:
    """What its last request exercises. Those before it only spend rate limits."""
    request = trial.case[-1]
    before, after = (expect(host, trial.case)[-1] for host in trial.hosts)
    is_allowed = before.outcome.passes
    method = "housekeeping" if request.mcp_method in traffic.HOUSEKEEPING else request.mcp_method
    return [
        (before.why,),
        (before.why, request.protocol),
        (before.why, method),
        (before.why, "lookups." in str(trial.hosts[0].get("require"))),
        (is_allowed, request.mcp_method),
        (is_allowed, request.caller),
        (is_allowed and not after.outcome.passes, trial.restriction),
        (is_allowed, before.outcome.status, request.protocol),
        (before.outcome.status, str(before.outcome.body)[:4], before.outcome.message),
        (before.outcome.code, request.protocol),
        *passed_keys(trial.hosts[0], before),
        *refusing_keys(trial.hosts[0], before),
    ]


def place_of(host: dict, policy: dict) -> str:
    return next((kind for kind, layer, _ in policies.layers(host) if layer is policy), "")


def passed_keys(host: dict, expected: Expected) -> set[tuple]:
    """The rules that a request passed, and the keys that shape its allow."""
    if expected.outcome.code != OK:
        return set()
    enforced = [policy for policy in expected.policies if not policy.get("shadow")]
    shaping = {"headers", "metadata", "upstream_token", "forward_credentials", "shadow"}
    return {("rule", rule_of(rule)) for policy in enforced for rule in policy.get("require", [])} | {
        (place_of(host, policy), key) for policy in expected.policies for key in shaping & set(policy)
    }


def refusing_keys(host: dict, expected: Expected) -> set[tuple]:
    """Where the keys stand that could have given its refusal."""
    key = next((key for word, key in REFUSERS.items() if word in expected.why), None)
    depth = sum("path" in policy for policy in expected.policies)
    return {
        (place_of(host, policy), key, depth - index if index else 0)
        for index, policy in enumerate(expected.policies)
        if key in policy
    }
