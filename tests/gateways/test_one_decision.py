"""What is logged as allowed is allowed: a refusal that the protocol calls for comes from the one decision."""

from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization

from support.backend import Reply
from support.check import HOST
from support.http_client import request
from support.issuer import Key
from support.mcp_gateway import mcp_envoy, rpc
from support.ports import free_address
from support.serving import metrics, policy

PEM = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()


@pytest.fixture
def site(lab):
    issuer, forward_auth, approvals = lab.issuer("ES256"), free_address(), free_address()
    key = lab.cli("key", "new", "--sub", "robot", "--file", "keys.jsonl").stdout.strip()
    remover = lab.backend(Reply({"result": {"allowed": True, "request_headers_to_remove": ["x-debug"]}}))
    gate = {"approvers": "true", "mode": "retry"}
    host = {
        "authenticate": ["corp", "keys"],
        "public": ["/public"],
        "upstream_token": {"header": "x-vouched"},
        "routes": [
            {"path": "/gated", "approve": gate},
            {"path": "/edited", "check": ["remover"]},
            {"path": "/tried", "check": ["remover"], "shadow": True},
            {"path": "/mcp", "mcp": {}},
        ],
    }
    settings = policy(
        issuer,
        host,
        listen={"forward_auth": forward_auth, "approvals": approvals},
        approvals={"store": f"sqlite:{lab.folder}/approvals.db", "authenticate": ["corp"]},
        backends={"remover": {"url": remover.url, "protocol": "opa", "timeout": "30s"}},
        signing={"key_files": lab.write("signing.pem", Key("ES256").private.private_bytes(*PEM))},
    )
    settings["authenticators"]["keys"] = {"api_key": {"keys_file": lab.folder / "keys.jsonl"}}

    def forward(uri: str, listed: str, headers: dict):
        described = {"x-forwarded-method": "GET", "x-forwarded-host": HOST, "x-forwarded-uri": uri}
        return request(forward_auth, "GET", f"/forward_auth/{listed}", headers=described | headers)

    doorward = lab.doorward(settings)
    return SimpleNamespace(doorward=doorward, issuer=issuer, key=key, forward=forward, approvals=approvals)


def outcomes(doorward) -> dict[str, float]:
    decided = {series: count for series, count in metrics(doorward).items() if series.startswith("decisions")}
    return {
        outcome: sum(count for series, count in decided.items() if f'outcome="{outcome}"' in series)
        for outcome in ("allow", "deny")
    }


@pytest.mark.parametrize(
    ("uri", "name"),
    [("/", "x-api-key"), ("/edited", "x-debug"), ("/", "x-vouched"), ("/public", "x-auth-role")],
    ids=["a credential", "a backend's removal", "the upstream token", "a public path"],
)
def test_a_header_that_the_proxy_would_keep_makes_one_refusal(site, uri, name):
    headers = {name: "forged"} | {"x-api-key": site.key}
    refusal = site.forward(uri, "" if name == "x-api-key" else "x-api-key", headers)
    assert (refusal.status, outcomes(site.doorward)) == (400, {"allow": 0, "deny": 1})
    line = site.doorward.wait_for_log("decision")
    assert (line["host"], line["path"], line["code"]) == ("shop", uri, "bad_request")
    assert f"`{name}`" in line["why"]
    assert site.forward(uri, f"x-api-key,{name}", headers).status == 200


def test_a_shadow_backends_removal_that_the_proxy_cannot_make_refuses_nothing(site):
    assert site.forward("/tried", "x-api-key", {"x-api-key": site.key, "x-debug": "1"}).status == 200
    assert "`x-debug`" in site.doorward.wait_for_log("shadow_denial")["why"]


def test_such_a_refusal_asks_nobody_and_spends_no_approval(site):
    headers = {"x-api-key": site.key}
    pending = site.forward("/gated", "x-api-key", headers).json()["approval_id"]
    decision = {"token": site.issuer.token("bob"), "body": {"decision": "approve"}}
    assert request(site.approvals, "POST", f"/v1/approvals/{pending}/decision", **decision).status == 200
    assert site.forward("/gated", "", headers).status == 400
    assert site.forward("/gated", "x-api-key", headers).status == 200
    assert site.forward("/gated", "", headers).status == 400


def test_a_withheld_tool_list_is_no_second_decision(lab, site):
    server = lab.backend(Reply(b"not JSON", headers={"content-encoding": "gzip"}))
    envoy = mcp_envoy(lab, site.doorward, server.address)
    response = envoy.post("/mcp", token=site.issuer.token(), body=rpc("tools/list"))
    assert (response.status, outcomes(site.doorward)) == (502, {"allow": 1, "deny": 0})
    ids = {site.doorward.wait_for_log(event)["request_id"] for event in ("decision", "reply_withheld")}
    assert ids == {response.json()["request_id"]}
    assert metrics(site.doorward)['replies_withheld_total{code="backend_unavailable"}'] == 1
