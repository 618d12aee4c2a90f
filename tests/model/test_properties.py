"""What must hold for every policy and request."""

from dataclasses import replace

import pytest

from model.outcome import ANSWERED, OK
from model.reference import expect
from model.search import SEED
from model.server import MODULE
from model.shrink import shrink, size
from model.trial import Trial, play

MOST_SHOWN = 8


def disagreement(trial: Trial) -> tuple[str, str, str] | None:
    """For a trial of one host: the first code that is wrong, the right one, and the reason for that."""
    for expected, answer in zip(expect(trial.hosts[0], trial.case), trial.answers[0], strict=True):
        if answer not in [expected.outcome, *expected.rivals]:
            return answer.code, expected.outcome.code, expected.why
    return None


def test_the_server_answers_as_the_manual_says(trials, tmp_path):
    compare_with_the_manual(trials, tmp_path)


def test_the_envoy_module_answers_as_the_manual_says(trials, tmp_path):
    def through_module(trial):
        case = [replace(request, protocol=MODULE, has_tls=False) for request in trial.case]
        return Trial(trial.hosts[:1], case)

    compare_with_the_manual(play(tmp_path, list(map(through_module, trials))), tmp_path)


def compare_with_the_manual(trials, tmp_path):
    singles = [
        replace(trial, hosts=[host], answers=[answers])
        for trial in trials
        for host, answers in zip(trial.hosts, trial.answers, strict=True)
    ]
    failing = sorted(filter(disagreement, singles), key=size, reverse=True)
    smallest = {disagreement(trial): trial for trial in failing}
    reports = []
    # Wrong allows come first.
    for kind in sorted(smallest, key=lambda kind: (kind[0] not in (OK, ANSWERED), kind)):
        reports.append("The server says {}. The manual says {}, as {}.".format(*kind))
        if len(reports) <= MOST_SHOWN:
            small = shrink(tmp_path, smallest[kind], lambda each, kind=kind: disagreement(each) == kind)
            reports[-1] += f"\n{small}\nExpected: {expect(small.hosts[0], small.case)[-1].outcome}\n"
    if failing:
        pytest.fail("\n".join([f"{len(failing)} cases fail with MODEL_SEED={SEED}.\n", *reports]), False)


def is_loosened(trial: Trial) -> bool:
    is_counted_alike = True
    for before, after in zip(*trial.answers, strict=True):
        if not before.passes and after.passes and (is_counted_alike or before.code != "rate_limited"):
            return True
        # A request that the stricter host refuses early leaves a later limit unspent there.
        is_counted_alike = is_counted_alike and after.passes
    return False


def test_a_restriction_never_turns_a_refusal_into_an_allow(trials, tmp_path):
    if failing := list(filter(is_loosened, trials)):
        trial = min(failing, key=size)
        heading = f"{len(failing)} cases fail with MODEL_SEED={SEED}. The restriction: {trial.restriction}."
        pytest.fail(f"{heading}\n{shrink(tmp_path, trial, is_loosened)}", False)
