"""When lookups are made, who reads them, and how they meet the other features."""

import threading

import jwt
import pytest
from cryptography.hazmat.primitives import serialization

from support import mcp_gateway
from support.backend import Reply
from support.backend_policy import (
    PATIENT,
    Held,
    begin,
    finish,
    metric,
    policy,
    tool_call,
    traced,
    wait_for_checks_in_flight,
)
from support.issuer import Key
from support.wait import PATIENCE, wait_until

PLANS = {"acme": "team", "initech": "free"}


def billing(call):
    org = call.path.rpartition("/")[2]
    return Reply({"plan": PLANS[org], "Plan": "another key"}) if org in PLANS else Reply(status=404)


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture
def service(lab):
    return lab.backend(billing)


@pytest.fixture
def serve(lab, issuer, service):
    def settings(*routes, lookup=None, top=None, **host):
        account = {"url": f"{service.url}/{{id}}", "params": {"id": "claims.org"}, "timeout": PATIENT}
        tool = {"url": f"{service.url}/{{id}}", "params": {"id": "mcp.name"}, "timeout": PATIENT}
        lookups = {
            "account": account | (lookup or {}),
            "tool": tool,
            "other": account | {"query": {"a": "1"}},
        }
        return policy({}, routes, issuer=issuer, **host) | {"lookups": lookups} | (top or {})

    def start(*routes, files=None, **keys):
        return lab.doorward(settings(*routes, **keys), files=files)

    start.settings = settings
    return start


PAID = {"path": "/paid", "require": 'lookups.account.plan == "team"'}


def test_it_is_made_only_for_a_request_that_gets_as_far_as_reading_it(serve, issuer, service):
    doorward = serve(
        PAID | {"require": ['claims.sub == "alice"', PAID["require"]], "scopes": "read"},
        {
            "path": "/limited",
            "rate_limit": {"limit": 1, "per": "24h"},
            "headers": {"x-plan": "lookups.account.plan"},
        },
    )
    token = issuer.token(org="acme", scope="read")
    assert doorward.check("/other", token=token).allowed
    assert doorward.check("/paid", token="junk").status == 401
    assert doorward.check("/paid", token=issuer.token(org="acme")).error == "insufficient_scope"
    assert doorward.check("/paid", token=issuer.token("bob", org="acme", scope="read")).status == 403
    assert service.calls == []
    assert doorward.check("/paid", token=token).allowed
    assert [doorward.check("/limited", token=token).status for _ in range(2)] == [200, 429]
    assert len(service.calls) == 2


def test_rules_after_a_lookup_are_judged_in_their_order(serve, issuer):
    rules = [
        {"rule": "lookups.account != null", "status": 404},
        {"rule": 'claims.sub == "alice"', "status": 409},
        {"rule": PAID["require"], "status": 402},
    ]
    doorward = serve({"path": "/paid", "require": rules})
    callers = [("bob", "nobody"), ("bob", "initech"), ("alice", "initech"), ("alice", "acme")]
    statuses = [doorward.check("/paid", token=issuer.token(sub, org=org)).status for sub, org in callers]
    assert statuses == [404, 409, 402, 200]


def test_lookups_are_made_side_by_side_and_once_each(serve, issuer, service):
    both = threading.Barrier(2, timeout=PATIENCE)
    service.reply = lambda _: Reply({"arrived": both.wait() >= 0})
    doorward = serve(
        {"path": "/a", "require": "lookups.other.arrived"},
        require="lookups.account.arrived",
        headers={"x-a": "lookups.account"},
    )
    assert doorward.check("/a", token=issuer.token(org="acme")).allowed
    assert len(service.calls) == 2


def test_headers_metadata_and_upstream_tokens_read_the_current_reply(serve, issuer, service):
    pem = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    plan = {"plan": "lookups.account.plan"}
    doorward = serve(
        {"path": "/header", "headers": {"x-plan": plan["plan"]}},
        {"path": "/metadata", "metadata": plan},
        {"path": "/token", "upstream_token": {"claims": plan}},
        {"path": "/respond", "respond": {"body": plan}},
        top={"signing": {"key_files": "key.pem"}},
        files={"key.pem": Key("ES256").private.private_bytes(*pem)},
    )
    token = issuer.token(org="acme")
    for current in ("team", "free"):
        service.reply = Reply({"plan": current})
        assert doorward.check("/header", token=token).headers["x-plan"] == current
        assert doorward.check("/metadata", token=token).metadata["plan"] == current
        minted = doorward.check("/token", token=token).headers["x-auth-token"]
        assert jwt.decode(minted, options={"verify_signature": False})["plan"] == current
        assert doorward.check("/respond", token=token).json() == {"plan": current}
    service.reply = Reply(status=500)
    for path in ("/header", "/metadata", "/token", "/respond"):
        assert doorward.check(path, token=token).error == "backend_unavailable"


def test_the_cache_is_keyed_by_all_that_is_sent(serve, issuer, service):
    sent = {"headers": {"x-team": "claims.team"}, "query": {"q": "claims.q"}, "body": {"b": "claims.b"}}
    doorward = serve(PAID, lookup={"cache": {"ttl": "1h"}} | sent)
    service.reply = Reply({"plan": "team"})
    claims = {"org": "acme", "team": "a", "q": "a", "b": "a"}
    for _ in range(2):
        for changed in ["sub", *claims]:
            assert doorward.check("/paid", token=issuer.token(**claims | {changed: "z"})).allowed
    assert len(service.calls) == 5
    assert metric(doorward, "decision_cache_lookups_total", backend="lookups.account", result="hit") == 5
    assert traced(doorward, "/paid", "decision", token=issuer.token(**claims))[1]["cache"] == "hit"


def test_a_404_is_cached_and_a_failure_is_not(serve, issuer, service):
    doorward = serve(PAID, lookup={"cache": {"ttl": "1h"}})
    assert [doorward.check("/paid", token=issuer.token(org="nobody")).status for _ in range(2)] == [403, 403]
    service.reply = Reply(status=500)
    assert doorward.check("/paid", token=issuer.token(org="acme")).status == 503
    service.reply = billing
    assert doorward.check("/paid", token=issuer.token(org="acme")).allowed
    assert len(service.calls) == 3


def test_a_stale_reply_serves_an_outage_but_not_a_refusal(serve, issuer, service):
    doorward = serve(PAID, lookup={"cache": {"ttl": "1ms", "stale_if_error": "1h"}})
    token = issuer.token(org="acme")

    def status_with(reply):
        service.reply, before = reply, len(service.calls)
        return wait_until(
            lambda: (
                (answer := doorward.check("/paid", token=token), len(service.calls) > before)[1] and answer
            ),
            "a call",
        ).status

    replies = [billing, Reply(status=500), Reply(status=410), Reply(status=500)]
    assert list(map(status_with, replies)) == [200, 200, 503, 503]


def test_equal_calls_in_flight_are_shared(serve, issuer, service):
    doorward, service.reply = serve(PAID), Held(billing)
    checks = [begin(doorward, "/paid", token=issuer.token(f"u{n}", org="acme")) for n in range(5)]
    wait_for_checks_in_flight(doorward, 5)
    service.wait_for_calls()
    service.reply.release()
    assert all(finish(check).allowed for check in checks)
    assert len(service.calls) < 5


def test_the_breaker_and_the_limit_on_calls_apply(serve, issuer, service):
    doorward = serve(PAID, lookup={"max_in_flight": 1, "breaker": {"failures": 2}})
    service.reply = Held(lambda _: Reply(status=500))
    first = begin(doorward, "/paid", token=issuer.token(org="acme"))
    service.wait_for_calls()
    assert traced(doorward, "/paid", token=issuer.token(org="initech"))[1]["error_class"] == "busy"
    service.reply.release()
    assert finish(first).status == 503
    kinds = [traced(doorward, "/paid", token=issuer.token(org="acme"))[1]["error_class"] for _ in range(2)]
    assert kinds == ["server_error", "breaker_open"]


def test_a_lookup_that_comes_back_through_the_gateway_is_a_loop(serve, issuer, service):
    doorward, token = serve(PAID), issuer.token(org="acme")

    def through_gateway(call):
        answer = doorward.check(
            "/paid", token=token, headers={"x-doorward-via": call.headers["x-doorward-via"]}
        )
        return Reply(answer.body, answer.status, list(answer.headers))

    service.reply = through_gateway
    assert traced(doorward, "/paid", token=token)[1]["error_class"] == "loop"


def test_a_replys_size_has_a_limit_of_its_own(serve, issuer, service):
    doorward, token = serve(PAID, lookup={"max_reply_bytes": 100}), issuer.token(org="acme")
    assert doorward.check("/paid", token=token).allowed
    service.reply = Reply({"plan": "team", "padding": "x" * 100})
    assert traced(doorward, "/paid", token=token)[1]["error_class"] == "too_large"


def test_the_log_has_the_template_and_no_value(serve, issuer, service):
    _, audit = traced(serve(PAID), "/paid", token=issuer.token(org="acme"))
    assert (audit["url"], audit["outcome"], audit["status"]) == (f"{service.url}/{{id}}", "found", 200)


def test_shadow_mode_covers_the_failure_of_a_lookup_that_only_its_rules_read(serve, issuer, service):
    shadowed = PAID | {"shadow": True}
    doorward = serve(shadowed, shadowed | {"path": "/mapped", "headers": {"x-plan": "lookups.account.plan"}})
    service.reply, token = Reply(status=500), issuer.token(org="acme")
    answer, line = traced(doorward, "/paid", "shadow_denial", token=token)
    assert (answer.allowed, line["code"]) == (True, "backend_unavailable")
    assert metric(doorward, "shadow_denials_total") == 1
    assert doorward.check("/mapped", token=token).status == 503


def test_a_path_with_two_readings_is_not_judged_by_one_lookup(serve, issuer):
    routes = [{"path": "/p/{id}"}, PAID | {"path": "/p/{id}/paid"}]
    doorward, token = serve(*routes, allow_encoded_slashes=True), issuer.token(org="initech")
    assert [doorward.check(path, token=token).status for path in ("/p/a%2Fb", "/p/a%2Fpaid")] == [200, 400]


def test_a_gate_reads_a_lookup(lab, serve, issuer, service):
    people = {"authenticate": ["corp"], "store": f"sqlite:{lab.folder}/approvals.db"}
    gate = {"when": 'lookups.account.plan == "free"', "mode": "retry"}
    doorward = serve(
        {"path": "/a", "authenticate": ["corp"], "approve": gate},
        top={"approvals": people, "listen": {"approvals": f"unix:{lab.folder}/a"}},
    )
    assert doorward.check("/a", token=issuer.token(org="acme")).allowed
    assert doorward.check("/a", token=issuer.token(org="initech")).error == "approval_pending"


def test_housekeeping_and_watches_make_no_lookup_that_could_not_refuse_them(lab, serve, issuer, service):
    people = {"approvals": {"authenticate": ["corp"]}, "listen": {"approvals": f"unix:{lab.folder}/a"}}
    gated = {"path": "/gated", "mcp": {}, "approve": {"when": PAID["require"], "mode": "retry"}}
    shadowed = {
        "path": "/shadowed",
        "mcp": {"resources": {"*": {}}},
        "shadow": True,
        "require": "lookups.tool.ok",
    }
    doorward, service.reply = serve(gated, shadowed, top=people), Reply(status=500)
    listen = mcp_gateway.rpc("subscriptions/listen", notifications={"resourceSubscriptions": ["file:///a"]})
    for path, message in [("/gated", mcp_gateway.rpc("ping")), ("/shadowed", listen)]:
        assert doorward.check(path, method="POST", body=message, token=issuer.token(org="acme")).allowed


MCP = {
    "tools": {"search": {}, "export": {"require": PAID["require"]}, "*": {"require": "lookups.tool != null"}},
    "resources": {"file:///paid": {"require": PAID["require"]}, "*": {"require": "lookups.tool == null"}},
}


def test_a_tool_makes_only_its_own_lookups(serve, issuer, service):
    doorward, token = serve({"path": "/mcp", "mcp": MCP}), issuer.token(org="initech")
    allowed = [
        doorward.check("/mcp", token=token, **tool_call(name)).allowed
        for name in ("search", "export", "acme", "x")
    ]
    assert allowed == [True, False, True, False]
    assert [call.path for call in service.calls] == ["/initech", "/acme", "/x"]


def test_a_watch_cannot_borrow_the_lookup_of_another_message(serve, issuer):
    doorward = serve({"path": "/mcp", "mcp": MCP})

    def may_watch(uri, org):
        listen = mcp_gateway.rpc("subscriptions/listen", notifications={"resourceSubscriptions": [uri]})
        return doorward.check("/mcp", method="POST", body=listen, token=issuer.token(org=org)).allowed

    assert [may_watch("file:///paid", "acme"), may_watch("file:///paid", "initech")] == [True, False]
    assert not may_watch("file:///other", "acme")


def test_a_list_of_tools_follows_the_callers_lookups(lab, serve, issuer):
    server = lab.backend(
        Reply(
            {
                "jsonrpc": "2.0",
                "id": 7,
                "result": {"tools": [{"name": name} for name in ("search", "export", "x")]},
            }
        )
    )
    envoy = lab.module(serve.settings({"path": "/mcp", "mcp": MCP}), server.address)

    def listed(org):
        response = envoy.request(
            "POST", "/mcp", token=issuer.token(org=org), body=mcp_gateway.rpc("tools/list")
        )
        return [tool["name"] for tool in response.json()["result"]["tools"]]

    assert (listed("acme"), listed("initech")) == (["search", "export", "x"], ["search", "x"])


def test_a_list_makes_only_the_lookups_that_filter_it(lab, serve, issuer, service):
    server = lab.backend(Reply({"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "export"}]}}))
    route, token = {"path": "/mcp", "mcp": MCP}, issuer.token(org="acme")
    envoy, service.reply = lab.module(serve.settings(route), server.address), Reply(status=500)
    assert serve(route).check("/mcp", method="POST", body=mcp_gateway.rpc("tools/list"), token=token).allowed
    assert "result" in envoy.request("POST", "/mcp", body=mcp_gateway.rpc("prompts/list"), token=token).json()
    assert envoy.request("POST", "/mcp", body=mcp_gateway.rpc("tools/list")).json()["result"]["tools"] == []
    assert service.calls == []
    refused = envoy.request("POST", "/mcp", body=mcp_gateway.rpc("tools/list"), token=token)
    assert mcp_gateway.refusal(refused) == (503, "backend_unavailable")


def test_cases_stand_in_for_lookups_and_explain_makes_them(lab, serve, service):
    lab.write("doorward.yaml", {"version": 1} | serve.settings(PAID))
    case = {"name": "a", "request": "https://a/paid", "claims": {"sub": "a", "org": "acme"}}
    reports = {
        "give the reply of `account`": case | {"expect": "deny"},
        "the lookup `other` was not made": case
        | {"lookups": {"account": None, "other": 1}, "expect": "deny"},
        "write `expect: backend_unavailable`": case
        | {"claims": {"sub": "a"}, "lookups": {"account": {}}, "expect": "deny"},
    }
    for report, each in reports.items():
        assert report in lab.cli("test", lab.write("cases.yaml", {"cases": [each]})).stdout
    assert service.calls == []
    shown = lab.cli("explain", "--claims", '{"sub": "a", "org": "initech"}', "https://a/paid").stdout
    assert "account found" in shown and 'lookups.account.plan is "free"' in shown
