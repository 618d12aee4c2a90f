"""The dashboard and the alert rules, against promtool and against what a server publishes."""

import json
import re
import subprocess

import pytest
import yaml

from support.backend import Reply
from support.http_client import request
from support.manifests import DEPLOY
from support.ports import free_address
from support.programs import program
from support.wait import wait_until

FOLDER = DEPLOY / "monitoring"
ALERTS = yaml.safe_load((FOLDER / "alerts.yaml").read_text())["groups"][0]["rules"]
PANELS = json.loads((FOLDER / "dashboard.json").read_text())["panels"]
TARGETS = [target for panel in PANELS for target in panel.get("targets", [])]
QUERIES = [each["expr"] for each in ALERTS + TARGETS]
# Prometheus adds these itself.
SCRAPE_LABELS = {"job", "instance"}


def promtool(*args) -> None:
    result = subprocess.run([program("promtool"), *args], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_alert_rules_are_valid_and_pass_their_own_tests():
    promtool("check", "rules", FOLDER / "alerts.yaml")
    promtool("test", "rules", FOLDER / "alerts.test.yaml")


def test_every_alert_is_shown_to_fire_and_to_stay_quiet():
    tests = yaml.safe_load((FOLDER / "alerts.test.yaml").read_text())["tests"]
    shown = {
        (each["alertname"], bool(each["exp_alerts"])) for test in tests for each in test["alert_rule_test"]
    }
    assert shown == {(alert["alert"], fires) for alert in ALERTS for fires in (True, False)}


def test_the_dashboards_queries_are_promql(lab):
    queries = [
        re.sub(r"\$(job|host)", ".*", each["expr"]).replace("$__rate_interval", "5m") for each in TARGETS
    ]
    rules = [{"record": f"panel:{index}", "expr": query} for index, query in enumerate(queries)]
    promtool("check", "rules", lab.write("panels.yaml", {"groups": [{"name": "panels", "rules": rules}]}))


@pytest.fixture
def busy_server(lab):
    """One that has done a little of everything, since some series appear only on first use."""
    issuer, api = lab.issuer(), free_address()
    down = lab.backend(lambda _: Reply(status=500))
    routes = [
        {"path": "/open", "check": "down"},
        {"path": "/shadow", "shadow": True, "require": 'claims.sub == "bob"'},
        {"path": "/gated", "approve": {"mode": "retry", "approvers": 'claims.sub == "bob"'}},
    ]
    policy = {
        "listen": {"approvals": api},
        "authenticators": {"corp": issuer.authenticator()},
        "approvals": {"authenticate": "corp"},
        "backends": {
            "down": {"url": down.url, "timeout": "20s", "on_error": "allow", "cache": {"allow_ttl": "1m"}}
        },
        "hosts": [{"name": "shop", "domains": "*", "authenticate": "corp", "routes": routes}],
    }
    server = lab.doorward(policy)
    answers = [server.check(route["path"], token=issuer.token()) for route in routes]
    path = f"/v1/approvals/{answers[-1].json()['approval_id']}/decision"
    assert request(api, "POST", path, token=issuer.token("bob"), body={"decision": "approve"}).status == 200
    return server


def unpublished(metrics: str) -> set[str]:
    """The metrics, and the labels of metrics, that a query names and the server does not have."""
    published: dict[str, set[str]] = {}
    for name, labels in re.findall(r"^(doorward_\w+)(\{.*\})? ", metrics, re.MULTILINE):
        published.setdefault(name, set(SCRAPE_LABELS)).update(re.findall(r'(\w+)="', labels))
    lacking = set()
    for query in QUERIES:
        labels = set(re.findall(r'(\w+)(?:=~?|!=|!~)"', query))
        labels.update(*(group.split(", ") for group in re.findall(r"by \((.*?)\)", query)))
        for name in re.findall(r"doorward_\w+", query):
            lacking |= (
                {f"{name}:{label}" for label in labels - published[name]} if name in published else {name}
            )
    return lacking


@pytest.fixture
def watching_server(lab):
    """Its API server is down."""
    kubeconfig = {
        "clusters": [{"name": "a", "cluster": {"server": lab.backend(Reply(status=503)).url}}],
        "contexts": [{"name": "a", "context": {"cluster": "a"}}],
        "current-context": "a",
    }
    policy = {"kubernetes": {"namespaces": {"a": {"domains": "a.example.com"}}}}
    return lab.doorward(policy, ready=False, env={"KUBECONFIG": str(lab.write("kube.yaml", kubeconfig))})


def test_every_metric_and_label_in_a_query_is_published(busy_server, watching_server):
    def lacking():
        return unpublished("".join(server.get("/metrics").text for server in (busy_server, watching_server)))

    try:
        wait_until(lambda: not lacking(), "every series")
    finally:
        assert lacking() == set()
