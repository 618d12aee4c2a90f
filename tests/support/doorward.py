"""The binary under test, as a server and as a command."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import yaml

from .check import Answer, CheckClient
from .http_client import Response, is_ok, request, to_bytes
from .ports import free_address
from .process import Process
from .programs import doorward_binary
from .wait import PATIENCE


class PolicyServer(Process):
    """A process that serves a policy, logs to standard output, and has an `admin` address."""

    def prepare(self, folder: Path, policy, files) -> None:
        """`files` maps names beside the policy to their contents."""
        self.folder = Path(tempfile.mkdtemp(prefix="doorward-", dir=folder))
        for name, content in (files or {}).items():
            self.write(name, content)
        self.config = self.write_policy(policy)

    def write(self, name: str, content) -> Path:
        return write_file(self.folder / name, content)

    def write_policy(self, policy) -> Path:
        """A dict gets `version: 1` unless it has one. Text and bytes are written as they are."""
        return self.write("doorward.yaml", {"version": 1} | policy if isinstance(policy, dict) else policy)

    def wait_for_admin(self, path: str) -> None:
        self.wait_until(lambda: is_ok(self.admin, path), f"a 200 for {path}")

    def get(self, path: str) -> Response:
        """Asks the admin port."""
        return request(self.admin, "GET", path)

    def logs(self, event: str | None = None, **fields) -> list[dict]:
        """The log lines so far that have these values."""
        wanted = fields | ({"event": event} if event else {})
        # The last piece is empty, or a line still being written.
        lines = map(json.loads, self.stdout.split("\n")[:-1])
        return [line for line in lines if all(line.get(key) == value for key, value in wanted.items())]

    def wait_for_log(self, event: str | None = None, *, nth: int = 1, **fields) -> dict:
        """The `nth` line with these values. A line may be written after its check is answered."""
        what = f"log line {nth} of {event} {fields}"
        return self.wait_until(lambda: self.logs(event, **fields)[nth - 1 :], what)[0]


class Doorward(PolicyServer):
    """`doorward serve`. `binary` is another build."""

    def __init__(
        self, folder: Path, policy, *, files=None, args=(), env=None, grpc=None, admin=None, binary=None
    ):
        self.prepare(folder, policy, files)
        self.grpc = grpc or free_address()
        self.admin = admin or free_address()
        self.client = CheckClient(self.grpc)
        flags = ["--config", self.config, "--grpc", self.grpc, "--admin", self.admin, *args]
        super().__init__([binary or doorward_binary(), "serve", *flags], folder, env=env)

    def check(self, path: str = "/", **parts) -> Answer:
        return self.client.check(path, **parts)

    def close(self) -> None:
        self.client.close()
        super().close()


def run_cli(*args, cwd: Path, env=None, stdin: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [doorward_binary(), *map(str, args)],
        cwd=cwd,
        env=os.environ | (env or {}),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )


def write_file(path: Path, content) -> Path:
    """Replaces a file in one step. A dict or list becomes YAML in a YAML file, and JSON in any other."""
    if isinstance(content, dict | list):
        # Through JSON first, so that paths become strings and YAML gets no anchors.
        content = json.dumps(content, default=str)
        if path.suffix in (".yaml", ".yml"):
            content = yaml.safe_dump(json.loads(content), sort_keys=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    draft.write_bytes(to_bytes(content))
    return draft.replace(path)
