"""The shipped policies that use lookups, through Envoy. The relationship check asks a real SpiceDB."""

import re

import pytest
import yaml

from support.backend import Reply
from support.http_client import is_ok, request
from support.ports import free_address
from support.programs import ROOT, program
from support.upstream import echoed

KEY = "the preshared key"


def shipped(name: str, issuer, url: str) -> dict:
    policy = yaml.safe_load((ROOT / "policies" / name / "policy.yaml").read_text())
    policy["authenticators"]["corp"] = issuer.authenticator()
    for lookup in policy["lookups"].values():
        lookup |= {"url": re.sub("^https://[^/]+", url, lookup["url"]), "timeout": "30s"}
    return policy


@pytest.fixture
def spicedb(lab):
    address = free_address()
    flags = [
        "--grpc-addr",
        free_address(),
        "--grpc-preshared-key",
        KEY,
        "--http-enabled",
        "--http-addr",
        address,
    ]
    flags += ["--metrics-enabled=false", "--telemetry-endpoint", "", "--skip-release-check"]
    process = lab.process(program("spicedb"), "serve", *flags)
    process.wait_until(lambda: is_ok(address, "/healthz"), "health")

    def post(path, body):
        response = request(address, "POST", path, token=KEY, body=body)
        assert response.status == 200, response.text

    def relate(operation, relation, user):
        resource, subject = (
            {"objectType": "document", "objectId": "plan"},
            {"objectType": "user", "objectId": user},
        )
        relationship = {"resource": resource, "relation": relation, "subject": {"object": subject}}
        post(
            "/v1/relationships/write",
            {"updates": [{"operation": f"OPERATION_{operation}", "relationship": relationship}]},
        )

    post("/v1/schema/write", {"schema": (ROOT / "policies/spicedb/schema.zed").read_text()})
    process.url, process.relate = f"http://{address}", relate
    return process


def test_spicedb_decides_who_reads_and_edits_a_document(lab, spicedb):
    issuer = lab.issuer("ES256")
    envoy = lab.envoy(lab.doorward(shipped("spicedb", issuer, spicedb.url), files={"spicedb.token": KEY}))

    def status(user, method="GET", document="plan"):
        path = f"/documents/{document}"
        return envoy.request(method, path, host="docs.example.com", token=issuer.token(user)).status

    spicedb.relate("TOUCH", "owner", "alice")
    spicedb.relate("TOUCH", "reader", "auth0|bob")
    users = ["alice", "auth0|bob", "eve", "*", "eve@example.com"]
    assert [status(user) for user in users] == [200, 200, 403, 403, 403]
    assert [status(user, "PUT") for user in users] == [200, 403, 403, 403, 403]
    assert [status("alice", document=name) for name in ("other", "plan.txt")] == [403, 404]
    spicedb.relate("DELETE", "reader", "auth0|bob")
    assert status("auth0|bob") == 403
    spicedb.close()
    assert status("alice") == 503


def test_a_plan_decides_who_exports(lab):
    issuer = lab.issuer("ES256")
    billing = lab.backend(
        lambda call: Reply({"plan": call.path.removeprefix("/accounts/"), "suspended": False})
    )
    envoy = lab.envoy(lab.doorward(shipped("plans", issuer, billing.url)))

    def export(org):
        return envoy.request("GET", "/exports/a", host="api.example.com", token=issuer.token(org=org))

    assert echoed(export("team")).headers["x-auth-plan"] == "team"
    refused = export("free")
    assert (refused.status, refused.json()["message"]) == (402, "Exports need the Team plan.")
