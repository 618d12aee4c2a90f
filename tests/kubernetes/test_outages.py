"""An API server that is away, or has lost the history that a watch needs."""

import signal

import pytest

from support.check import HOST
from support.cluster import Cluster
from support.teams import SharedKey, Team, platform, signed_by, wait_for_status
from support.traffic import Traffic
from support.wait import wait_until


@pytest.fixture(scope="module")
def cluster(module_lab):
    """Not the one that other files share, since it is stopped."""
    return Cluster(module_lab)


class Replicas:
    """Two replicas under steady traffic, which a resource and its Secret let through."""

    def __init__(self, lab, cluster):
        self.team, key = Team(cluster), SharedKey()
        self.team.grant["domains"].append(HOST)
        self.policy, self.steady = platform(self.team), self.team.app()
        self.servers = [lab.doorward(self.policy, env=cluster.doorward_env) for _ in range(2)]
        self.envoys = [lab.envoy(server, ext_authz={"timeout": "60s"}) for server in self.servers]
        self.steady.secret(key=key.text)
        self.steady.apply(signed_by(self.steady.name), domains=[HOST], authenticate=["own"])
        wait_for_status(self.envoys, 200, HOST, token=key.token())
        self.token = key.token()

    def start_traffic(self, lab) -> None:
        self.traffic = [lab.own(Traffic(envoy.address, self.token, clients=1)) for envoy in self.envoys]

    def assert_none_refused(self) -> None:
        for traffic in self.traffic:
            traffic.wait_for_more()
            assert set(traffic.close()) == {200}


def test_a_restart_refuses_no_request_and_loses_no_change(lab, cluster):
    replicas = Replicas(lab, cluster)
    replicas.start_traffic(lab)
    cluster.stop()
    for server in replicas.servers:
        server.wait_for_log("watch_failed", kind="AccessPolicy")
        assert server.get("/readyz").status == 200
        assert 'doorward_kubernetes_watches_failing{kind="AccessPolicy"} 1' in server.get("/metrics").text

    newcomer = lab.doorward(replicas.policy, env=cluster.doorward_env, ready=False)
    newcomer.wait_for_log("watch_failed")
    assert (newcomer.get("/readyz").status, newcomer.check(token=replicas.token).error) == (
        503,
        "unknown_host",
    )

    cluster.start()
    app = replicas.team.app()
    app.apply()
    wait_for_status(replicas.envoys, 200, app.domain)
    newcomer.wait_for_admin("/readyz")
    wait_until(lambda: newcomer.check(token=replicas.token).allowed)
    replicas.assert_none_refused()


def test_an_expired_watch_refuses_no_request_and_loses_no_change(lab, cluster):
    replicas = Replicas(lab, cluster)
    added, deleted, rotated = (replicas.team.app() for _ in range(3))
    key = SharedKey()
    deleted.apply()
    rotated.secret(key=SharedKey().text)
    rotated.apply(signed_by(rotated.name), authenticate=["own"])
    wait_for_status(replicas.envoys, 200, deleted.domain)
    replicas.start_traffic(lab)

    # The replicas sleep through the changes, and then through a restart, after which the server has no
    # history from before it. So the versions that they resume from have expired.
    for server in replicas.servers:
        server.signal(signal.SIGSTOP)
    cluster.stop()
    cluster.start()
    added.apply(reason=None)
    deleted.delete()
    rotated.secret(key=key.text)
    cluster.stop()
    cluster.start()
    for server in replicas.servers:
        server.signal(signal.SIGCONT)

    wait_for_status(replicas.envoys, 200, added.domain)
    wait_for_status(replicas.envoys, 200, rotated.domain, token=key.token())
    for server in replicas.servers:
        assert server.check(host=deleted.domain).error == "unknown_host"
        assert any("HTTP 410" in line["error"] for line in server.logs("watch_failed"))
    replicas.assert_none_refused()


def test_a_replica_without_rights_is_not_ready(lab, cluster):
    team = Team(cluster)
    env = cluster.kubeconfig(cluster.token(team.name, "nobody"))
    doorward = lab.doorward(platform(team), env=env, ready=False)
    assert "HTTP 403" in doorward.wait_for_log("watch_failed", kind="AccessPolicy")["error"]
    assert doorward.get("/readyz").text == "waiting for the cluster's resources\n"


def test_a_policy_without_kubernetes_never_calls_the_api_server(lab, cluster):
    spy = lab.backend(tls=cluster.authority.server_context())
    env = cluster.kubeconfig("a-token", spy.address)
    plain = lab.doorward({"hosts": platform()["hosts"]}, env=env)
    assert plain.check().allowed and spy.calls == []
    plain.write_policy(platform())
    assert spy.wait_for_calls()[0].path.startswith("/apis/doorward.io/")
