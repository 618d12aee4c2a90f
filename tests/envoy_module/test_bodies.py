"""The module reads a body only where the route does, and needs none of Envoy's buffer settings."""

import json
import socket
import subprocess
import threading
from types import SimpleNamespace

import pytest

from support import envoy_config
from support.backend import Reply
from support.check import HOST
from support.envoy_module import listener_of, manager_of
from support.http_client import receive, send
from support.mcp_gateway import patch, policy
from support.ports import free_address, split
from support.programs import program
from support.serving import metrics
from support.upstream import echoed
from support.wait import PATIENCE, wait_until

JSON = {"content-type": "application/json"}
CHUNKED = JSON | {"transfer-encoding": "chunked"}
WEBSOCKET = {"connection": "Upgrade", "upgrade": "websocket", "sec-websocket-version": "13"}
SMALL = "request.body.amount < 10"


def settings(lab, issuer):
    stamp = patch({"op": "add", "path": "/request/body/stamped", "value": True})
    return policy(
        issuer,
        {"path": "/orders", "body": {"max_bytes": "1KiB"}, "require": SMALL},
        {"path": "/large", "body": {"max_bytes": "4MiB"}, "require": SMALL},
        {"path": "/loop", "body": {}, "require": "request.body.items.all(item, item < 10)"},
        {"path": "/patched", "body": {"max_bytes": "4MiB"}, "mutate": "stamp"},
        {"path": "/asked", "check": "allow"},
        {"path": "/optional", "body": {}},
        stamp={"url": lab.backend(stamp).url, "timeout": "30s", "send": {"body": True}},
        allow=lab.backend(),
    )


def small_buffers(config):
    listener_of(config)["per_connection_buffer_limit_bytes"] = 32 << 10


@pytest.fixture(scope="module", params=["envoy", "oldest-envoy"])
def site(module_lab, request):
    issuer = module_lab.issuer()
    envoy = module_lab.module(settings(module_lab, issuer), envoy=request.param, edit=small_buffers)
    return SimpleNamespace(envoy=envoy, token=issuer.token(), issuer=issuer)


def chunked(body: bytes, size: int = 700) -> bytes:
    pieces = [body[start : start + size] for start in range(0, len(body), size)]
    return b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in [*pieces, b""])


def order(size: int, amount: int = 1) -> bytes:
    """Its amount comes last, so only the whole of it can be judged."""
    return json.dumps({"amount": amount}).encode().rjust(size)


def post(site, path: str, body: bytes, is_chunked: bool = False):
    parts = {"body": chunked(body), "headers": CHUNKED} if is_chunked else {"body": body, "headers": JSON}
    return site.envoy.request("POST", path, token=site.token, **parts)


def over_http2(lab, envoy, path: str, body: bytes, *headers: str, trailers=False) -> str:
    flags = ["-v", "--no-content-length", "-d", lab.write("body", body), *["--trailer=x-end: 1"] * trailers]
    flags += [f"--header={header}" for header in headers]
    command = [program("nghttp"), *flags, envoy.url + path]
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=PATIENCE).stdout


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize(("path", "size"), [("/orders", 20), ("/orders", 1024), ("/large", 3 << 20)])
def test_a_body_is_judged_whole_and_reaches_the_upstream_as_it_was(site, path, size, is_chunked):
    assert echoed(post(site, path, order(size), is_chunked)).body == order(size)
    assert post(site, path, order(size, amount=10), is_chunked).error == "policy_denied"


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_body_past_the_limit_is_refused_before_its_end(site, upstream, is_chunked):
    start = {"body": chunked(order(1025))[:-5], "headers": CHUNKED}
    options = start if is_chunked else {"headers": JSON | {"content-length": "1025"}}
    response = site.envoy.request("POST", "/orders", token=site.token, **options)
    assert (response.status, response.error, upstream.calls) == (413, "body_too_large", [])
    line = site.envoy.wait_for_log("decision", request_id=response.json()["request_id"])
    assert (
        line["why"] == "the body is over the route's 1024 bytes; raise `body.max_bytes` in Doorward's policy"
    )


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("size", [20, 2 << 20])
def test_a_patched_body_has_its_new_length(site, size, is_chunked):
    seen = echoed(post(site, "/patched", json.dumps({"note": "x" * size}).encode(), is_chunked))
    assert seen.json() == {"note": "x" * size, "stamped": True}
    assert seen.headers["content-length"] == str(len(seen.body))


def test_a_rule_with_a_loop_gives_its_verdict(site):
    assert [post(site, "/loop", b'{"items": [1, %d]}' % last).status for last in (9, 10)] == [200, 403]


@pytest.mark.parametrize(
    ("path", "body", "reached"),
    [
        ("/orders", order(20), [{"amount": 1}]),
        ("/orders", order(20, amount=10), []),
        ("/orders", b"", []),
        ("/patched", b"{}", [{"stamped": True}]),
        ("/asked", b"[1]", [[1]]),
    ],
)
def test_trailers_end_a_body_and_skip_no_check(lab, site, upstream, path, body, reached):
    headers = ["content-type: application/json", f"authorization: Bearer {site.token}"]
    over_http2(lab, site.envoy, path, body, *headers, trailers=True)
    assert [call.json() for call in upstream.calls] == reached


def test_an_upload_that_no_rule_reads_survives_the_wait_for_a_backend(site):
    body = bytes(range(256)) * 8192
    assert echoed(post(site, "/asked", body, is_chunked=True)).body == body


@pytest.mark.parametrize(("claims", "status"), [(None, 16), ({"aud": "other"}, 16), ({}, 7)])
def test_a_grpc_client_is_never_told_that_a_refusal_succeeded(lab, site, upstream, claims, status):
    envoy = lab.module(policy(site.issuer, {"path": "/a.B/C", "require": "false"}), envoy=site.envoy.build)
    headers = [] if claims is None else [f"authorization: Bearer {site.issuer.token(**claims)}"]
    shown = over_http2(lab, envoy, "/a.B/C", bytes(5), "content-type: application/grpc", *headers)
    assert [line.split()[-1] for line in shown.splitlines() if "grpc-status" in line] == [str(status)]
    assert lab.upstream.calls == []


@pytest.mark.parametrize(
    ("method", "path", "headers"),
    [
        ("POST", "/stream", CHUNKED),
        ("POST", "/asked", CHUNKED),
        ("GET", "/stream", WEBSOCKET),
        ("GET", "/optional", WEBSOCKET),
    ],
)
def test_a_stream_reaches_the_upstream_before_the_client_sends_a_byte_of_it(lab, site, method, path, headers):
    address = free_address()
    with socket.create_server(split(address)) as server:
        server.settimeout(PATIENCE)
        envoy = lab.module(settings(lab, site.issuer), address, envoy=site.envoy.build)
        with send(envoy.address, method, path, host=HOST, token=site.token, headers=headers):
            connection, _ = server.accept()
            with connection:
                connection.settimeout(PATIENCE)
                assert connection.recv(4096).startswith(f"{method} {path} ".encode())


def test_a_body_that_an_earlier_filter_has_buffered_is_read_once(lab, site):
    def buffer_first(config):
        buffer = envoy_config.typed("filters.http.buffer.v3.Buffer", max_request_bytes=1 << 20)
        manager_of(config)["http_filters"].insert(0, {"name": "buffer", "typed_config": buffer})

    envoy = lab.module(settings(lab, site.issuer), edit=buffer_first, envoy=site.envoy.build)
    own = SimpleNamespace(envoy=envoy, token=site.token)
    assert echoed(post(own, "/orders", order(1000), is_chunked=True)).body == order(1000)
    assert echoed(post(own, "/large", order(200_000), is_chunked=True)).body == order(200_000)
    assert echoed(post(own, "/patched", b"{}")).json() == {"stamped": True}
    assert post(own, "/large", order(200_000, amount=10)).status == 403


def test_bodies_on_their_way_count_toward_the_budget_until_their_clients_hang_up(lab):
    issuer = lab.issuer()
    envoy = lab.module(settings(lab, issuer) | {"limits": {"body_bytes": "64KiB"}})
    own = SimpleNamespace(envoy=envoy, token=issuer.token())
    start = {"headers": JSON | {"content-length": "50001"}, "body": order(50_000)}

    with send(envoy.address, "POST", "/large", host=HOST, **start):
        wait_until(lambda: metrics(envoy)["body_bytes_in_flight"] >= 50_000)
        assert metrics(envoy)["checks_in_flight"] == 1
        assert post(own, "/large", order(20_000)).error == "overloaded"
        assert post(own, "/large", order(900)).status == 200
    wait_until(lambda: metrics(envoy)["body_bytes_in_flight"] == metrics(envoy)["checks_in_flight"] == 0)
    assert post(own, "/large", order(20_000)).status == 200


def test_a_body_is_judged_by_the_policy_in_force_at_its_end(lab):
    issuer = lab.issuer()
    envoy = lab.module(policy(issuer, {"path": "/a", "body": {"max_bytes": "1KiB"}}))
    options = {"host": HOST, "token": issuer.token(), "headers": CHUNKED}
    with (
        send(envoy.address, "POST", "/a", **options) as whole,
        send(envoy.address, "POST", "/a", **options) as long,
    ):
        wait_until(lambda: metrics(envoy)["checks_in_flight"] == 2)
        envoy.write_policy(policy(issuer, {"path": "/a"}))
        envoy.wait_for_log("reloaded")
        whole.sendall(chunked(b"not JSON"))
        long.sendall(chunked(order(1025)))
        assert echoed(receive(whole)).body == b"not JSON"
        # Its start is gone, so it cannot be forwarded.
        assert receive(long).status == 503


def test_other_requests_are_answered_while_one_waits(lab):
    released, issuer = threading.Event(), lab.issuer()
    slow = lab.backend(lambda _: Reply({"allowed": released.wait(PATIENCE)}))
    envoy = lab.module(policy(issuer, {"path": "/slow", "check": "slow"}, slow=slow))
    with send(envoy.address, "GET", "/slow", host=HOST, token=issuer.token()) as waiting:
        slow.wait_for_calls()
        assert envoy.request(token=issuer.token()).status == 200
        released.set()
        assert receive(waiting).status == 200
