"""The gRPC listener, asked directly: checks that no Envoy would send, health and reflection."""

import random

import grpc
import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from support.check import HOST, Answer, check_request
from support.wait import PATIENCE

SERVICE = "envoy.service.auth.v3.Authorization"
BILLING = "spiffe://example.com/ns/shop/sa/billing"


@pytest.fixture(scope="module")
def doorward(module_lab):
    hosts = [
        {"name": "shop", "domains": HOST, "authenticate": "mesh", "public": "/public/*"},
        {"name": "db", "domains": "db.example.com", "authenticate": "mesh", "public": "/*"}
        | {"require": f'request.source_principal == "{BILLING}"'},
    ]
    return module_lab.doorward({"authenticators": {"mesh": {"mtls": {}}}, "hosts": hosts})


def ask(doorward, *messages: bytes) -> Answer:
    call = doorward.client.channel.stream_unary(
        f"/{SERVICE}/Check", response_deserializer=CheckResponse.FromString
    )
    return Answer.read(call(iter(messages), timeout=PATIENCE))


def public(**parts) -> bytes:
    return check_request(**{"path": "/public/a"} | parts).SerializeToString()


@pytest.mark.parametrize(
    ("parts", "grpc_code", "status"),
    [
        ({"path": "/public/a"}, 0, 200),
        ({}, 16, 401),
        ({"host": "other.test"}, 7, 403),
        ({"path": "/%"}, 7, 400),
    ],
)
def test_the_grpc_status_follows_the_decision(doorward, parts, grpc_code, status):
    answer = doorward.check(**parts)

    assert (answer.grpc_code, answer.status) == (grpc_code, status)


MALFORMED = {
    "no message": [],
    "an empty message": [b""],
    "not protobuf": [b"\xff" * 20],
    "cut short": [public()[:-9]],
    "no method": [public(method="")],
    "a method with a space": [public(method="GET /")],
    "no path": [public(path="")],
    "an absolute URL": [public(path=f"https://{HOST}/public/a")],
    "a fragment": [public(path="/public/a#b")],
    "a user in the host": [public(host=f"a@{HOST}")],
    "a port that is not a number": [public(host=f"{HOST}:x")],
}


@pytest.mark.parametrize("messages", MALFORMED.values(), ids=MALFORMED)
def test_a_malformed_check_is_denied_and_its_rpc_succeeds(doorward, messages):
    answer = ask(doorward, *messages)

    assert (answer.status, answer.error, answer.metadata["code"]) == (400, "bad_request", "bad_request")


def test_no_damage_to_a_check_fails_the_rpc_or_lets_it_in(doorward):
    check = check_request("/private", body={"a": 1})
    check.attributes.request.http.id = "1"
    dice, whole = random.Random(1), check.SerializeToString(deterministic=True)
    for _ in range(200):
        damaged = bytearray(whole)
        for _ in range(3):
            damaged[dice.randrange(len(damaged))] = dice.randrange(256)
        answer = ask(doorward, bytes(damaged))
        if answer.allowed:
            # Damage can move other text into the principal, which the gateway vouches for.
            principal = CheckRequest.FromString(bytes(damaged)).attributes.source.principal
            assert principal and answer.metadata["subject"] == principal, damaged
        else:
            assert answer.status in (400, 401, 403), damaged


@pytest.mark.parametrize(("count", "status"), [(1000, 200), (1001, 400)])
def test_a_check_has_at_most_1000_headers(doorward, count, status):
    headers = {f"h{n}": "1" for n in range(count - 4)}

    assert doorward.check("/public/a", headers=headers, raw=True).status == status


@pytest.mark.parametrize(("size", "status"), [(32 << 20, 200), ((32 << 20) + 1, 413)])
def test_a_check_is_at_most_32_mib(doorward, size, status):
    check = check_request("/public/a", raw=True, body=bytes(size - 1000))
    check.attributes.request.http.raw_body += bytes(size - check.ByteSize())

    assert check.ByteSize() == size
    assert doorward.client.send(check).status == status


@pytest.mark.parametrize(
    ("server_name", "principal", "code"),
    [
        ("DB.example.com", BILLING, "ok"),
        ("db.example.com", "spiffe://example.com/ns/shop/sa/web", "policy_denied"),
        ("db.example.com", "", "missing_credentials"),
        ("other.test", BILLING, "unknown_host"),
        ("", BILLING, "unknown_host"),
    ],
)
def test_a_connection_is_judged_on_its_peer_and_server_name(doorward, server_name, principal, code):
    check = CheckRequest(attributes={"source": {"principal": principal}, "tls_session": {"sni": server_name}})
    answer = doorward.client.send(check)

    assert (answer.metadata["code"], answer.allowed) == (code, code == "ok")


@pytest.mark.parametrize("service", ["", SERVICE])
def test_health_reports_serving(doorward, service):
    health = health_pb2_grpc.HealthStub(doorward.client.channel)
    answer = health.Check(health_pb2.HealthCheckRequest(service=service), timeout=PATIENCE)

    assert answer.status == answer.SERVING


def test_reflection_describes_the_check(doorward):
    described = ProtoReflectionDescriptorDatabase(doorward.client.channel)

    assert {SERVICE, "grpc.health.v1.Health"} <= set(described.get_services())
    assert [method.name for method in described.FindFileContainingSymbol(SERVICE).service[0].method] == [
        "Check"
    ]


def test_the_older_api_is_not_served(doorward):
    with pytest.raises(grpc.RpcError) as failure:
        doorward.client.channel.unary_unary("/envoy.service.auth.v2.Authorization/Check")(
            b"", timeout=PATIENCE
        )

    assert failure.value.code() == grpc.StatusCode.UNIMPLEMENTED
