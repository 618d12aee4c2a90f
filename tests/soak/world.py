"""Two replicas behind Envoy, their neighbours, the traffic, and a record of what is broken when."""

import contextlib
import itertools
import signal
import time
from collections import defaultdict

from support import envoy_config
from support.http_client import request
from support.ports import free_address
from support.postgres import Postgres
from support.redis_server import start_redis
from support.wait import PATIENCE, wait_until

from . import cases
from .approvals import Approvals
from .policy import SERVICES, policy
from .traffic import Traffic


class World:
    def __init__(self, lab, seed):
        self.lab = lab
        self.issuer, self.approvers_issuer = lab.issuer("ES256"), lab.issuer("ES256")
        self.stale_tokens = {}
        self.sign_with(self.issuer.keys[0])
        self.services = {name: lab.backend(script) for name, script in SERVICES.items()}
        self.redis, self.postgres = start_redis(lab), lab.own(Postgres(lab.folder))
        self.store, self.approvals_address = self.postgres.create_database(), free_address()
        self.traffic, self.approvals = Traffic(lab, seed), Approvals(self)
        self.upstream = envoy_config.cluster("upstream", self.traffic.upstream, http2=True)
        self.out, self.recovered_at = (), defaultdict(float)
        self.edition, self.turns = 0, itertools.count()
        self.start_replicas()
        self.wait_for_replicas(self.can_record, "PostgreSQL")
        assert self.status(self.replicas[0], "/spent", token=self.issuer.token()) == 200
        # So that the allowance stays spent when Redis starts again.
        self.redis.command("SAVE")

    def sign_with(self, key):
        self.key, self.callers = key, cases.callers(self)

    def policy(self, index):
        """The first replica, which is never restarted, serves the approvers."""
        return policy(self, self.edition, None if index else self.approvals_address)

    def start_replicas(self):
        self.replicas = [self.lab.doorward(self.policy(index)) for index in range(2)]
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
        ext_authz = {
            # The worst setting: a check that fails, rather than refuses, shows as a wrong allow.
            "failure_mode_allow": True,
            "with_request_body": {"max_request_bytes": 1 << 20, "pack_as_bytes": True},
        }
        self.gateways = [self.lab.envoy(clusters=[cluster, self.upstream], ext_authz=ext_authz)]
        self.wait_for_healthy(2)

    def restart_replica(self):
        """Always the second, so that the first shows any growth."""
        old = self.replicas[1]
        stop(old)
        self.replicas[1] = self.lab.doorward(self.policy(1), grpc=old.grpc)
        self.wait_for_healthy(2)

    def status(self, replica, path, **options):
        """What one replica answers."""
        answer = replica.check(path, **options)
        return 200 if answer.allowed else answer.status

    def is_allowed(self, replica, path, **options):
        return self.status(replica, path, **options) == 200

    def request(self, method, path, **options):
        """As a client."""
        gateways = self.gateways
        return gateways[next(self.turns) % len(gateways)].request(method, path, **options)

    @contextlib.contextmanager
    def under_traffic(self):
        with self.approvals.running():
            self.renew_cases()
            yield
        self.traffic.order(send_to=[])

    def renew_cases(self):
        self.traffic.order(lanes=cases.lanes(self.callers))
        self.wait_for_traffic()

    def wait_for_traffic(self):
        """Until every request of the load generator that is under way now has been answered."""
        self.traffic.order(send_to=[gateway.address for gateway in self.gateways])

    @contextlib.contextmanager
    def outage(self, *names):
        self.out = names
        self.traffic.order(out=dict.fromkeys(names, "partial"))
        yield
        self.recovered_at |= dict.fromkeys(names, time.monotonic())
        self.out = ()
        self.traffic.order(out={})

    @contextlib.contextmanager
    def total_outage(self, *names):
        """Within `outage`, a time in which no request that needs one of these may pass."""
        partial = dict.fromkeys(self.out, "partial")
        self.traffic.order(out=partial | dict.fromkeys(names, "total"))
        yield
        self.traffic.order(out=partial)

    def was_out(self, name, since):
        return name in self.out or self.recovered_at[name] >= since

    def wait_for_replicas(self, is_right, what):
        for index in range(2):
            wait_until(lambda index=index: is_right(self.replicas[index]), what)

    def can_record(self, replica):
        token = self.issuer.token(key=self.key)
        return self.is_allowed(replica, "/retry", method="POST", token=token, body={"amount": 1})

    def wait_for_healthy(self, count):
        def healthy():
            lines = request(self.gateways[0].admin, "GET", "/clusters").text.splitlines()
            return sum(
                line.startswith("doorward::") and line.endswith("health_flags::healthy") for line in lines
            )

        wait_until(lambda: healthy() == count, f"{count} healthy replicas")

    @property
    def scripted_servers(self):
        return [self.issuer, self.approvers_issuer, *self.services.values()]

    def forget_history(self):
        """A long run has no room for every call and every log line."""
        for server in self.scripted_servers:
            server.calls.clear()
        for replica in self.replicas:
            replica.forget_output()


class ModuleWorld(World):
    """Each replica is an Envoy with the module inside, and clients take turns among those that serve."""

    def start_replicas(self):
        self.gateways = self.replicas = [self.start_replica(index) for index in range(2)]

    def start_replica(self, index):
        def use_upstream(config):
            config["static_resources"]["clusters"] = [self.upstream | {"name": "service"}]

        return self.lab.module(self.policy(index), self.traffic.upstream, edit=use_upstream)

    def restart_replica(self):
        self.gateways = self.replicas[:1]
        self.wait_for_traffic()
        self.approvals.wait_for_order()
        stop(self.replicas[1])
        self.replicas[1] = self.start_replica(1)
        self.gateways = self.replicas
        self.wait_for_traffic()

    def status(self, replica, path, method="GET", **options):
        return replica.request(method, path, **options).status


def stop(replica):
    replica.signal(signal.SIGTERM)
    assert replica.wait_for_exit() == 0
    replica.close()
