"""A real Redis on loopback that keeps nothing on disk."""

import subprocess
from pathlib import Path

from .certificates import Certificate
from .lab import Lab
from .ports import free_address, split
from .process import Process
from .programs import program
from .wait import PATIENCE


class Redis(Process):
    password = "a-redis-password"

    def __init__(self, folder: Path, address: str | None = None, certificate: Certificate | None = None):
        self.address = address or free_address()
        self.url = f"{'rediss' if certificate else 'redis'}://:{self.password}@{self.address}"
        host, port = split(self.address)
        flags = ["--bind", host, "--save", "", "--requirepass", self.password]
        if certificate:
            flags += ["--port", 0, "--tls-port", port, "--tls-auth-clients", "no"]
            flags += ["--tls-cert-file", certificate.cert_file, "--tls-key-file", certificate.key_file]
        else:
            flags += ["--port", port]
        super().__init__([program("redis-server"), *flags], folder)

    def command(self, *words, password: str | None = None) -> str:
        """What redis-cli prints for one command."""
        host, port = split(self.address)
        login = ["--no-auth-warning", "-a", password or self.password]
        command = map(str, [program("redis-cli"), "-e", "-h", host, "-p", port, *login, *words])
        return subprocess.check_output(list(command), text=True, timeout=PATIENCE).strip()

    def become_replica_of(self, primary: "Redis") -> None:
        """It refuses writes from now on. The first copy is put off, so it never says LOADING instead."""
        primary.command("CONFIG", "SET", "repl-diskless-sync", "yes", "repl-diskless-sync-delay", 3600)
        self.command("CONFIG", "SET", "masterauth", primary.password)
        self.command("REPLICAOF", *split(primary.address))


def start_redis(lab: Lab, address: str | None = None, certificate: Certificate | None = None) -> Redis:
    redis = lab.own(Redis(lab.folder, address, certificate))
    redis.wait_for_output("Ready to accept connections")
    return redis
