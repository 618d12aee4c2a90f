"""The things that go wrong. Each ends only when every replica has been seen to recover."""

import time
import uuid

from support.backend import Reply
from support.issuer import Key

from .world import tenant_rule


def rotate_keys(world):
    old, new = world.key, world.issuer.add_key("ES256")
    accepts(world, new)
    world.key = new
    # A request signed just before the switch must still find its key.
    world.wait_for_traffic()
    cached = accepts(world, old)
    world.issuer.keys = [new]
    world.wait_for_replicas(
        lambda replica: world.status(replica, "/", token=cached) == 401, "the old key to stop working"
    )
    world.retired = [*world.retired[-3:], old]


def stop_issuer(world):
    with world.outage("issuer"):
        world.issuer.stop()
        time.sleep(1)
        world.issuer.start()
        unknown = world.issuer.token(key=Key("ES256"))
        world.wait_for_replicas(
            lambda replica: world.status(replica, "/", token=unknown) == 401, "keys to be fetched"
        )


def hang_backend(world, name):
    with world.outage(name):
        world.backends[name].reply = Reply({"allowed": True}, delay=60)
        time.sleep(3.5)
        world.backends[name].reply = tenant_rule
        recover(world, name)


def kill_backend(world, name):
    with world.outage(name):
        world.backends[name].stop()
        time.sleep(1)
        world.backends[name].start()
        recover(world, name)


def reload_broken_then_good(world):
    # If any part of it came into force, everything would be public.
    broken = world.policy(0)
    broken["hosts"][0] |= {"public": "/*", "routes": [{"path": "/a", "require": "claim.sub"}]}
    edition = len(world.outages["issuer"])
    for policy in [broken, world.policy(edition)]:
        for replica in world.replicas:
            replica.write_policy(policy)
        world.wait_for_replicas(
            lambda replica, policy=policy: (
                bool(replica.get("/status").json()["reload_error"]) == (policy is broken)
            ),
            "the reload",
        )
    assert all(world.is_allowed(replica, f"/edition/{edition}") for replica in world.replicas)


def accepts(world, key):
    token = world.issuer.token(key=key)
    world.wait_for_replicas(lambda replica: world.is_allowed(replica, "/", token=token), "the key to work")
    return token


def recover(world, name):
    def answers(replica):
        # A new tenant each time, so that the answer is not from the cache.
        tenant = uuid.uuid4().hex
        token = world.issuer.token(key=world.key, tenant=tenant)
        return world.is_allowed(replica, f"/{name}", token=token, headers={"x-tenant": tenant})

    # Calls that began during the fault can still fail, and open the breaker again.
    world.wait_for_traffic()
    world.wait_for_replicas(answers, f"{name} to answer")


def cycle(world):
    """Every fault once, some of them on top of another."""
    rotate_keys(world)
    stop_issuer(world)
    kill_backend(world, "cached")
    hang_backend(world, "direct")
    with world.outage("direct"):
        world.backends["direct"].stop()
        reload_broken_then_good(world)
        world.restart_replica()
        world.backends["direct"].start()
        recover(world, "direct")
    hang_backend(world, "cached")
