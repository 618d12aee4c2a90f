"""Follows a page of the manual as its reader would, in one bash, with only the ports changed.

An `sh` block is typed. It must succeed, or print the `text` block right after it, in which `…` stands for any
part of a line. A block after "Save this as `NAME`:" is saved. One that says that it needs a real cluster is
left out.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from .ports import free_port
from .programs import ROOT, doorward_binary
from .wait import wait_until

_STEP = re.compile(
    r"Save this as `(?P<name>[^`]+)`:\n\n```\w+\n(?P<content>.*?)^```$"
    r"|^```sh\n(?P<commands>.*?)^```$(?:\n\n```text\n(?P<output>.*?)^```$)?",
    re.DOTALL | re.MULTILINE,
)


class Clone:
    """What the tutorials use of a clone, and a home folder. Their ports are moved to free ones."""

    def __init__(self, folder: Path):
        self.root, self.home = folder / "clone", folder / "home"
        self.ports = {str(port): str(free_port()) for port in [3000, 8000, 8080, 8180, 9191, 9192, 9195]}
        for part in ["deploy/envoy", "examples"]:
            shutil.copytree(ROOT / part, self.root / part, ignore=shutil.ignore_patterns("__pycache__"))
        for file in filter(Path.is_file, self.root.rglob("*")):
            file.write_text(self.with_free_ports(file.read_text()))
        for part in [".tools", "scripts", "deploy/envoy-gateway", "deploy/helm"]:
            (self.root / part).symlink_to(ROOT / part)
        (self.home / "bin").mkdir(parents=True)
        # No file names the default ports, so only flags can move them.
        flags = self.with_free_ports("--grpc 127.0.0.1:9191 --admin 127.0.0.1:9192")
        binary = shlex.quote(str(doorward_binary()))
        self.add_program("doorward", f'[ "$1" != serve ] || set -- "$@" {flags}\nexec {binary} "$@"')

    def with_free_ports(self, text: str) -> str:
        return re.sub(rf"\b({'|'.join(self.ports)})\b", lambda port: self.ports[port[0]], text)

    def add_program(self, name: str, script: str) -> None:
        (self.home / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.home / "bin" / name).chmod(0o755)

    def page(self, name: str) -> str:
        return self.with_free_ports((ROOT / "docs" / name).read_text())


class Terminal:
    """A bash that starts in the root of the clone. Its jobs end with the lab."""

    def __init__(self, lab, clone: Clone, env: dict | None = None):
        self.folder = lab.folder
        path = f"{clone.home / 'bin'}:{os.environ['PATH']}"
        env = {"HOME": str(clone.home), "PATH": path, "no_proxy": "localhost,127.0.0.1"} | (env or {})
        self.bash = lab.process("bash", cwd=clone.root, env=env, stdin=subprocess.PIPE, text=True)
        lab.callback(self.bash.popen.stdin.close)

    def type(self, commands: str) -> None:
        print(commands, file=self.bash.popen.stdin, flush=True)

    def run(self, commands: str) -> tuple[bool, str]:
        """Whether every command succeeded, and what they printed."""
        step = Path(tempfile.mkdtemp(prefix="step-", dir=self.folder))
        self.type(
            f"trap ': >{step}/failed' ERR\n{{\n{commands}\n}} </dev/null >{step}/output 2>&1\n: >{step}/done"
        )
        self.bash.wait_until((step / "done").exists, f"the end of {commands}")
        return not (step / "failed").exists(), (step / "output").read_text()

    def follow(self, text: str) -> None:
        steps = list(_STEP.finditer(text))
        assert steps, f"nothing to do in: {text}"
        for step in steps:
            if step["name"]:
                self.expect_success(f"cat >{step['name']} <<'END'\n{step['content']}END")
            elif step["commands"].startswith("# Needs a real cluster"):
                continue
            elif step["output"]:
                self.expect_output(step["commands"], step["output"])
            else:
                self.expect_success(step["commands"])

    def expect_success(self, commands: str) -> None:
        succeeded, output = self.run(commands)
        assert succeeded, f"{commands}\nfailed with:\n{output}"

    def expect_output(self, commands: str, expected: str) -> None:
        pattern = re.escape(expected).replace("…", ".+")
        # A log is written a moment after what it records, and reading it again changes nothing.
        if re.fullmatch(r"(grep|jq) .* doorward\.log.*\n", commands):
            with contextlib.suppress(TimeoutError):
                wait_until(lambda: re.fullmatch(pattern, self.run(commands)[1]))
        _, output = self.run(commands)
        assert re.fullmatch(pattern, output), f"{commands}\nprinted:\n{output}\nand the page has:\n{expected}"


def cut(page: str, *headings: str) -> list[str]:
    """The parts of a page before, between and after these headings."""
    parts = re.split("|".join(f"\n## {re.escape(heading)}\n" for heading in headings), page)
    assert len(parts) == len(headings) + 1
    return parts
