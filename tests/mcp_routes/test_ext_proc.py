"""The ext_proc gateway behind a real Envoy, set up rightly and wrongly."""

import json
import os
import subprocess
from types import SimpleNamespace

import pytest

from support import envoy_config
from support.backend import Reply
from support.collector import Collector
from support.mcp_gateway import call, mcp_envoy, patch, policy, refusal, rpc, set_argument
from support.programs import program
from support.upstream import Upstream, echoed
from support.wait import PATIENCE

LISTING = {"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "query"}, {"name": "shell"}]}}
JSON = {"content-type": "application/json"}
EVENTS = {"content-type": "text/event-stream"}


def stamp(call):
    arguments = call.json()["mcp_request"]["params"].get("arguments")
    if arguments is None:
        return Reply({"allowed": True})
    reply = patch(set_argument("stamped", True))
    reply.delay = PATIENCE if "stall" in arguments else 0
    return reply


@pytest.fixture(scope="module")
def site(module_lab):
    issuer = module_lab.issuer()
    settings = policy(
        issuer,
        {"path": "/mcp", "mutate": ["stamp"], "mcp": {"tools": {"query": {}}}},
        {"path": "/orders", "body": {}, "require": "request.body.amount < 10"},
        {"path": "/local", "require": 'request.source_ip == "127.0.0.1"'},
        {"path": "/tagged", "check": ["tag"]},
        {"path": "/keyed", "authenticate": ["in_query"], "body": {}},
        stamp=module_lab.backend(stamp),
        tag={
            "url": module_lab.backend(Reply({"allowed": True, "headers": {"x-tag": "a"}})).url,
            "timeout": "30s",
            "accept": {"client_headers": ["x-tag"]},
        },
    )
    settings["authenticators"]["in_query"] = issuer.authenticator(**{"from": {"query": "token"}})
    settings["hosts"][0]["public"] = ["/open"]
    doorward = module_lab.doorward(settings)
    return SimpleNamespace(doorward=doorward, token=issuer.token(), envoy=mcp_envoy(module_lab, doorward))


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("POST", "/mcp?a=%20&b", call("query")),
        ("GET", "/mcp", b""),
        ("POST", "/orders", {"amount": 1}),
        ("POST", "/unread", b"any bytes"),
        ("GET", "/local", b""),
    ],
)
def test_an_allow_sets_the_identity_and_strips_the_rest(site, method, path, body):
    forged = [("x-auth-user", "root"), ("x-auth-user", "admin"), ("x-auth-role", "a"), ("x_user_id", "0")]
    seen = echoed(site.envoy.request(method, path, body=body, token=site.token, headers=forged))
    assert (seen.path, seen.headers["x-auth-user"]) == (path, "alice")
    assert not {"authorization", "x-auth-role", "x_user_id"} & {name for name, _ in seen.headers}


def test_a_public_path_strips_identity_headers(site):
    assert "x-auth-user" not in echoed(site.envoy.get("/open", headers={"x-auth-user": "root"})).headers


@pytest.mark.parametrize("body", [b"", {"a": 1}])
def test_a_token_in_the_query_is_stripped(site, body):
    assert echoed(site.envoy.post(f"/keyed?a=1&token={site.token}", body=body)).path == "/keyed?a=1"


def test_a_backend_can_add_headers_to_the_reply(site):
    assert site.envoy.post("/tagged", token=site.token, body=b"x").headers["x-tag"] == "a"


def test_a_chunked_body_is_patched(site):
    text = json.dumps(call("query")).encode()
    body = b"5\r\n%b\r\n%x\r\n%b\r\n0\r\n\r\n" % (text[:5], len(text) - 5, text[5:])
    headers = JSON | {"transfer-encoding": "chunked"}
    response = site.envoy.post("/mcp", token=site.token, body=body, headers=headers)
    assert echoed(response).json() == call("query", stamped=True)


def test_the_gateway_can_name_the_host(lab, site):
    envoy = mcp_envoy(lab, site.doorward, grpc_service=service("doorward.host", "nobody"))
    assert envoy.get("/local", token=site.token).error == "unknown_host"


def service(key: str, value: str) -> dict:
    return {"envoy_grpc": {"cluster_name": "doorward"}, "initial_metadata": [{"key": key, "value": value}]}


def listed(response) -> list[str]:
    return [tool["name"] for tool in json.loads(response.text.rpartition("data:")[2])["result"]["tools"]]


@pytest.mark.parametrize(
    "reply",
    [
        Reply(LISTING),
        Reply(LISTING, drip=0.001),
        Reply(f": hello\r\n\r\nid: 1\r\ndata: {json.dumps(LISTING)}\r\n\r\n", headers=EVENTS, drip=0.001),
    ],
    ids=["json", "json in pieces", "events in pieces"],
)
def test_a_list_is_filtered(site, upstream, reply):
    upstream.reply = reply
    headers = {"accept-encoding": "gzip"}
    response = site.envoy.post("/mcp", token=site.token, body=rpc("tools/list"), headers=headers)
    assert listed(response) == ["query"]
    assert "accept-encoding" not in upstream.calls[0].headers


@pytest.mark.parametrize("mode", ["NONE", "BUFFERED"])
@pytest.mark.parametrize(("kind", "form"), [(JSON, "{}\n"), (EVENTS, "data: {}\n\n")], ids=["json", "events"])
def test_a_list_that_ends_with_trailers_is_filtered(lab, site, kind, form, mode):
    def take_trailers(_, clusters):
        # The scripted server always sends a length.
        clusters[0]["http_protocol_options"] = {"enable_trailers": True, "allow_chunked_length": True}

    text = form.format(json.dumps(LISTING)).encode()
    body = b"%x\r\n%b\r\n0\r\nserver-timing: total\r\n\r\n" % (len(text), text)
    server = lab.backend(Reply(body, headers=kind | {"transfer-encoding": "chunked"}))
    envoy = mcp_envoy(
        lab, site.doorward, server.address, edit=take_trailers, mode={"response_body_mode": mode}
    )
    assert listed(envoy.post("/mcp", token=site.token, body=rpc("tools/list"))) == ["query"]


def test_a_list_replayed_on_a_resumed_stream_is_filtered(site, upstream):
    upstream.reply = Reply(f"id: 2\ndata: {json.dumps(LISTING)}\n\n", headers=EVENTS)
    assert listed(site.envoy.get("/mcp", token=site.token, headers={"last-event-id": "1"})) == ["query"]


def test_a_list_that_is_compressed_regardless_is_withheld(site, upstream):
    upstream.reply = Reply(LISTING, headers={"content-encoding": "gzip"})
    assert site.envoy.post("/mcp", token=site.token, body=rpc("tools/list")).status == 502


@pytest.mark.parametrize(
    "settings",
    [
        {"mode": {"response_header_mode": "SEND"}},
        {"mode": {"response_body_mode": "BUFFERED"}},
        {
            "mode": {"response_header_mode": "SEND", "response_body_mode": "STREAMED"},
            "allow_mode_override": False,
        },
    ],
    ids=str,
)
def test_a_list_is_filtered_in_other_reply_modes(lab, site, settings):
    envoy = mcp_envoy(lab, site.doorward, lab.backend(Reply(LISTING)).address, **settings)
    assert listed(envoy.post("/mcp", token=site.token, body=rpc("tools/list"))) == ["query"]


def test_without_mode_overrides_calls_are_checked_and_the_log_warns_of_lists(lab, site):
    envoy = mcp_envoy(lab, site.doorward, allow_mode_override=False)
    assert refusal(envoy.post("/mcp", token=site.token, body=call("shell"))) == (403, "policy_denied")
    seen = echoed(envoy.post("/mcp", token=site.token, body=call("query")))
    assert seen.json() == call("query", stamped=True)
    assert echoed(envoy.post("/unread", token=site.token, body=b"bytes")).body == b"bytes"
    echoed(envoy.post("/mcp", token=site.token, body=rpc("tools/list")))
    assert "allow_mode_override" in site.doorward.wait_for_log("tool_list_unseen")["why"]


@pytest.mark.parametrize("override", [True, False], ids=["overrides", "no overrides"])
@pytest.mark.parametrize(
    "mode",
    [
        *({"request_body_mode": m} for m in ["NONE", "STREAMED", "BUFFERED_PARTIAL", "FULL_DUPLEX_STREAMED"]),
        {"request_header_mode": "SKIP"},
    ],
    ids=str,
)
def test_a_wrong_request_mode_refuses_calls_even_when_envoy_fails_open(lab, site, mode, override):
    settings = {"mode": mode, "allow_mode_override": override, "failure_mode_allow": True}
    envoy = mcp_envoy(lab, site.doorward, **settings)
    [setting] = mode

    def mentions() -> int:
        return sum(setting in line.get("why", "") for line in site.doorward.logs())

    before = mentions()
    assert envoy.post("/mcp", token=site.token, body=call("query")).status == 400
    # When it skips the headers, Envoy sends them on before it asks.
    assert [each.body for each in lab.upstream.calls] in ([], [b""] * (setting == "request_header_mode"))
    site.doorward.wait_until(lambda: mentions() > before, f"a log line that names {setting}")


def test_a_slow_webhook_is_refused_before_envoy_fails_open(lab, site):
    timeout = service("doorward.timeout", "300ms")
    envoy = mcp_envoy(lab, site.doorward, failure_mode_allow=True, grpc_service=timeout)
    response = envoy.post("/mcp", token=site.token, body=call("query", stall=True))
    assert refusal(response) == (503, "backend_unavailable")


@pytest.mark.parametrize("cache", ["DEFAULT", "CLEAR", "RETAIN"])
@pytest.mark.parametrize(
    ("rewrite", "path"),
    [
        ({}, "/mcp?a=1"),
        ({"prefix_rewrite": "/v1"}, "/v1?a=1"),
        ({"regex_rewrite": {"pattern": {"regex": "^/(.*)"}, "substitution": "/v2/\\1"}}, "/v2/mcp?a=1"),
    ],
    ids=["as sent", "prefix", "regex"],
)
def test_an_allowed_call_keeps_its_envoy_route_and_shows_no_prefix(lab, site, cache, rewrite, path):
    def two_routes(manager, _):
        copy = [{"header": {"key": "x-path", "value": "%REQ(:path)%"}}]
        tools = envoy_config.route("/mcp", request_headers_to_add=copy)
        tools["route"] |= rewrite
        rest = {"match": {"prefix": "/"}, "direct_response": {"status": 418}}
        manager["route_config"]["virtual_hosts"][0]["routes"] = [tools, rest]

    envoy = mcp_envoy(lab, site.doorward, edit=two_routes, route_cache_action=cache)
    seen = echoed(envoy.post("/mcp?a=1", token=site.token, body=call("query")))
    assert (seen.path, seen.json()) == (path, call("query", stamped=True))
    assert "unchecked" not in str(seen.headers)


def test_a_query_that_could_not_be_written_back_is_refused(lab, site, upstream):
    headers = ["content-type: application/json", f"authorization: Bearer {site.token}"]
    for query in [b"\xff", b"%ff"]:
        path = f":path: /orders?a={os.fsdecode(query)}"
        with_trailers(lab, site.envoy, "/orders", b'{"amount": 1}', path, *headers)
    assert [each.path for each in upstream.calls] == ["/orders?a=%ff"]


def test_the_reply_of_an_earlier_filter_is_left_alone(lab, site):
    def fault_first(manager, _):
        abort = {"http_status": 418, "percentage": {"numerator": 100}}
        config = envoy_config.typed("filters.http.fault.v3.HTTPFault", abort=abort)
        manager["http_filters"].insert(0, {"name": "fault", "typed_config": config})

    assert mcp_envoy(lab, site.doorward, edit=fault_first).get("/mcp").status == 418


def test_a_call_that_envoy_releases_on_its_own_timeout_misses_the_server(lab, site):
    envoy = mcp_envoy(lab, site.doorward, failure_mode_allow=True, message_timeout="5s")
    response = envoy.post("/mcp", token=site.token, body=call("query", stall=True))
    assert echoed(response).path == "/.unchecked/mcp"


@pytest.mark.parametrize(
    ("settings", "tool"),
    [({"mutation_rules": {"disallow_all": True}}, "query"), ({"disable_immediate_response": True}, "shell")],
    ids=str,
)
def test_a_verdict_that_envoy_will_not_apply_stops_the_call(lab, site, settings, tool):
    envoy = mcp_envoy(lab, site.doorward, **settings)
    assert envoy.post("/mcp", token=site.token, body=call(tool)).status == 500
    assert lab.upstream.calls == []


def with_trailers(lab, envoy, path: str, body: bytes, *headers: str) -> None:
    flags = ["--no-content-length", "--trailer", "x-end: 1", "-d", lab.write("body", body)]
    flags += [flag for header in headers for flag in ("-H", header)]
    subprocess.run([program("nghttp"), *flags, envoy.url + path], check=True, timeout=PATIENCE)


@pytest.mark.parametrize(
    ("settings", "reached"),
    [
        ({}, []),
        ({"mode": {"request_trailer_mode": "SKIP"}}, []),
        ({"mode": {"request_trailer_mode": "SKIP"}, "allow_mode_override": False}, ["/.unchecked/orders"]),
    ],
    ids=["as shipped", "skipped", "skipped without overrides"],
)
def test_trailers_in_place_of_a_body_do_not_skip_the_check(lab, site, settings, reached):
    upstream = lab.own(Upstream())
    with_trailers(lab, mcp_envoy(lab, site.doorward, upstream.address, **settings), "/orders", b"")
    assert [each.path for each in upstream.calls] == reached


def test_a_call_with_trailers_is_patched(lab, site, upstream):
    headers = ["content-type: application/json", f"authorization: Bearer {site.token}"]
    with_trailers(lab, site.envoy, "/mcp", json.dumps(call("query")).encode(), *headers)
    assert [(each.path, each.json()) for each in upstream.calls] == [("/mcp", call("query", stamped=True))]


@pytest.mark.parametrize(("spare", "status"), [(0, 200), (1, 413), (3 << 20, 413)])
def test_a_message_may_be_one_mebibyte_even_when_envoy_fails_open(lab, site, spare, status):
    envoy = mcp_envoy(lab, site.doorward, failure_mode_allow=True)
    text = json.dumps(rpc("ping"))
    if spare > 1:
        # Envoy refuses this one part way, and may cut the connection on a client that is still sending.
        with_trailers(lab, envoy, "/mcp", text.ljust(spare).encode(), f"authorization: Bearer {site.token}")
    else:
        body = text.ljust((1 << 20) + spare)
        assert envoy.post("/mcp", token=site.token, body=body, headers=JSON).status == status
    assert len(lab.upstream.calls) == (status == 200)


def test_the_check_joins_the_trace_that_envoy_starts(lab):
    collector, issuer, hook = lab.own(Collector()), lab.issuer(), lab.backend()

    def trace(manager, clusters):
        clusters.append(envoy_config.cluster("collector", collector.grpc, http2=True))
        tracer = {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "service_name": "envoy",
            "grpc_service": {"envoy_grpc": {"cluster_name": "collector"}},
        }
        manager["tracing"] = {"provider": {"name": "envoy.tracers.opentelemetry", "typed_config": tracer}}

    settings = policy(issuer, {"path": "/mcp", "mutate": ["hook"], "mcp": {}}, hook=hook)
    envoy = mcp_envoy(lab, lab.doorward(settings, env=collector.environment("grpc")), edit=trace)
    seen = echoed(envoy.post("/mcp", token=issuer.token(), body=rpc("ping")))
    trace_id = seen.headers["traceparent"].split("-")[1]
    check = collector.wait_for(name="doorward.check")
    assert check.trace == hook.calls[0].headers["traceparent"].split("-")[1] == trace_id
    assert collector.wait_for(service="envoy", id=check.parent).trace == trace_id
