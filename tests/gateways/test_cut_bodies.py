"""A rule judges a body only if it is known to be whole."""

import uuid

import pytest

from support import envoy_config
from support.check import HOST, check_request
from support.gateways import Replica
from support.http_client import receive, request, send
from support.serving import policy
from support.upstream import echoed

LIMIT = 1024
FORM = {"content-type": "application/x-www-form-urlencoded"}
CHUNKED = {"transfer-encoding": "chunked"}
WHOLE, PARTIAL = ({"x-envoy-auth-partial-body": word} for word in ("false", "true"))
START = b"amount=1&note=x"


@pytest.fixture(scope="module")
def replica(module_lab):
    route = {"path": "/pay", "body": {"max_bytes": LIMIT}, "require": "!has(request.body.force)"}
    return Replica(module_lab, policy(host={"routes": [route]}))


@pytest.mark.parametrize(
    ("size", "headers", "status"),
    [
        # agentgateway gives -1 for a body that it cut, and passes on every header of the client's.
        (-1, {}, 413),
        (-1, CHUNKED, 413),
        (-1, WHOLE, 413),
        (-1, {"content-length": str(len(START))}, 413),
        (len(START), {}, 200),
        (len(START), CHUNKED, 200),
        (len(START), PARTIAL, 413),
        (len(START) + 1, WHOLE, 413),
        # A gateway that leaves the size out.
        (0, {}, 413),
        (0, WHOLE, 413),
        (0, {"content-length": str(len(START))} | CHUNKED, 413),
        (0, {"content-length": str(len(START))}, 200),
        # Envoy, behind a filter that unpacks the body.
        (3, WHOLE, 200),
        (3, {}, 413),
    ],
    ids=str,
)
def test_over_grpc_the_size_or_the_length_must_show_it(replica, size, headers, status):
    check = check_request("/pay", method="POST", headers=FORM | headers, body=START)
    check.attributes.request.http.size = size
    assert replica.server.client.send(check).status == status


def test_a_body_that_is_cut_to_nothing_is_not_taken_for_none(replica):
    check = check_request("/pay", method="DELETE")
    check.attributes.request.http.size = -1
    assert "the gateway sent no body" in why(replica, replica.server.client.send(check))


def why(replica, refusal) -> str:
    return replica.server.wait_for_log("decision", request_id=refusal.json()["request_id"])["why"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 413),
        (WHOLE, 200),
        ({"x-forwarded-body-length": str(len(START))}, 200),
        ({"x-forwarded-body-length": "9000"} | WHOLE, 413),
        ({"x-forwarded-body-length": str(len(START))} | PARTIAL, 413),
    ],
    ids=str,
)
def test_over_http_the_checks_own_length_shows_nothing(replica, headers, status):
    response = request(replica.http, "POST", "/check/pay", host=HOST, headers=FORM | headers, body=START)
    assert response.status == status


def envoy(lab, replica, protocol: str, buffer: int):
    settings = {"with_request_body": {"max_request_bytes": buffer, "allow_partial_message": True}}
    if protocol == "grpc":
        return lab.envoy(replica.server, ext_authz=settings)
    server = {"uri": f"http://{replica.http}", "cluster": "doorward", "timeout": "30s"}
    settings |= {
        "http_service": {"server_uri": server, "path_prefix": "/check"},
        "allowed_headers": {"patterns": [{"safe_regex": {"regex": ".*"}}]},
    }
    return lab.envoy(ext_authz=settings, clusters=[envoy_config.cluster("doorward", replica.http)])


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


@pytest.mark.parametrize("protocol", ["grpc", "http"])
def test_a_chunked_body_passes_envoy_and_a_clients_word_counts_for_nothing(lab, replica, protocol):
    gateway = envoy(lab, replica, protocol, 100)

    def post(body: bytes, word: dict):
        return gateway.post("/pay", headers=FORM | CHUNKED | word, body=chunk(body) + chunk(b""))

    assert echoed(post(START, {})).body == echoed(post(START, PARTIAL)).body == START
    assert post(START + b"x" * 200 + b"&force=1", WHOLE).status == 413


@pytest.mark.parametrize("protocol", ["grpc", "http"])
@pytest.mark.parametrize("buffer", [1, LIMIT])
def test_a_client_that_fills_envoys_buffer_exactly_and_waits_is_refused(lab, replica, protocol, buffer):
    gateway, start = envoy(lab, replica, protocol, buffer), START.ljust(LIMIT, b"x")[:buffer]
    for framing, sent in [(CHUNKED, chunk(start)), ({"content-length": str(buffer + 8)}, start)]:
        request_id = str(uuid.uuid4())
        headers = FORM | framing | {"x-request-id": request_id}
        with send(gateway.address, "POST", "/pay", host=HOST, headers=headers, body=sent) as client:
            assert replica.server.wait_for_log("decision", request_id=request_id)["code"] == "body_too_large"
            assert receive(client).status == 413
    assert lab.upstream.calls == []
