"""A real PostgreSQL server on loopback, which can be stopped and started again."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from .certificates import Certificate
from .ports import free_address, split
from .process import Process
from .programs import program
from .wait import PATIENCE

USER = "doorward"
PASSWORD = "pg-test-password"


class Postgres:
    """Use as `lab.own(Postgres(lab.folder))`. With `durable`, commits wait for the disk as in production.

    With a `certificate`, it takes only connections over TLS.
    """

    def __init__(self, folder: Path, *, durable: bool = False, certificate: Certificate | None = None):
        self.address = free_address()
        self._logs = folder
        self._durable = durable
        self._names = (f"store_{number}" for number in itertools.count())
        self._process = None
        # PostgreSQL refuses to run as root, and its own user cannot enter root's temporary folders.
        is_root = os.geteuid() == 0
        # Not Popen's `user`: that makes it fork, and grpcio's fork handlers can crash the child.
        account = ["--reuid=postgres", "--regid=postgres", "--clear-groups"]
        self._as_owner = [program("setpriv"), *account] if is_root else []
        self._home = Path(tempfile.mkdtemp(prefix="doorward-postgres-", dir="/tmp"))
        try:
            (self._home / "password").write_text(PASSWORD)
            if is_root:
                for path in (self._home, self._home / "password"):
                    shutil.chown(path, "postgres", "postgres")
            # SCRAM takes a debug build most of a second for each connection. Roles made later do use it.
            flags = ["--no-sync", "--encoding=UTF8", "--locale=C", "--auth=md5"]
            command = [program("initdb"), *flags, f"--username={USER}", "--pwfile=password", "data"]
            _run([*self._as_owner, *command], cwd=self._home)
            if certificate:
                self._require_tls(certificate)
            self.start()
        except BaseException:
            self.close()
            raise

    def _require_tls(self, certificate: Certificate) -> None:
        data = self._home / "data"
        for name, source in [("server.crt", certificate.cert_file), ("server.key", certificate.key_file)]:
            shutil.copyfile(source, data / name)
            shutil.chown(data / name, data.stat().st_uid)
            (data / name).chmod(0o600)
        (data / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 md5\n")
        (data / "postgresql.auto.conf").write_text("ssl = on\n")

    def create_database(self) -> str:
        """The URL of a new, empty database."""
        name = next(self._names)
        self.sql(f"CREATE DATABASE {name}")
        return self.url(name)

    def url(self, database: str = "postgres") -> str:
        return f"postgres://{USER}:{PASSWORD}@{self.address}/{database}"

    def _psql(self, url: str | None = None) -> list[str]:
        """The command of a client that reads statements and prints bare rows."""
        flags = ["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1"]
        return [program("psql"), *flags, url or self.url()]

    def sql(self, statements: str, url: str | None = None) -> list[str]:
        """One line a row, with `|` between columns."""
        return _run(self._psql(url), input=statements).splitlines()

    @contextlib.contextmanager
    def session(self, url: str):
        """Gives a function that runs statements on one connection, which ends with the block."""
        with subprocess.Popen(
            self._psql(url), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as psql:

            def run(statements: str) -> str:
                print(statements, "SELECT 'done';", file=psql.stdin, flush=True)
                lines = []
                while (line := psql.stdout.readline()) != "done\n":
                    assert line, f"psql ended at {statements}"
                    lines.append(line)
                return "".join(lines)

            yield run

    def start(self) -> None:
        host, port = split(self.address)
        settings = {
            "listen_addresses": host,
            "port": port,
            "unix_socket_directories": "",
            "shared_buffers": "32MB",
            # System V and POSIX segments would outlive a killed server.
            "dynamic_shared_memory_type": "mmap",
            "fsync": "on" if self._durable else "off",
        }
        command = [
            program("postgres"),
            "-D",
            "data",
            *(f"--{key}={value}" for key, value in settings.items()),
        ]
        self._process = Process([*self._as_owner, *command], self._logs, cwd=self._home)
        self._process.wait_for_output("ready to accept connections")

    def stop(self) -> None:
        """Cuts every connection and exits without a checkpoint, as a crash would."""
        if process := self._process:
            self._process = None
            try:
                process.signal(signal.SIGQUIT)
                process.wait_for_exit()
            finally:
                process.close()

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._home, ignore_errors=True)


def _run(command: list[str], **options) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(command)} failed: {done.stderr}")
    return done.stdout
