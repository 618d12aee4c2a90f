"""Every protocol against every failure, under both values of `on_error`, and lookups against them too."""

import re

import grpc
import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse

from support.backend import Call, Reply
from support.backend_policy import metric, policy, traced
from support.grpc_backend import GrpcBackend, policy_pb2
from support.ports import free_address

HTTP = ["webhook", "status", "opa", "authzen"]
JSON = ["webhook", "opa", "authzen"]
GRPC = ["grpc", "ext_authz"]
VERDICT = {"webhook": "allowed", "status": "unread", "opa": "result", "authzen": "decision"}
MIB = 1 << 20

# The class in the audit event, and the protocols in which the failure can happen.
FAILURES = {
    "refused_connection": ("connect", HTTP + GRPC),
    "timeout": ("timeout", HTTP + GRPC),
    "slow_drip": ("timeout", HTTP + GRPC),
    "http_500": ("server_error", HTTP + GRPC),
    "http_404": ("bad_status", HTTP + GRPC),
    "redirect": ("redirect", HTTP + GRPC),
    "garbled": ("bad_reply", HTTP + GRPC),
    "oversized_body": ("too_large", HTTP + GRPC),
    "oversized_headers": ("too_large", HTTP),
    "hang_up": ("network", HTTP),
    "unknown_authority": ("tls", HTTP + GRPC),
    "expired_certificate": ("tls", HTTP + GRPC),
    "certificate_of_another": ("tls", HTTP + GRPC),
    "grpc_unavailable": ("server_error", GRPC),
    "missing_verdict": ("no_verdict", [*JSON, *GRPC]),
    "mistyped_verdict": ("no_verdict", [*JSON, *GRPC]),
    "broken_unicode": ("no_verdict", [*JSON, "grpc"]),
    "wrong_uid": ("no_verdict", ["webhook", "grpc"]),
    "denial_as_http_201": ("no_verdict", JSON),
    "denial_as_http_403": ("no_verdict", JSON),
    "denial_as_http_500": ("server_error", JSON),
    "denial_that_is_not_json": ("no_verdict", JSON),
    "grpc_permission_denied": ("no_verdict", GRPC),
    "grpc_invalid_argument": ("unsendable", GRPC),
    "http_400": ("unsendable", HTTP + GRPC),
    "http_413": ("unsendable", HTTP + GRPC),
    "http_414": ("unsendable", HTTP + GRPC),
    "http_422": ("unsendable", ["status", "opa", "authzen", *GRPC]),
    "http_431": ("unsendable", HTTP + GRPC),
}
# These may hide a denial, or be the client's doing.
ALWAYS_REFUSED = {"no_verdict", "redirect", "unsendable"}
# A gRPC server cannot send these, but a proxy in front of one can.
FROM_A_PROXY = {"slow_drip", "redirect", *(name for name in FAILURES if name.startswith("http_"))}

CASES = [
    (protocol, failure, on_error)
    for failure, (_, protocols) in FAILURES.items()
    for protocol in protocols
    for on_error in ("deny", "allow")
]


# A lookup has no verdict to hide, so a reply that it cannot use is only a bad one. A 404 is an answer.
LOOKUP_FAILURES = {name: kind for name, (kind, protocols) in FAILURES.items() if "opa" in protocols} | {
    "denial_as_http_201": "bad_status",
    "denial_as_http_403": "bad_status",
    "denial_that_is_not_json": "bad_reply",
    "broken_unicode": "bad_reply",
}
LOOKUP_ANSWERS = {"http_404": "not_found", "missing_verdict": "found", "mistyped_verdict": "found"}


def case_in(message: bytes) -> tuple[str, str]:
    found = re.search(rb"/(\w+)-(\w+)-(?:deny|allow)", message)
    return found[1].decode(), found[2].decode()


def fail_over_http(call: Call) -> Reply:
    """Wherever it can, the reply also says yes: that must count for nothing."""
    protocol, failure = case_in(call.body or call.headers["x-forwarded-uri"].encode())
    verdict = VERDICT.get(protocol, "unread")
    yes = {verdict: True}
    if failure.startswith("http_"):
        return Reply(yes, int(failure.removeprefix("http_")))
    if failure.startswith("denial_as_http_"):
        return Reply({verdict: False}, int(failure.removeprefix("denial_as_http_")))
    return {
        "timeout": Reply(yes, delay=600),
        "slow_drip": Reply(yes | {"padding": "x" * 10_000}, drip=0.05),
        "redirect": Reply(yes, 307, {"location": "/elsewhere"}),
        "garbled": Reply(headers={"not a name": "x"}) if protocol == "status" else Reply("<html>"),
        "oversized_body": Reply(yes | {"padding": "x" * MIB}),
        "oversized_headers": Reply(yes, headers={"x-padding": "x" * 16384}),
        "hang_up": Reply(hang_up=True),
        "missing_verdict": Reply({}),
        "mistyped_verdict": Reply({verdict: "true"}),
        "broken_unicode": Reply({verdict: False, "message": "\ud83d"}),
        "wrong_uid": Reply(yes | {"uid": "another"}),
        "denial_that_is_not_json": Reply({verdict: False, "details": {"amount": float("nan")}}),
    }[failure]


def fail_over_grpc(server: GrpcBackend, request, context):
    protocol, failure = case_in(request.SerializeToString())
    if failure == "timeout":
        server.stopped.wait()
    if failure.startswith("grpc_"):
        context.abort(grpc.StatusCode[failure.removeprefix("grpc_").upper()], "scripted")
    if protocol == "grpc":
        huge, mistyped = policy_pb2.DecideResponse(allowed=True, message="x" * MIB), b"\x12\x04true"
    else:
        huge, mistyped = CheckResponse(status={"message": "x" * MIB}), b"\x0a\x04\x0a\x02OK"
    return {
        "garbled": b"\xff\xff\xff",
        "oversized_body": huge,
        "mistyped_verdict": mistyped,
        "broken_unicode": b"\x10\x00\x22\x01\xff",
        "wrong_uid": policy_pb2.DecideResponse(allowed=True, uid="another"),
    }.get(failure, b"")


@pytest.fixture(scope="module")
def web(module_lab):
    return module_lab.backend(fail_over_http)


@pytest.fixture(scope="module")
def doorward(module_lab, web):
    lab, authority = module_lab, module_lab.authority()
    rpc = lab.own(GrpcBackend(lambda *call: fail_over_grpc(rpc, *call)))
    proxy = lab.envoy(http_filters=[], upstream=web.address)
    certificates = {
        "unknown_authority": lab.authority().server(),
        "expired_certificate": authority.server(days=-1),
        "certificate_of_another": authority.server("other.example.com"),
    }
    urls = {("refused_connection", is_grpc): f"http://{free_address()}" for is_grpc in (False, True)}
    urls |= {(failure, True): proxy.url for failure in FROM_A_PROXY}
    for failure, certificate in certificates.items():
        urls[failure, False] = lab.backend(tls=authority.server_context(certificate)).url
        urls[failure, True] = lab.own(GrpcBackend(b"", tls=certificate)).url

    def backend(protocol, failure, on_error):
        url = urls.get((failure, protocol in GRPC), rpc.url if protocol in GRPC else web.url)
        settings = {"url": url, "protocol": protocol, "on_error": on_error}
        if failure in certificates:
            settings["tls"] = {"ca_file": authority.cert_file}
        if FAILURES[failure][0] == "timeout":
            settings["timeout"] = "200ms"
        return settings | {"accept": {"upstream_headers": "x-tier"}}

    def lookup(failure):
        shared = {"timeout": "30s"} | backend("opa", failure, "deny")
        body = {"case": f'"/opa-{failure}-deny"'}
        return {key: shared[key] for key in ("url", "tls", "timeout") if key in shared} | {"body": body}

    # The first rule would pass on anything that a failure might be taken for.
    routes = [
        {"path": f"/lookup-{name}", "require": [f"lookups.{name} == null || true", f"lookups.{name}.result"]}
        for name in LOOKUP_FAILURES
    ]
    backends = policy({"-".join(case): backend(*case) for case in CASES}, routes)
    return lab.doorward(backends | {"lookups": {name: lookup(name) for name in LOOKUP_FAILURES}})


@pytest.mark.parametrize("failure", LOOKUP_FAILURES)
def test_a_lookups_failure_is_never_a_value(doorward, web, failure):
    answer, audit = traced(doorward, f"/lookup-{failure}")

    assert (audit["type"], audit["backend"]) == ("lookup", f"lookups.{failure}")
    assert not any(call.path == "/elsewhere" for call in web.calls)
    if failure in LOOKUP_ANSWERS:
        assert (audit["outcome"], answer.error) == (LOOKUP_ANSWERS[failure], "policy_denied")
    else:
        assert (audit["outcome"], audit["error_class"]) == ("error", LOOKUP_FAILURES[failure])
        assert (answer.status, answer.error) == (503, "backend_unavailable")


@pytest.mark.parametrize(("protocol", "failure", "on_error"), CASES)
def test_a_failure_refuses_unless_on_error_covers_it(doorward, web, protocol, failure, on_error):
    name, error_class = f"{protocol}-{failure}-{on_error}", FAILURES[failure][0]
    answer, audit = traced(doorward, f"/{name}", headers={"x-tier": "gold"})

    assert (audit["outcome"], audit["error_class"]) == ("error", error_class)
    assert not any(call.path == "/elsewhere" for call in web.calls)
    if on_error == "allow" and error_class not in ALWAYS_REFUSED:
        assert answer.allowed and "x-tier" in answer.removed
        assert doorward.wait_for_log("failed_open", backend=name)["security"] is True
        assert metric(doorward, "failed_open_total", backend=name) == 1
    else:
        assert (answer.status, answer.grpc_code, answer.error) == (503, 7, "backend_unavailable")
