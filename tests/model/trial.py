"""Requests and the hosts to send them to: played on a server, and printed."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from support.lab import Lab

from .outcome import Outcome
from .server import MODULE, ModuleServer, Server, backends
from .traffic import Request


@dataclass(frozen=True)
class Trial:
    """The same requests for each of the hosts, and each host's answers once they are known."""

    hosts: list[dict]
    case: list[Request]
    restriction: str = ""
    answers: list[list[Outcome]] | None = None

    def __str__(self) -> str:
        lines = []
        if used := backends(self.hosts, "http://webhook"):
            lines.append(yaml.safe_dump({"backends": used}, default_flow_style=None, width=110))
        for host, answers in zip(self.hosts, self.answers, strict=True):
            lines.append(yaml.safe_dump(host, sort_keys=False, default_flow_style=None, width=110).strip())
            for request, answer in zip(self.case, answers, strict=True):
                lines += [
                    f"> {request.method} {request.path} over {request.protocol}, {request.caller} "
                    f"({request.carrier}, {request.network}, TLS {request.has_tls}), "
                    f"{request.headers} {json.dumps(request.body)}",
                    f"< {answer}",
                ]
        return "\n".join(lines)


def play(folder: Path, trials: list[Trial]) -> list[Trial]:
    """Plays them all on one server. Trials may share hosts."""
    hosts = {id(host): host for trial in trials for host in trial.hosts}
    numbers = {key: number for number, key in enumerate(hosts)}
    with Lab(folder) as lab:
        is_for_module = trials[0].case[0].protocol == MODULE
        server = (ModuleServer if is_for_module else Server)(lab, list(hosts.values()))
        return [
            replace(trial, answers=[server.play(numbers[id(host)], trial.case) for host in trial.hosts])
            for trial in trials
        ]
