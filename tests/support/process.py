"""A child process whose output is kept, and which never outlives its test."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

from .ports import accepts_connections
from .wait import PATIENCE, wait_until


def status_of(pid: int, name: str) -> str:
    """A value in /proc/PID/status. Sizes are in KiB."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(line.split()[1] for line in lines if line.startswith(f"{name}:"))


class Process:
    # Those not closed yet; a failing test's report shows their output.
    live: list["Process"] = []

    def __init__(self, command, folder: Path, *, env=None, **popen_options):
        command = [str(word) for word in command]
        self.name = Path(command[0]).name
        # Files, not pipes: a pipe that nobody reads would block the child.
        logs = Path(tempfile.mkdtemp(prefix=f"{self.name}-output-", dir=folder))
        self._stdout, self._stderr = logs / "stdout", logs / "stderr"
        with self._stdout.open("ab") as stdout, self._stderr.open("ab") as stderr:
            options = {"cwd": folder, "stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            self.popen = subprocess.Popen(
                command, env=os.environ | (env or {}), start_new_session=True, **options | popen_options
            )
        Process.live.append(self)

    @property
    def stdout(self) -> str:
        return self._stdout.read_text(errors="replace")

    @property
    def stderr(self) -> str:
        return self._stderr.read_text(errors="replace")

    @property
    def output(self) -> str:
        return self.stdout + self.stderr

    def forget_output(self) -> None:
        os.truncate(self._stdout, 0)

    def wait_until(self, condition, what: str, timeout: float = PATIENCE):
        """Polls `condition`, and fails at once if the process has died without meeting it."""

        def poll():
            code = self.popen.poll()
            value = condition()
            if not value and code is not None:
                raise RuntimeError(f"{self.name} exited with {code} before {what}:\n{self.output[-4000:]}")
            return value

        return wait_until(poll, f"{what} from {self.name}", timeout)

    def wait_for_port(self, address: str) -> None:
        self.wait_until(lambda: accepts_connections(address), f"a listener on {address}")

    def wait_for_output(self, text: str) -> None:
        self.wait_until(lambda: text in self.output, repr(text))

    def wait_for_exit(self, timeout: float = PATIENCE) -> int:
        return self.popen.wait(timeout)

    def signal(self, number: int) -> None:
        self.popen.send_signal(number)

    def kill(self) -> None:
        """SIGKILL, for the process and its children."""
        # Once it is reaped, its id may be somebody else's.
        if self.popen.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
            self.popen.wait()

    def close(self) -> None:
        self.kill()
        if self in Process.live:
            Process.live.remove(self)
