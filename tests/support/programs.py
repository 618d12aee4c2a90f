"""Where the programs under test, and those that they are tested against, are found."""

import functools
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / ".tools"
NODE_MODULES = TOOLS / "node/node_modules"
GO_MODULES = ROOT / "tests/go"
BUILD_SECONDS = 3600
# In the order in which a whole run first needs them.
GO_PROGRAMS = ["opa", "oauth2-proxy", "spicedb", "kube-apiserver", "egctl"]


def program(name: str) -> str:
    """The path of a program that `tests/run` installs, or of a Go one. A missing one fails the test."""
    if (GO_MODULES / name).is_dir():
        install("go", name)
    if name == "oldest-envoy":
        install(name)
    folders = [
        TOOLS / "bin",
        TOOLS / "conda/bin",
        TOOLS / "venv/bin",
        NODE_MODULES / ".bin",
        *os.get_exec_path(),
        "/usr/sbin",
        *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True),
    ]
    path = shutil.which(name, path=os.pathsep.join(map(str, folders)))
    if path is None:
        raise FileNotFoundError(f"{name} is not installed; tests/run installs it")
    return path


@functools.cache
def install(*arguments: str) -> None:
    # The test's timeout is this timer. It stands still during a build, which may take longer.
    left, _ = signal.setitimer(signal.ITIMER_REAL, 0)
    try:
        subprocess.run([ROOT / "scripts/install-tools", *arguments], check=True, timeout=BUILD_SECONDS)
    finally:
        signal.setitimer(signal.ITIMER_REAL, left)


@contextmanager
def building_ahead():
    """Builds the Go programs with the CPU that the tests leave. A test repeats a build that failed."""
    command = ["nice", "-n", "19", ROOT / "scripts/install-tools", "go", *GO_PROGRAMS]
    quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    with subprocess.Popen(command, process_group=0, **quiet) as builder:
        try:
            yield
        finally:
            with suppress(ProcessLookupError):
                os.killpg(builder.pid, signal.SIGTERM)


def doorward_binary() -> Path:
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
    path = Path(os.environ.get("DOORWARD_BIN") or target / "debug/doorward").resolve()
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; tests/run builds it")
    return path


def rig() -> Path:
    """The compiled load generators and baselines of benches/rig."""
    return _built_beside("examples/rig")


def module_library() -> Path:
    return _built_beside("libdoorward_envoy.so")


def _built_beside(name: str) -> Path:
    path = doorward_binary().parent / name
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; tests/run builds it")
    return path
