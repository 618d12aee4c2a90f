"""A backend can be told the server name and that there is a query, and can be allowed a larger reply."""

import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse

from support.backend import Reply
from support.backend_policy import policy, traced
from support.check import check_request
from support.grpc_backend import GrpcBackend, policy_pb2
from support.identities import mistakes

SEND = {"send": {"sni": True, "has_query": True}}
GRPC_REPLIES = {"grpc": policy_pb2.DecideResponse(allowed=True), "ext_authz": CheckResponse(status={})}


def ask(doorward, path: str, sni: str) -> int:
    check = check_request(path)
    check.attributes.tls_session.sni = sni
    return doorward.client.send(check).status


def from_object(members: dict) -> tuple:
    return members.get("sni"), members.get("has_query", False)


def from_opa(call) -> tuple:
    told = call.json()["input"]
    return told["attributes"].get("tlsSession", {}).get("sni"), told.get("has_query", False)


TOLD = {
    "webhook": lambda call: from_object(call.json()["request"]),
    "authzen": lambda call: from_object(call.json()["resource"]["properties"]),
    "opa": from_opa,
    "status": lambda call: (call.headers.get("x-doorward-sni"), call.headers["x-forwarded-uri"][-1] == "?"),
    "grpc": lambda call: (call.request.sni or None, call.request.has_query),
    "ext_authz": lambda call: (
        call.attributes.tls_session.sni or None,
        call.attributes.request.http.path[-1] == "?",
    ),
}


@pytest.mark.parametrize("protocol", TOLD)
def test_both_are_sent_only_when_asked_for_and_part_the_cache(lab, protocol):
    if protocol in GRPC_REPLIES:
        service = lab.own(GrpcBackend(GRPC_REPLIES[protocol]))
    else:
        service = lab.backend(Reply({"allowed": True, "result": True, "decision": True}))
    plain = {"url": service.url, "protocol": protocol, "cache": {"allow_ttl": "1h"}}
    doorward = lab.doorward(policy({"told": plain | SEND, "plain": plain}))
    asked = [("?a=hush", "A.test"), ("?b=hush", "a.test"), ("", "a.test"), ("", "b.test"), ("", "")]
    for name in ("told", "plain"):
        assert {ask(doorward, f"/{name}/x{query}", sni) for query, sni in asked} == {200}
    told = [("a.test", True), ("a.test", False), ("b.test", False), (None, False)]
    assert list(map(TOLD[protocol], service.calls)) == [*told, (None, False)]
    assert "hush" not in str(service.calls)


def test_the_limits_on_a_reply_can_be_raised_and_lowered(lab):
    long, wide = {"allowed": True, "details": "x" * (2 << 20)}, {"x-tier": "x" * (40 << 10)}
    urls = {
        "body": lab.backend(Reply(long)).url,
        "headers": lab.backend(Reply({"allowed": True}, headers=wide)).url,
        "set": lab.backend(Reply({"allowed": True, "headers": wide})).url,
    }
    raised = {"max_reply_bytes": "3MiB", "max_reply_header_bytes": "41KiB"}
    backends = {name: {"url": url, "accept": {"upstream_headers": "x-tier"}} for name, url in urls.items()}
    backends |= {f"{name}-raised": settings | raised for name, settings in backends.items()}
    backends["lowered"] = {"url": urls["set"], "max_reply_bytes": "2KiB"}
    doorward = lab.doorward(policy(backends))
    for name, limit in [("body", "1 MiB"), ("headers", "16 KiB"), ("set", "16 KiB"), ("lowered", "2 KiB")]:
        answer, line = traced(doorward, f"/{name}/x")
        assert (answer.status, line["error_class"]) == (503, "too_large")
        assert line["reason"].endswith(f"over {limit}")
    assert [doorward.check(f"/{name}-raised/x").status for name in urls] == [200] * 3

    beyond = policy({"a": {"url": urls["body"], "max_reply_bytes": "17MiB"}})
    assert "`max_reply_bytes` is out of range" in mistakes(lab, {"version": 1} | beyond)


def test_a_raised_limit_on_headers_holds_over_http2(lab):
    def reply(_, context):
        context.send_initial_metadata([(f"x-{number}", "x" * 1000) for number in range(30)])
        return GRPC_REPLIES["grpc"]

    plain = {"url": lab.own(GrpcBackend(reply)).url, "protocol": "grpc"}
    doorward = lab.doorward(policy({"plain": plain, "raised": plain | {"max_reply_header_bytes": "32KiB"}}))
    assert [doorward.check(f"/{name}/x").status for name in ("plain", "raised")] == [503, 200]
