"""The things that go wrong. Each ends only when every replica has been seen to recover."""

import contextlib
import signal
import time
import uuid
from functools import partial

from support.backend import Reply
from support.issuer import Key
from support.redis_server import start_redis

from .policy import SERVICES, TIMEOUT_SECONDS

PATHS = {"direct": "/direct", "cached": "/cached", "accounts": "/export", "redis": "/roomy"}
UNCACHED = {"direct", "redis", "postgres"}


def cycle(world):
    """Every fault once, most of them on top of others."""
    rotate_keys(world)
    with broken(world, issuer=killed, cached=killed, accounts=killed):
        time.sleep(1)
    with broken(world, redis=redis_killed, postgres=postgres_killed, direct=killed):
        reload_broken_then_good(world)
    with broken(world, redis=redis_frozen, postgres=postgres_locked, **dict.fromkeys(SERVICES, hung)):
        time.sleep(TIMEOUT_SECONDS + 1)
    with world.outage("replica"):
        world.restart_replica()


@contextlib.contextmanager
def broken(world, **faults):
    with world.outage(*faults):
        with contextlib.ExitStack() as repairs:
            for name, fault in faults.items():
                repairs.enter_context(fault(world, name))
            with world.total_outage(*UNCACHED & faults.keys()):
                yield
        # Calls that began during the fault can still fail, and open a breaker again.
        world.wait_for_traffic()
        for name in faults:
            world.wait_for_replicas(partial(has_recovered, world, name), f"{name} to be used again")


def has_recovered(world, name, replica):
    if name == "issuer":
        return world.status(replica, "/", token=world.issuer.token(key=Key("ES256"))) == 401
    if name == "postgres":
        return world.can_record(replica)
    # A new tenant each time, so that the answer is not from a cache.
    tenant = uuid.uuid4().hex
    token = world.issuer.token(key=world.key, tenant=tenant)
    return world.is_allowed(replica, PATHS[name], token=token, headers={"x-tenant": tenant})


def rotate_keys(world):
    old, new = world.key, world.issuer.add_key("ES256")
    accepts(world, new)
    stale = {caller.name: caller.token for caller in world.callers}
    world.sign_with(new)
    # A request signed just before the switch must still find its key.
    world.renew_cases()
    world.approvals.wait_for_order()
    cached = accepts(world, old)
    world.issuer.keys = [new]
    world.wait_for_replicas(
        lambda replica: world.status(replica, "/", token=cached) == 401, "the old key to stop working"
    )
    world.stale_tokens = stale
    world.renew_cases()


def accepts(world, key):
    token = world.issuer.token(key=key)
    world.wait_for_replicas(lambda replica: world.is_allowed(replica, "/", token=token), "the key to work")
    return token


def reload_broken_then_good(world):
    world.edition += 1
    for is_broken in [True, False]:
        for index, replica in enumerate(world.replicas):
            policy = world.policy(index)
            if is_broken:
                # If any part of it came into force, everything would be public.
                policy["hosts"][0] |= {"public": "/*", "routes": [{"path": "/a", "require": "claim.sub"}]}
            replica.write_policy(policy)
        world.wait_for_replicas(
            lambda replica, wanted=is_broken: bool(replica.get("/status").json()["reload_error"]) == wanted,
            "the reload",
        )
    assert all(world.is_allowed(replica, f"/edition/{world.edition}") for replica in world.replicas)


@contextlib.contextmanager
def killed(world, name):
    server = world.issuer if name == "issuer" else world.services[name]
    server.stop()
    yield
    server.start()


@contextlib.contextmanager
def hung(world, name):
    # What it says too late would let everyone in.
    world.services[name].reply = Reply({"allowed": True, "plan": "gold"}, delay=TIMEOUT_SECONDS * 3)
    yield
    world.services[name].reply = SERVICES[name]


@contextlib.contextmanager
def redis_killed(world, _):
    world.redis.close()
    yield
    world.redis = start_redis(world.lab, world.redis.address)


@contextlib.contextmanager
def redis_frozen(world, _):
    world.redis.signal(signal.SIGSTOP)
    yield
    world.redis.signal(signal.SIGCONT)


@contextlib.contextmanager
def postgres_killed(world, _):
    world.postgres.stop()
    yield
    world.postgres.start()


@contextlib.contextmanager
def postgres_locked(world, _):
    """Writes wait, and then lose their connections."""
    with world.postgres.session(world.store) as run:
        run("BEGIN; LOCK TABLE approvals IN EXCLUSIVE MODE;")
        yield
        run("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE NOT granted;")
