"""Resources on a real API server, followed by two replicas that each answer a real Envoy."""

import time

import pytest

from support.cluster import access_policy, secret, webhook_config
from support.identities import replace_file
from support.mcp_gateway import call
from support.teams import SharedKey, Team, platform, signed_by, wait_for_status
from support.upstream import echoed
from support.wait import wait_until

SHARED = "*.shared.test"


@pytest.fixture(scope="module")
def team(cluster):
    team = Team(cluster, allow_addresses="127.0.0.1")
    team.grant["domains"].append(SHARED)
    return team


@pytest.fixture(scope="module")
def neighbour(cluster):
    return Team(cluster, domains=[SHARED])


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def policy(team, neighbour, issuer):
    return platform(team, neighbour, authenticators={"corp": issuer.authenticator()})


@pytest.fixture(scope="module")
def replicas(module_lab, cluster, policy):
    return [module_lab.doorward(policy, env=cluster.doorward_env) for _ in range(2)]


@pytest.fixture(scope="module", autouse=True)
def envoys(module_lab, replicas):
    return [module_lab.envoy(replica) for replica in replicas]


def is_unserved(envoys, domain: str) -> bool:
    return all(envoy.get(host=domain).json().get("error") == "unknown_host" for envoy in envoys)


def test_applying_changing_and_deleting_take_effect_on_both_replicas(team, envoys, issuer):
    app, token = team.app(), issuer.token(groups=["staff"])
    assert is_unserved(envoys, app.domain)
    assert envoys[0].get(host="elsewhere.test").status == 200

    app.apply(authenticate=["corp"])
    wait_for_status(envoys, 401, app.domain)
    for envoy in envoys:
        assert echoed(envoy.get(host=app.domain, token=token)).headers["x-auth-user"] == "alice"

    app.apply(authenticate=["corp"], require={"rule": '"admins" in claims.groups', "status": 402})
    wait_for_status(envoys, 402, app.domain, token=token)

    app.delete()
    wait_until(lambda: is_unserved(envoys, app.domain))


def test_a_secret_is_rotated_and_revoked_on_both_replicas(cluster, team, envoys):
    app, old, new = team.app(), SharedKey(), SharedKey()
    app.secret(key=old.text)
    app.apply(signed_by(f"{app.name}/key"), authenticate=["own"])
    wait_for_status(envoys, 200, app.domain, token=old.token())

    app.secret(key=new.text)
    wait_for_status(envoys, 200, app.domain, token=new.token())
    assert [envoy.get(host=app.domain, token=old.token()).status for envoy in envoys] == [401, 401]

    app.secret(key="too short")
    assert "32" in cluster.condition(app.resource(), "Invalid")["message"]
    assert [envoy.get(host=app.domain, token=new.token()).status for envoy in envoys] == [200, 200]

    cluster.apply(secret(team.name, app.name, labels={}, key=new.text))
    wait_until(lambda: is_unserved(envoys, app.domain))
    app.secret(key=old.text)
    cluster.condition(app.resource())
    wait_for_status(envoys, 200, app.domain, token=old.token())


def test_a_wrong_version_is_reported_and_the_last_good_one_stays(lab, cluster, team, policy, envoys):
    app, other = team.app(), team.app()
    other.apply()
    app.apply(authenticate=["corp"])
    wait_for_status(envoys, 401, app.domain)

    message = app.apply(reason="Invalid", routes=[{"path": "/a", "requier": "false"}], check="nothing")
    assert "spec.hosts[0].routes[0].requier: unknown key `requier`\n  fix: did you mean `require`?" in message
    assert "spec.hosts[0].check[0]: there is no backend `nothing`" in message
    assert cluster.condition(app.resource(), "Invalid")["status"] == "False"

    started_later = lab.envoy(lab.doorward(policy, env=cluster.doorward_env))
    for envoy in [*envoys, started_later]:
        assert [envoy.get(host=each.domain).status for each in (app, other)] == [401, 200]

    app.apply()
    wait_for_status([*envoys, started_later], 200, app.domain)
    assert "lastAccepted" not in cluster.get(app.resource())["status"]


def test_a_key_without_a_value_reaches_doorward(cluster, team, envoys):
    app = team.app()
    resource = cluster.create(app.resource(require=None))
    assert "`require` has no value" in cluster.condition(resource, "Invalid")["message"]
    assert is_unserved(envoys, app.domain)


def test_a_wrong_resources_domain_does_not_fall_to_its_teams_wildcard(team, envoys):
    wide, strict = team.app(), team.app()
    wide.apply(domains=[f"*.{wide.domain}"])
    strict.apply(reason="Invalid", domains=[f"admin.{wide.domain}"], authenticate=["misspelt"])
    wait_for_status(envoys, 200, f"www.{wide.domain}")
    wait_until(lambda: is_unserved(envoys, f"admin.{wide.domain}"))


def test_the_older_claim_wins_until_it_is_deleted(cluster, team, neighbour, envoys):
    older, newer, domain = team.app("z-older"), neighbour.app("a-newer"), "app.shared.test"
    older.apply(domains=[domain], authenticate=["corp"])
    second = int(time.time())
    wait_until(lambda: time.time() > second + 1)
    message = newer.apply(reason="Conflicted", domains=[domain])
    assert f"{domain} belongs to an older AccessPolicy of another namespace" in message
    wait_for_status(envoys, 401, domain)

    older.delete()
    cluster.condition(newer.resource())
    wait_for_status(envoys, 200, domain)


def test_a_name_under_anothers_older_wildcard_stays_with_it(cluster, team, neighbour, envoys):
    older, newer, domain = team.app(), neighbour.app(), "pay.wild.shared.test"
    older.apply(domains=["*.wild.shared.test"], authenticate=["corp"])
    second = int(time.time())
    wait_until(lambda: time.time() > second + 1)
    for reason, name in [("Invalid", "misspelt"), ("Conflicted", "anonymous")]:
        newer.apply(reason=reason, domains=[domain], authenticate=[name])
        # A replica that serves a later change has seen that one.
        later = team.app()
        later.apply()
        wait_for_status(envoys, 200, later.domain)
        assert [envoy.get(host=domain).status for envoy in envoys] == [401, 401]

    older.delete()
    cluster.condition(newer.resource())
    wait_for_status(envoys, 200, domain)


def test_a_hosts_name_is_claimed_within_its_namespace(team, neighbour):
    first, second = team.app(), team.app()
    first.apply(name="web")
    assert f"the older AccessPolicy `{first.name}`" in second.apply(reason="Conflicted", name="web")
    neighbour.app().apply(name="web", domains=["web.shared.test"])


def test_a_change_keeps_the_state_of_other_resources(team, replicas):
    limited, other = team.app(), team.app()
    limited.apply(rate_limit={"limit": 1, "per": "1h"})
    wait_until(lambda: replicas[0].check(host=limited.domain).allowed)
    other.apply()
    wait_until(lambda: replicas[0].check(host=other.domain).allowed)
    assert replicas[0].check(host=limited.domain).error == "rate_limited"


@pytest.mark.parametrize("spelling", ["lists", "flat"])
def test_a_route_refuses_until_its_hook_is_there_and_follows_it(lab, cluster, team, replicas, spelling):
    app, hook = team.app(), lab.backend()
    app.secret(token="first")
    entry = {"url": hook.url, "tlsConfig": {"insecureSkipVerify": True}}
    entry |= {"bearerTokenSecretRef": {"name": app.name, "key": "token"}}
    spec = (
        {"validating": [entry | {"name": "audit"}]} if spelling == "lists" else entry | {"type": "validating"}
    )
    route = {"path": "/mcp", "mcp": {"tools": {"search": {}}, "webhooks": [app.name], "denials": "status"}}
    assert "so this route refuses" in app.apply(routes=[route])

    def wait_for(status: int):
        for replica in replicas:
            parts = {"host": app.domain, "method": "POST", "body": call("search")}
            wait_until(lambda replica=replica, parts=parts: replica.check("/mcp", **parts).status == status)

    wait_for(503)
    assert replicas[0].check("/other", host=app.domain).allowed
    wrong = cluster.apply(webhook_config(team.name, app.name, {"validating": [{"name": "audit"}]}))
    assert "`url` is missing" in cluster.condition(wrong, "Invalid")["message"]
    wait_for(503)

    config = cluster.apply(webhook_config(team.name, app.name, spec))
    cluster.condition(config)
    wait_for(200)
    assert hook.calls[-1].headers["authorization"] == "Bearer first"
    app.secret(token="second")
    wait_until(
        lambda: (
            wait_for(200) or {each.headers["authorization"] for each in hook.calls[-2:]} == {"Bearer second"}
        )
    )

    cluster.delete(config)
    wait_for(503)


def test_replicas_that_disagree_do_not_fight_over_a_status(lab, cluster, team, policy):
    app = team.app()
    app.apply(authenticate=["corp"])
    dissenter = lab.doorward(policy | {"authenticators": {}}, env=cluster.doorward_env)
    dissenter.wait_for_log("resource_refused", name=app.name)
    cluster.condition(app.resource(), "Invalid")
    written = cluster.get(app.resource())["metadata"]["resourceVersion"]

    # Every replica passes over all statuses for each of these.
    for _ in range(3):
        team.app().apply()
    assert cluster.get(app.resource())["metadata"]["resourceVersion"] == written


def test_a_namespace_follows_the_platforms_file(lab, cluster):
    newcomer = Team(cluster)
    app, key = newcomer.app(), SharedKey()
    top = {"authenticators": signed_by("key", "corp")["authenticators"]}
    doorward = lab.doorward(platform(**top), files={"key": key.text}, env=cluster.doorward_env)
    assert "is given no domains" in app.apply(reason="Unlisted", authenticate=["corp"])

    replace_file(doorward, "doorward.yaml", {"version": 1} | platform(newcomer, **top))
    cluster.condition(app.resource())
    assert doorward.check(host=app.domain, token=key.token()).headers["x-auth-user"] == "alice"

    replace_file(doorward, "key", SharedKey().text)
    assert doorward.check(host=app.domain, token=key.token()).error == "invalid_credentials"

    replace_file(doorward, "doorward.yaml", {"version": 1} | platform(**top))
    cluster.condition(app.resource(), "Unlisted")


def test_the_envoy_module_follows_resources_too(lab, cluster, team, policy):
    envoy, app = lab.module(policy, env=cluster.doorward_env), team.app()
    assert envoy.request(host=app.domain).error == "unknown_host"
    app.apply(authenticate=["corp"])
    wait_until(lambda: envoy.request(host=app.domain).status == 401)


def test_kubectl_shows_domains_and_explains_keys(cluster, team):
    app = team.app()
    app.apply(domains=[app.domain, f"www.{app.domain}"])
    heading, row = cluster.kubectl("get", "accesspolicy", app.name, "--namespace", team.name).splitlines()
    assert heading.split()[:3] == ["NAME", "DOMAINS", "ACCEPTED"]
    assert row.split()[:3] == [app.name, f"{app.domain},www.{app.domain}", "True"]
    for key, words in {
        "hosts.routes.path": "/orders/{id}",
        "authenticators.jwt": "audience",
        "backends.protocol": "subject_access_review",
    }.items():
        assert words in cluster.kubectl("explain", f"accesspolicy.spec.{key}")


def test_a_spec_of_any_depth_harms_no_other(lab, cluster, team, policy):
    good, deep = team.app(), {}
    for _ in range(300):
        deep = {"a": deep}
    good.apply()
    resource = cluster.create(access_policy(team.name, "deep", more=deep))
    assert "nested too deeply" in cluster.condition(resource, "Invalid")["message"]
    assert lab.doorward(policy, env=cluster.doorward_env).check(host=good.domain).allowed
