"""sdk/vectors.json, against each library and against Doorward."""

import json
import re
import time
from types import SimpleNamespace

import jsonschema
import pytest

import doorward_webhook as webhook
from support.backend import Reply
from support.backend_policy import policy
from support.mcp_gateway import mcp_envoy
from support.programs import ROOT, program
from support.sdk import ENVELOPES, KEYS, SDK, VECTORS, run, sign
from support.upstream import echoed


def each(section: str, having: str = "name"):
    vectors = [vector for vector in VECTORS[section] if having in vector]
    assert vectors
    return pytest.mark.parametrize("vector", vectors, ids=lambda vector: vector["name"])


def test_the_go_library():
    assert "--- PASS: TestSignatures" in run(
        program("go"), "test", "-v", "-count=1", "-vet=off", cwd=SDK / "go"
    )


def test_the_typescript_library():
    output = run(program("node"), "test/vectors.test.js", cwd=SDK / "typescript")
    assert int(re.search(r" pass (\d+)", output)[1]) > len(VECTORS["signatures"])


@each("signatures")
def test_python_verifies(vector):
    names = {"timestamp": "X-ToolHive-Timestamp", "signature": "X-ToolHive-Signature"}
    headers = {header: vector[name] for name, header in names.items() if name in vector}
    error = None
    try:
        webhook.verify(
            [KEYS[key] for key in vector["keys"]], headers, vector["body"].encode(), now=vector["now"]
        )
    except (webhook.SignatureError, ValueError) as refusal:
        error = str(refusal)
    assert error == vector.get("error")


@pytest.mark.parametrize("keys", ["secret", b"secret", ["secret"]], ids=repr)
def test_python_takes_only_a_list_of_bytes_for_keys(keys):
    with pytest.raises(TypeError, match="a list of bytes"):
        webhook.verify(keys, {}, b"")


@each("envelopes")
def test_python_reads(vector):
    envelope = webhook.parse(json.dumps(vector["envelope"]).encode())
    assert envelope == vector["envelope"]
    assert webhook.in_group(envelope, "admins") is vector["in_admins"]
    assert webhook.tool_name(envelope) == vector["tool"]


@each("not_envelopes")
def test_python_refuses(vector):
    with pytest.raises(webhook.EnvelopeError, match=vector["error"]):
        webhook.parse(vector["body"].encode())


@each("answers")
def test_python_builds(vector):
    envelope, arguments = ENVELOPES[vector["to"]]["envelope"], dict(vector["build"])
    builders = {
        "allow": webhook.allow,
        "deny": webhook.deny,
        "patch": webhook.patch,
        "set_arguments": lambda values: webhook.patch(webhook.set_arguments(envelope, values)),
    }
    assert builders[arguments.pop("with")](**arguments) == vector["answer"]


@pytest.fixture(scope="module")
def site(module_lab):
    """One scripted hook: `/KEY` asks it under that key, and the host `mutating` lets it patch."""
    issuer, hook = module_lab.issuer(), module_lab.backend()
    signers = {vector["signed_by"] for vector in VECTORS["signatures"] if "signed_by" in vector}
    backends = {name: {"url": hook.url, "signing_secret_file": name} for name in signers}
    backends["hook"] = {
        "url": hook.url,
        "send": {"headers": "x-tenant", "query": True, "body": True},
        "accept": {"upstream_headers": "x-auth-tier", "client_headers": "retry-after"},
    }
    routes = [
        {"name": "order", "path": "/orders/{id}", "body": {}},
        {"name": "refund", "path": "/refunds", "body": {}},
        {"name": "tools", "path": "/mcp", "mcp": {"tools": {"*": {}}, "prompts": {"*": {}}}},
    ]
    settings = policy(backends, [route | {"check": "hook"} for route in routes], issuer=issuer)
    mutating = {"name": "mutating", "domains": "mutating", "routes": [r | {"mutate": "hook"} for r in routes]}
    settings["hosts"].append(settings["hosts"][0] | mutating)
    doorward = module_lab.doorward(settings, files={name: KEYS[name] for name in signers})

    def request(vector) -> dict:
        parts = dict(vector["sent_for"])
        claims = parts.pop("claims", None)
        return parts | {"token": claims and issuer.token(**claims)}

    return SimpleNamespace(
        hook=hook, doorward=doorward, envoy=mcp_envoy(module_lab, doorward), request=request
    )


@each("signatures", having="signed_by")
def test_doorward_signs(site, vector):
    # Doorward's clock and uid cannot be set, so it is held to a function that is held to the vector.
    key = KEYS[vector["signed_by"]]
    assert sign(key, vector["timestamp"], vector["body"].encode()) == vector["signature"]

    site.hook.reply, before = Reply({"allowed": True}), int(time.time())
    assert site.doorward.check(f"/{vector['signed_by']}").allowed
    call = site.hook.calls[-1]
    timestamp = call.headers["x-toolhive-timestamp"]
    assert before <= int(timestamp) <= time.time()
    assert call.headers["x-toolhive-signature"] == sign(key, timestamp, call.body)


@each("envelopes", having="sent_for")
def test_doorward_sends(site, vector):
    site.hook.reply = Reply({"allowed": True})
    assert site.doorward.check(**site.request(vector)).allowed
    sent = webhook.parse(site.hook.calls[-1].body)
    expected = vector["envelope"] | {"uid": sent["uid"], "timestamp": sent["timestamp"]}
    assert only(sent, expected) == expected
    assert (webhook.in_group(sent, "admins"), webhook.tool_name(sent)) == (
        vector["in_admins"],
        vector["tool"],
    )
    jsonschema.validate(vector["envelope"], schema("envelope"))


@each("answers")
def test_doorward_obeys(site, vector):
    jsonschema.validate(vector["answer"], schema("answer"))
    site.hook.reply, effect = Reply(vector["answer"]), vector["effect"]
    response = site.envoy.request(host="mutating", **site.request(ENVELOPES[vector["to"]]))
    assert response.status == effect["status"]
    if vector["answer"]["allowed"]:
        seen = echoed(response)
        assert seen.json() == effect["body"]
    else:
        seen = response
        assert only(seen.json(), effect["body"]) == effect["body"]
    for name in ("x-auth-tier", "retry-after"):
        assert seen.headers.all(name) == effect.get("headers", {}).get(name, [])


def only(value, like):
    """`value` without the members that `like` lacks, at any depth."""
    if not (isinstance(value, dict) and isinstance(like, dict)):
        return value
    return {name: only(member, like[name]) for name, member in value.items() if name in like}


def schema(name: str) -> dict:
    return json.loads((ROOT / f"examples/webhooks/{name}.schema.json").read_text())
