"""Two replicas behind Envoy, their issuer and backends, and a record of what is broken when."""

import contextlib
import itertools
import signal
import time
from pathlib import Path

from support import envoy_config
from support.backend import Reply
from support.http_client import request
from support.issuer import Key
from support.wait import PATIENCE, wait_until

BACKENDS = ["direct", "cached"]


class World:
    def __init__(self, lab):
        self.lab = lab
        self.issuer = lab.issuer("ES256")
        # The key that traffic is signed with, and those that every replica has been seen to drop.
        self.key, self.retired = self.issuer.keys[0], [Key("ES256")]
        self.backends = {name: lab.backend(tenant_rule) for name in BACKENDS}
        self.outages = {name: [] for name in ["issuer", *BACKENDS]}
        self.start_replicas()

    def start_replicas(self):
        self.replicas = [self.lab.doorward(self.policy(0)) for _ in range(2)]
        probe = {
            "timeout": f"{PATIENCE}s",
            "interval": "0.1s",
            "no_traffic_interval": "0.1s",
            "unhealthy_threshold": 1,
            "healthy_threshold": 1,
            "grpc_health_check": {},
        }
        addresses = [replica.grpc for replica in self.replicas]
        cluster = envoy_config.cluster("doorward", *addresses, http2=True, health_checks=[probe])
        # The worst setting: a check that fails, rather than refuses, shows as a wrong allow.
        self.envoy = self.lab.envoy(clusters=[cluster], ext_authz={"failure_mode_allow": True})
        self.wait_for_healthy(2)

    def get(self, path, **options):
        """As a client."""
        return self.envoy.get(path, **options)

    def is_allowed(self, replica, path, **options):
        return self.status(replica, path, **options) == 200

    def status(self, replica, path, **options):
        """What one replica answers."""
        answer = replica.check(path, **options)
        return 200 if answer.allowed else answer.status

    def restart_replica(self):
        """Always the second, so that the first shows any growth."""
        old = self.replicas[1]
        stop(old)
        self.replicas[1] = self.lab.doorward(self.policy(0), grpc=old.grpc)
        self.wait_for_healthy(2)

    def policy(self, edition):
        backend = {"timeout": "3s", "send": {"headers": "x-tenant"}, "breaker": {"open_for": "200ms"}}
        backends = {name: backend | {"url": server.url} for name, server in self.backends.items()}
        backends["cached"]["cache"] = {"allow_ttl": "1s", "deny_ttl": "1s", "max_bytes": "64KiB"}
        routes = [
            {"path": "/admin/*", "require": '"admins" in claims.groups'},
            {"path": "/write", "scopes": "write"},
            *({"path": f"/{name}", "check": name} for name in BACKENDS),
            {"path": f"/edition/{edition}", "authenticate": "anonymous"},
        ]
        host = {"name": "shop", "domains": "shop.example.com", "authenticate": "corp", "public": "/public/*"}
        return {
            "log": {"decisions": "denials"},
            "shutdown": {"grace": "3s"},
            "authenticators": {
                "corp": self.issuer.authenticator(refresh_interval="300ms", cache_max_bytes="128KiB")
            },
            "backends": backends,
            "hosts": [host | {"headers": {"x-auth-user": "claims.sub"}, "routes": routes}],
        }

    @contextlib.contextmanager
    def outage(self, name):
        span = [time.monotonic(), float("inf")]
        self.outages[name].append(span)
        yield
        span[1] = time.monotonic()

    def was_out(self, name, began, ended):
        return any(start <= ended and began <= end for start, end in self.outages[name])

    def wait_for_replicas(self, is_right, what):
        for index in range(2):
            wait_until(lambda index=index: is_right(self.replicas[index]), what)

    def wait_for_healthy(self, count):
        def healthy():
            lines = request(self.envoy.admin, "GET", "/clusters").text.splitlines()
            return sum(
                line.startswith("doorward::") and line.endswith("health_flags::healthy") for line in lines
            )

        wait_until(lambda: healthy() == count, f"{count} healthy replicas")

    def footprint(self):
        """The steady replica's resident KiB and descriptors, at its quietest, with its pools emptied."""
        folder = Path(f"/proc/{self.replicas[0].popen.pid}")
        samples = []
        for _ in range(10):
            for server in [self.issuer, self.lab.upstream, *self.backends.values()]:
                server.drop_connections()
            time.sleep(0.1)
            resident = next(
                line for line in (folder / "status").read_text().splitlines() if "RssAnon" in line
            )
            samples.append((int(resident.split()[1]), len(list((folder / "fd").iterdir()))))
        return tuple(map(min, zip(*samples, strict=True)))

    def forget_calls(self):
        """The scripted servers record every call, which a long run has no room for."""
        for server in [self.issuer, self.lab.upstream, *self.backends.values()]:
            server.calls.clear()


class ModuleWorld(World):
    """Each replica is an Envoy with the module inside, and clients take turns among those that serve."""

    def start_replicas(self):
        self.replicas = [self.lab.module(self.policy(0)) for _ in range(2)]
        self.serving, self.turns = self.replicas, itertools.count()

    def get(self, path, **options):
        serving = self.serving
        return serving[next(self.turns) % len(serving)].request("GET", path, **options)

    def status(self, replica, path, **options):
        return replica.request("GET", path, **options).status

    def restart_replica(self):
        self.serving = self.replicas[:1]
        self.wait_for_traffic()
        stop(self.replicas[1])
        self.replicas[1] = self.lab.module(self.policy(0))
        self.serving = self.replicas


def stop(replica):
    replica.signal(signal.SIGTERM)
    assert replica.wait_for_exit() == 0
    replica.close()


def tenant_rule(call):
    envelope = call.json()
    tenant = envelope["request"].get("headers", {}).get("x-tenant")
    return Reply({"uid": envelope["uid"], "allowed": tenant == envelope["principal"]["claims"]["tenant"]})
