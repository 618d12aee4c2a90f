"""Cuts a failing trial down to the few keys and requests that it needs."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path

from .policies import loads
from .trial import Trial, play

# Without these a policy would not load, or a gate would wait.
NEEDED = {"path", "limit", "per", "mode", "rule", "url", "audience"}


def shrink(folder: Path, trial: Trial, fails: Callable[[Trial], bool]) -> Trial:
    while candidates := list(smaller(trial)):
        failing = [each for each in play(folder, candidates) if fails(each)]
        if not failing:
            break
        trial = min(failing, key=size)
    return trial


def size(trial: Trial) -> int:
    return len(repr((trial.hosts, trial.case)))


def smaller(trial: Trial) -> Iterator[Trial]:
    for index, request in enumerate(trial.case):
        before, after = trial.case[:index], trial.case[index + 1 :]
        if before or after:
            yield Trial(trial.hosts, before + after)
        if request.headers:
            yield Trial(trial.hosts, [*before, replace(request, headers={}), *after])
        for path in parts(request.body):
            if path[:2] == ("params", "notifications") and len(path) > 2:
                yield Trial(
                    trial.hosts, [*before, replace(request, body=without(request.body, path)), *after]
                )
    for path in parts(trial.hosts[0]):
        # What sets the hosts apart stays.
        if all(part_at(host, path) == part_at(trial.hosts[0], path) for host in trial.hosts):
            hosts = [without(host, path) for host in trial.hosts]
            if all(map(loads, hosts)):
                yield Trial(hosts, trial.case)


def parts(value, path: tuple = ()) -> Iterator[tuple]:
    """The path of each key and list item that could be left out."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            if key not in NEEDED and (isinstance(value, dict) or len(value) > 1):
                yield (*path, key)
            yield from parts(value[key], (*path, key))


def part_at(whole: dict, path: tuple):
    try:
        return reduce(getitem, path, whole)
    except LookupError:
        return None


def without(whole: dict, path: tuple) -> dict:
    rest = copy.deepcopy(whole)
    del part_at(rest, path[:-1])[path[-1]]
    return rest
