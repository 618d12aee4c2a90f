"""The example webhooks behind Doorward, and the schemas that describe their messages."""

import hmac
import json
import os
import sys
import time
from pathlib import Path

import jsonschema
import pytest

from support.backend_policy import policy, tool_call
from support.http_client import request
from support.ports import free_address
from support.programs import ROOT, program

EXAMPLES = ROOT / "examples/webhooks"
KEY = b"secret\n"


def validate(message: dict, schema: str) -> None:
    jsonschema.validate(message, json.loads((EXAMPLES / f"{schema}.schema.json").read_text()))


def start(lab, *command) -> str:
    address = free_address()
    lab.process(*command, address, lab.write("key", KEY), listens=address)
    return address


def post(address: str, envelope: dict, *, age: int = 0, key: bytes | None = KEY, extra: bytes = b""):
    body, timestamp = json.dumps(envelope).encode(), str(int(time.time()) - age)
    headers = {}
    if key:
        digest = hmac.digest(key, f"{timestamp}.".encode() + body, "sha256").hex()
        headers = {"x-toolhive-timestamp": timestamp, "x-toolhive-signature": f"sha256={digest}"}
    return request(address, "POST", headers=headers, body=body + extra)


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module", params=["python", "node", "rust"])
def example(request, module_lab):
    commands = {
        "python": [sys.executable, "-B", EXAMPLES / "validate.py"],
        "node": [program("node"), EXAMPLES / "validate.mjs"],
        "rust": [Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/examples/webhook"],
    }
    return start(module_lab, *commands[request.param])


@pytest.fixture(scope="module")
def doorward(module_lab, example, issuer):
    settings = {"url": f"http://{example}", "accept": {"upstream_headers": "x-auth-tier"}}
    backends = {name: settings | {"signing_secret_file": f"{name}.key"} for name in ("hook", "trimmed")}
    routes = [{"path": "/mcp", "check": "hook", "mcp": {"tools": {"*": {}}}}]
    files = {"hook.key": KEY, "trimmed.key": KEY.strip()}
    return module_lab.doorward(policy(backends, routes, issuer=issuer), files=files)


@pytest.mark.parametrize(
    ("groups", "path", "parts", "tier"),
    [
        ([], "/hook", {}, "standard"),
        (["admins"], "/hook", {"method": "DELETE"}, "admin"),
        ([], "/hook", {"method": "DELETE"}, None),
        ("admins-old", "/hook", {"method": "DELETE"}, None),
        ([], "/mcp", tool_call("search", text="é"), "standard"),
        (["admins"], "/mcp", tool_call("delete_file"), "admin"),
        ([], "/mcp", tool_call("delete_file"), None),
    ],
)
def test_only_admins_may_delete(doorward, issuer, groups, path, parts, tier):
    answer = doorward.check(path, token=issuer.token(groups=groups), **parts)
    assert (answer.allowed, answer.headers.get("x-auth-tier")) == (tier is not None, tier)
    assert answer.allowed or "Only admins may delete." in answer.text


def test_a_call_signed_with_another_key_fails(doorward):
    assert doorward.check("/hook").allowed and doorward.check("/trimmed").status == 503


@pytest.mark.parametrize("flaw", [{"key": None}, {"age": 600}, {"age": -600}, {"extra": b" "}], ids=str)
def test_an_unsigned_old_or_altered_call_is_refused(example, flaw):
    assert post(example, {"uid": "u1"}, **flaw).status == 401


@pytest.mark.parametrize("method", ["GET", "DELETE"])
def test_an_answer_fits_its_schema(example, method):
    answer = post(example, {"uid": "u1", "request": {"method": method}}).json()
    validate(answer, "answer")
    assert (answer["uid"], answer["allowed"]) == ("u1", method == "GET")


def test_the_mutating_example_names_the_caller(lab):
    address = start(lab, sys.executable, "-B", EXAMPLES / "mutate.py")
    envelope = {"uid": "u1", "principal": {"sub": "alice"}, "mcp_request": tool_call("search")["body"]}
    answer = post(address, envelope).json()
    validate(answer, "answer")
    path = "/mcp_request/params/arguments/requested_by"
    assert answer["patch"] == [{"op": "add", "path": path, "value": "alice"}]


def test_a_webhook_that_imports_receiver_works(lab):
    source = """
from receiver import is_signed, member, serve
assert not is_signed(b"key", "1", "sha256=" + "0" * 64, b"")
serve(lambda envelope: {"allowed": member(envelope, "a", "b") == 1})
"""
    address = free_address()
    command = [sys.executable, "-B", lab.write("hook.py", source), address, lab.write("key", KEY)]
    lab.process(*command, listens=address, env={"PYTHONPATH": str(EXAMPLES)})
    answer = post(address, {"uid": "u1", "a": {"b": 1}}).json()
    assert answer == {"version": "v0.1.0", "uid": "u1", "allowed": True}


def test_real_envelopes_fit_their_schema(lab, issuer):
    service = lab.backend()
    sends = {
        "default": {},
        "most": {"headers": "content-type", "query": True, "body": True},
        "least": {"path": "route", "source_ip": False, "drop_claims": ["sub", "email"]},
    }
    routes = [
        {"path": "/body", "check": list(sends), "body": {}},
        {"path": "/mcp", "check": list(sends), "mcp": {"tools": {"*": {}}}},
    ]
    backends = {name: {"url": service.url, "send": send} for name, send in sends.items()}
    doorward = lab.doorward(policy(backends, routes, issuer=issuer))
    for token in (None, issuer.token(name="Alice", email="alice@example.com"), issuer.token(name=7)):
        for path in ("/body?a=1", "/mcp"):
            assert doorward.check(path, token=token, **tool_call("search")).allowed
    assert len(service.calls) == 18
    for call in service.calls:
        validate(call.json(), "envelope")
    with pytest.raises(jsonschema.ValidationError):
        validate(service.calls[0].json() | {"principal": "alice"}, "envelope")
