"""The module while Envoy changes: listener updates, hang-ups, several workers, a hot restart and the exit."""

import contextlib
import copy
import json
import os
import signal
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.backend import Reply
from support.check import HOST
from support.doorward import write_file
from support.envoy_module import listener_of, manager_of, module_env, module_of
from support.http_client import is_ok, receive, request, send
from support.ports import accepts_connections
from support.serving import HeldBackend, metrics, policy
from support.traffic import Traffic
from support.wait import PATIENCE, wait_until

# Both allocators keep some of what they free, in steps of this order.
MEMORY_SLACK_KIB = 6 << 10
# The blocking pool may add one for a reload or a lookup.
THREAD_SLACK = 2
DRAINING = ["--concurrency", "2", "--disable-hot-restart", "--drain-time-s", "1"]


class Listeners:
    """Moves the listener into a file that Envoy watches."""

    def __init__(self, lab):
        self.path, self.version = lab.folder / "lds/listeners.json", 0

    def take(self, config):
        self.listener = config["static_resources"].pop("listeners")[0]
        config["dynamic_resources"] = {"lds_config": {"path_config_source": {"path": str(self.path)}}}
        self.write()

    def write(self, edit=lambda _: None, remove=False):
        """Each version has a filter chain of its own, and so a new filter."""
        self.version += 1
        config = {"static_resources": {"listeners": [copy.deepcopy(self.listener)]}}
        manager_of(config)["server_name"] = f"v{self.version}"
        edit(module_of(config)["typed_config"])
        resource = {"@type": "type.googleapis.com/envoy.config.listener.v3.Listener"} | listener_of(config)
        write_file(self.path, json.dumps({"resources": [] if remove else [resource]}, default=str))

    def update(self, envoy, edit=lambda _: None):
        self.write(edit)
        name = f"v{self.version}"
        wait_until(lambda: envoy.request(host="unknown").headers["server"] == name, name)


def stat(envoy, name: str) -> int:
    return int(request(envoy.envoy_admin, "GET", f"/stats?filter=^{name}$").text.split()[-1])


def footprint(envoy) -> tuple[int, int]:
    """Resident KiB and threads, once no old listener and no check is left."""
    wait_until(lambda: stat(envoy, "listener_manager.total_filter_chains_draining") == 0)
    wait_until(lambda: metrics(envoy)["checks_in_flight"] == 0)
    return int(envoy.status_of("RssAnon")), int(envoy.status_of("Threads"))


def assert_flat(before, after, record_property):
    record_property("footprint", (before, after))
    assert after[0] <= before[0] + MEMORY_SLACK_KIB and after[1] <= before[1] + THREAD_SLACK, (before, after)


def test_200_listener_updates_under_load_refuse_nobody_and_leave_nothing_behind(lab, record_property):
    issuer, listeners = lab.issuer(), Listeners(lab)
    backends = {"policy": {"url": lab.backend().url, "timeout": "30s"}}
    settings = policy(issuer, {"check": "policy"}, backends=backends, log={"decisions": "none"})
    envoy = lab.module(settings, edit=listeners.take, flags=DRAINING)
    traffic = lab.own(Traffic(envoy.address, issuer.token()))

    def update(count):
        for _ in range(count):
            listeners.update(envoy)
        traffic.wait_for_more()
        return footprint(envoy)

    before, after = update(60), update(200)
    ends = traffic.close()
    assert_flat(before, after, record_property)
    # Envoy closes a connection of an old listener when its second of draining is up.
    assert {end for end in ends if isinstance(end, int)} == {200}
    assert len(envoy.logs("started")) == 1


def test_engines_that_come_and_go_leave_nothing_behind(lab, record_property):
    issuer, listeners = lab.issuer(), Listeners(lab)
    envoy = lab.module(policy(issuer), edit=listeners.take, flags=DRAINING)

    def update(count):
        for _ in range(count):
            path = envoy.write(f"policy-{listeners.version}.yaml", envoy.config.read_text())
            listeners.update(
                envoy, lambda it, path=path: it["filter_config"]["value"].update(config=[str(path)])
            )
            assert envoy.request(token=issuer.token()).status == 200
        wait_until(lambda: len(envoy.logs("stopped")) == len(envoy.logs("started")) - 1)
        envoy.wait_for_admin("/readyz")
        wait_until(lambda: int(envoy.status_of("Threads")) <= threads + THREAD_SLACK, "idle threads to end")
        return footprint(envoy)

    threads = int(envoy.status_of("Threads"))
    assert_flat(update(20), update(40), record_property)


def test_an_update_keeps_rate_limits_and_a_waiting_request(lab):
    held, listeners = lab.own(HeldBackend()), Listeners(lab)
    routes = [{"path": "/once", "rate_limit": {"limit": 1, "per": "24h"}}, {"path": "/held", "check": "held"}]
    envoy = lab.module(policy(host={"routes": routes}, backends={"held": held.settings}), edit=listeners.take)
    assert envoy.request("GET", "/once").status == 200
    with send(envoy.address, "GET", "/held", host=HOST) as waiting:
        held.wait_for_calls()
        listeners.update(envoy)
        held.release()
        assert receive(waiting).status == 200
    assert envoy.request("GET", "/once").status == 429


def test_an_update_with_a_bad_policy_is_rejected_and_the_old_listener_serves_on(lab):
    listeners = Listeners(lab)
    envoy = lab.module(policy(), edit=listeners.take)
    wrong = envoy.write("wrong.yaml", {"version": 1} | policy(host={"require": "claim.sub"}))
    listeners.write(lambda it: it["filter_config"]["value"].update(config=[str(wrong)]))
    wait_until(lambda: stat(envoy, "listener_manager.lds.update_rejected") == 1)
    envoy.wait_for_output("unknown variable `claim`")
    response = envoy.request()
    assert (response.status, response.headers["server"]) == (200, "v1")


def test_the_last_filter_can_go_and_come_back_even_without_do_not_close(lab):
    def closable(config):
        module_of(config)["typed_config"]["dynamic_module_config"]["do_not_close"] = False
        listeners.take(config)

    listeners = Listeners(lab)
    envoy = lab.module(policy(), edit=closable, flags=DRAINING)
    listeners.write(remove=True)
    envoy.wait_for_log("stopped")
    wait_until(lambda: not accepts_connections(envoy.admin) and not accepts_connections(envoy.address))
    listeners.write()
    envoy.wait_for_admin("/readyz")
    envoy.wait_for_port(envoy.address)
    assert envoy.request().status == 200


def test_10000_hang_ups_cancel_their_checks_and_leave_nothing_behind(lab, record_property):
    # The cache makes checks of one path share a call, which is never answered.
    silent = lab.backend(Reply(delay=10 * PATIENCE))
    backend = {
        "url": silent.url,
        "timeout": "30s",
        "cache": {"allow_ttl": "1s"},
        "breaker": {"failures": 1000},
    }
    route = {"path": "/*", "body": {}, "check": "silent"}
    settings = policy(host={"routes": [route]}, backends={"silent": backend}, log={"decisions": "none"})
    envoy = lab.module(settings, flags=DRAINING)

    def hang_up(batches):
        for _ in range(batches):
            path, bodies = f"/{uuid.uuid4()}", [b"", {"note": "x" * 2000}] * 100
            clients = [send(envoy.address, "POST", path, host=HOST, body=body) for body in bodies]
            wait_until(lambda: metrics(envoy)["checks_in_flight"] == 200, "200 checks")
            for client in clients:
                client.close()
            wait_until(lambda: metrics(envoy)["checks_in_flight"] == 0, "the checks to be cancelled", 20)
        assert metrics(envoy)["body_bytes_in_flight"] == 0
        return footprint(envoy)

    assert_flat(hang_up(10), hang_up(50), record_property)
    assert lab.upstream.calls == []


def test_several_workers_share_one_engine_and_each_client_gets_its_own_answer(lab):
    def judge(call):
        return Reply({"allowed": int(call.json()["request"]["path"][1:]) % 2 == 0})

    limit = {"rate_limit": {"limit": 300, "per": "24h"}, "check": "even"}
    backends = {"even": {"url": lab.backend(judge).url, "timeout": "30s"}}
    envoy = lab.module(
        policy(host=limit, backends=backends), flags=["--concurrency", "4", "--disable-hot-restart"]
    )
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda number: envoy.request("GET", f"/{number}").status, range(300)))
    assert statuses == [200, 403] * 150
    assert envoy.request("GET", "/0").status == 429


def test_a_hot_restart_refuses_nobody_and_hands_over_the_admin_port(lab):
    issuer, base_id = lab.issuer(), lab.folder / "base-id"
    timing = ["--concurrency", "1", "--drain-time-s", "1", "--parent-shutdown-time-s", "3"]
    old = lab.module(policy(issuer), flags=[*timing, "--use-dynamic-base-id", "--base-id-path", base_id])
    lab.callback(remove_shared_memory, int(base_id.read_text()))
    traffic = lab.own(Traffic(old.address, issuer.token()))
    traffic.wait_for_more()

    new = lab.process(
        *old.command, *timing, "--base-id", base_id.read_text(), "--restart-epoch", 1, env=module_env()
    )

    assert old.wait_for_exit() == 0
    traffic.wait_for_more()
    assert {end for end in traffic.close() if isinstance(end, int)} == {200}
    wait_until(lambda: is_ok(old.admin, "/readyz"), "the new process to take the port")
    assert '"port_in_use"' in new.stdout and old.logs("stopped", drained=True)


def remove_shared_memory(base_id: int) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(f"/dev/shm/envoy_shared_memory_{base_id * 10}")


def test_it_takes_over_no_signal(lab):
    def without_module(config):
        manager_of(config)["http_filters"].remove(module_of(config))

    envoy, plain = lab.module(policy()), lab.module(policy(), edit=without_module, ready=False)
    plain.wait_until(lambda: is_ok(plain.envoy_admin, "/ready"), "readiness")
    for mask in ("SigCgt", "SigIgn", "SigBlk"):
        assert envoy.status_of(mask) == plain.status_of(mask)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_envoy_exits_cleanly_with_a_check_waiting_and_the_log_is_whole(lab, number):
    held = lab.own(HeldBackend())
    envoy = lab.module(
        policy(host={"routes": [{"path": "/held", "check": "held"}]}, backends={"held": held.settings})
    )
    with send(envoy.address, "GET", "/held", host=HOST):
        held.wait_for_calls()
        assert envoy.request("GET", "/last").status == 200
        envoy.signal(number)
        assert envoy.wait_for_exit() == 0
    assert envoy.logs("decision", path="/last") and envoy.logs("stopped", drained=True)
