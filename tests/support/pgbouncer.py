"""A real PgBouncer in front of a test's PostgreSQL, with its stock settings."""

import os
import shutil
import tempfile
from pathlib import Path

from .ports import free_address, split
from .postgres import PASSWORD, USER, Postgres
from .process import Process
from .programs import program


class PgBouncer(Process):
    """Use as `lab.own(PgBouncer(lab.folder, server))`. `settings` go into its `[pgbouncer]` section."""

    def __init__(self, folder: Path, server: Postgres, **settings):
        self.address, self._server = free_address(), server
        # It refuses to run as root, and another user cannot enter root's temporary folders.
        self._home = Path(tempfile.mkdtemp(prefix="doorward-pgbouncer-", dir="/tmp"))
        self._home.chmod(0o755)
        (host, port), (server_host, server_port) = split(self.address), split(server.address)
        settings = {
            "listen_addr": host,
            "listen_port": port,
            "unix_socket_dir": "",
            "auth_type": "md5",
            "auth_file": self._home / "users",
        } | settings
        lines = ["[databases]", f"* = host={server_host} port={server_port}", "[pgbouncer]"]
        lines += [f"{key} = {value}" for key, value in settings.items()]
        (self._home / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        (self._home / "users").write_text(f'"{USER}" "{PASSWORD}"\n')
        for file in self._home.iterdir():
            file.chmod(0o644)
        account = ["--user", "postgres"] if os.geteuid() == 0 else []
        super().__init__([program("pgbouncer"), *account, self._home / "pgbouncer.ini"], folder)
        try:
            self.wait_for_output("process up")
        except BaseException:
            self.close()
            raise

    def url(self, direct: str) -> str:
        return direct.replace(self._server.address, self.address)

    def close(self) -> None:
        super().close()
        shutil.rmtree(self._home, ignore_errors=True)
