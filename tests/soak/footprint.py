"""What the replica that is never restarted holds on to."""

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path

from support.ports import split
from support.process import status_of

# The allocator keeps some of what it frees, in steps of this order.
MEMORY_SLACK_KIB = 4096
# Calls to the issuer, and Envoy's probes, come and go.
DESCRIPTOR_SLACK = 2
MAX_POSTGRES_CONNECTIONS = 9


@dataclass
class Footprint:
    memory_kib: int
    # Without those to PostgreSQL, whose pool grows as the load asks.
    descriptors: int
    postgres_connections: int

    @classmethod
    def of(cls, world):
        """At its quietest, with its pools of HTTP connections emptied."""
        samples = []
        for _ in range(10):
            for server in world.scripted_servers:
                server.drop_connections()
            time.sleep(0.1)
            samples.append(sample(world.replicas[0].popen.pid, split(world.postgres.address)[1]))
        return cls(*map(min, zip(*samples, strict=True)))

    def growth_since(self, before):
        return [
            f"{name} grew to {now}, which is past {most}"
            for name, now, most in [
                ("memory (KiB)", self.memory_kib, before.memory_kib + MEMORY_SLACK_KIB),
                ("descriptors", self.descriptors, before.descriptors + DESCRIPTOR_SLACK),
                ("connections to PostgreSQL", self.postgres_connections, MAX_POSTGRES_CONNECTIONS),
            ]
            if now > most
        ]


def heap_kib(pid):
    return int(status_of(pid, "RssAnon"))


def sample(pid, postgres_port):
    folder, files = Path(f"/proc/{pid}"), []
    for descriptor in (folder / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            files.append(str(descriptor.readlink()))
    rows = map(str.split, (folder / "net/tcp").read_text().splitlines()[1:])
    pooled = {f"socket:[{row[9]}]" for row in rows if row[2].endswith(f":{postgres_port:04X}")} & set(files)
    return heap_kib(pid), len(files) - len(pooled), len(pooled)
