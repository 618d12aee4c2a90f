"""`limits.body_bytes` over every protocol, and ext_proc's place in `limits.checks`."""

import json
import queue

import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest
from envoy.service.ext_proc.v3.external_processor_pb2_grpc import ExternalProcessorStub

from support.backend import Reply
from support.check import HOST, check_request
from support.gateways import Replica
from support.http_client import receive, request, send
from support.mcp_gateway import mcp_envoy, rpc
from support.serving import HeldBackend, health, metrics, policy
from support.wait import PATIENCE

KIB, MIB = 1 << 10, 1 << 20
JSON = {"content-type": "application/json"}
WHOLE = JSON | {"x-envoy-auth-partial-body": "false"}


def padded(size: int) -> bytes:
    return json.dumps({"a": "x" * (size - len('{"a": ""}'))}).encode()


class Site:
    """One replica, and a way to post a body to it over each protocol."""

    def __init__(self, lab, **limits):
        self.lab, self.backend = lab, lab.own(HeldBackend())
        body = {"max_bytes": "16MiB"}
        routes = [
            {"path": "/held", "body": body, "check": ["held"]},
            {"path": "/unread", "check": ["held"]},
            {"path": "/read", "body": body},
            {"path": "/mcp", "mcp": {"tools": {"*": {}}}},
        ]
        settings = policy(host={"routes": routes}, backends={"held": self.backend.settings}, limits=limits)
        self.replica = Replica(lab, settings)
        self.doorward = self.replica.server

    def gateway(self, protocol: str) -> tuple[str, str]:
        """An address and a prefix for paths. Envoy would let a failed check through."""
        if protocol == "http":
            return self.replica.http, "/check"
        if protocol == "ext_proc":
            return mcp_envoy(self.lab, self.doorward, failure_mode_allow=True).address, ""
        settings = {"with_request_body": {"max_request_bytes": MIB}, "failure_mode_allow": True}
        return self.lab.envoy(self.doorward, ext_authz=settings).address, ""

    def announce(self, size: int):
        """An HTTP check whose body does not come."""
        headers = WHOLE | {"content-length": str(size)}
        return self.lab.enter_context(
            send(self.replica.http, "POST", "/check/read", host=HOST, headers=headers)
        )

    def counted(self) -> float:
        return metrics(self.doorward)["body_bytes_in_flight"]

    def wait_for_count(self, size: int) -> None:
        self.doorward.wait_until(lambda: self.counted() == size, f"{size} bytes in flight")


@pytest.mark.parametrize("size", [40 * KIB, 400 * KIB])
@pytest.mark.parametrize("protocol", ["ext_authz", "ext_proc", "http"])
def test_waiting_checks_hold_their_bodies_and_the_one_too_many_is_refused(lab, protocol, size):
    site = Site(lab, body_bytes=size * 5 // 2)
    address, prefix = site.gateway(protocol)

    def post():
        options = {"host": HOST, "headers": WHOLE, "body": padded(size)}
        return lab.enter_context(send(address, "POST", f"{prefix}/held", **options))

    waiting = [post(), post()]
    site.backend.wait_for_calls(2)
    assert 2 * size <= site.counted() < 2 * size + 8 * KIB
    refusal = receive(post())
    assert (refusal.error, refusal.headers["retry-after"]) == ("overloaded", "1")
    assert "limits.body_bytes" in site.doorward.wait_for_log("decision")["why"]

    waiting.pop().close()
    site.doorward.wait_until(lambda: site.counted() < 2 * size, "the share of a client that hung up")
    waiting.append(post())
    site.backend.wait_for_calls(3)
    site.backend.release()
    assert [receive(client).status for client in waiting] == [200, 200]
    site.wait_for_count(0)


def test_by_default_64_mib_may_be_announced_and_small_checks_still_pass(lab):
    site = Site(lab)
    first, _ = site.announce(32 * MIB), site.announce(32 * MIB)

    def post(size: int):
        return site.doorward.check("/read", method="POST", headers=JSON, body=padded(size))

    site.doorward.wait_until(lambda: not post(KIB + 1).allowed, "the budget to be used up")
    assert post(KIB + 1).error == "overloaded"
    site.wait_for_count(64 * MIB)
    cookie = {"cookie": "c=" + "x" * 60_000}
    forwarded = {"x-forwarded-method": "GET", "x-forwarded-host": HOST, "x-forwarded-uri": "/"}
    others = [
        post(KIB),
        site.doorward.check(headers=cookie),
        request(site.replica.http, "GET", "/check/", host=HOST, headers=cookie),
        request(site.replica.forward_auth, headers=forwarded),
        mcp_envoy(lab, site.doorward).get("/", headers={"cookie": "c=" + "x" * 30_000}),
    ]
    assert [each.status for each in others] == [200] * len(others)
    assert health(site.doorward.client.channel) == "SERVING"
    first.close()
    site.wait_for_count(32 * MIB)


def test_a_chunked_body_is_counted_as_it_arrives(lab):
    site = Site(lab, body_bytes="100KiB")

    def start(size: int):
        options = {
            "headers": WHOLE | {"transfer-encoding": "chunked"},
            "body": b"%x\r\n%b\r\n" % (size, padded(size)),
        }
        return lab.enter_context(send(site.replica.http, "POST", "/check/read", host=HOST, **options))

    first = start(60 * KIB)
    site.wait_for_count(60 * KIB)
    second = start(60 * KIB)
    site.doorward.wait_for_log("decision", code="overloaded")
    for client in (first, second):
        client.sendall(b"0\r\n\r\n")
    assert (receive(first).status, receive(second).error) == (200, "overloaded")


@pytest.mark.parametrize("size", [40 * KIB, 400 * KIB])
@pytest.mark.parametrize("protocol", ["ext_authz", "ext_proc", "http"])
def test_a_body_that_the_route_does_not_read_is_let_go_before_the_wait(lab, protocol, size):
    site = Site(lab)
    address, prefix = site.gateway(protocol)
    with send(address, "POST", f"{prefix}/unread", host=HOST, headers=WHOLE, body=padded(size)) as client:
        site.backend.wait_for_calls(1)
        assert site.counted() == 0
        site.backend.release()
        assert receive(client).status == 200


def test_a_tool_list_that_is_held_back_is_counted(lab):
    site, outbox = Site(lab, body_bytes="100KiB"), queue.SimpleQueue()
    lab.callback(outbox.put, None)
    inbox = ExternalProcessorStub(site.doorward.client.channel).Process(
        iter(outbox.get, None), timeout=PATIENCE
    )

    def exchange(**message):
        outbox.put(ProcessingRequest(**message))
        return next(inbox)

    def lines(headers: dict) -> dict:
        return {
            "headers": {
                "headers": [{"key": key, "raw_value": text.encode()} for key, text in headers.items()]
            }
        }

    target = {":method": "POST", ":scheme": "http", ":authority": HOST, ":path": "/mcp"}
    exchange(request_headers=lines(target | JSON), protocol_config={"request_body_mode": "BUFFERED"})
    exchange(request_body={"body": json.dumps(rpc("tools/list")).encode(), "end_of_stream": True})
    exchange(response_headers=lines({":status": "200"} | JSON))
    for size in (40 * KIB, 80 * KIB):
        assert exchange(response_body={"body": b" " * (40 * KIB)}).HasField("response_body")
        assert site.counted() == size
    assert exchange(response_body={"body": b" " * (40 * KIB)}).immediate_response.status.code == 503
    site.wait_for_count(0)


@pytest.mark.parametrize("limits", [{"body_bytes": "2MiB"}, {"message_bytes": "4KiB"}], ids=str)
def test_a_tool_list_past_a_limit_does_not_get_through_envoy(lab, limits):
    site = Site(lab, **limits)
    listing = {"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "a", "title": "x" * (3 * MIB)}]}}
    envoy = mcp_envoy(lab, site.doorward, lab.backend(Reply(listing)).address, failure_mode_allow=True)
    with send(envoy.address, "POST", "/mcp", host=HOST, body=rpc("tools/list")) as client:
        assert b"title" not in client.makefile("rb").read(4 * KIB)
    assert "`limits." in site.doorward.wait_for_log("reply_withheld")["why"]


def test_a_raised_message_limit_raises_the_default_budget(lab):
    site = Site(lab, message_bytes="80MiB")
    check = check_request("/", method="POST", body=b"x" * (70 * MIB), raw=True)
    assert site.doorward.client.send(check).allowed


def test_a_body_that_could_never_fit_is_too_large(lab):
    site = Site(lab, body_bytes="64KiB")
    assert site.doorward.check("/read", method="POST", headers=JSON, body=padded(65 * KIB)).status == 413


@pytest.mark.parametrize(
    ("limits", "mistake"),
    [
        ({"body_bytes": "8MiB", "message_bytes": "8MiB"}, ""),
        ({"body_bytes": "8MiB", "message_bytes": "9MiB"}, "no room for one message"),
        ({"body_bytes": "64GiB"}, ""),
        ({"body_bytes": "65GiB"}, "out of range"),
    ],
    ids=str,
)
def test_the_budget_must_hold_one_message_and_is_itself_bounded(lab, limits, mistake):
    lab.write("doorward.yaml", {"version": 1} | policy(limits=limits))
    done = lab.cli("validate")
    assert (done.returncode, mistake in done.stderr) == (bool(mistake), True)


def test_an_ext_proc_stream_that_stalls_in_its_body_is_a_check_in_flight(lab):
    site = Site(lab, checks=2)
    envoy = mcp_envoy(lab, site.doorward, failure_mode_allow=True)
    headers = JSON | {"content-length": "2"}
    stalled = [send(envoy.address, "POST", "/read", host=HOST, headers=headers, body=b"{") for _ in range(2)]
    with stalled[0], stalled[1]:
        site.doorward.wait_until(lambda: metrics(site.doorward)["checks_in_flight"] == 2, "two checks")
        assert envoy.get("/").error == site.doorward.check().error == "overloaded"
        # It needs no second place to finish.
        stalled[0].sendall(b"}")
        assert receive(stalled[0]).status == 200
    site.doorward.wait_until(lambda: metrics(site.doorward)["checks_in_flight"] == 0, "no checks")


def test_a_form_counts_as_the_json_that_it_is_read_into(lab):
    site = Site(lab, body_bytes=MIB)
    headers = WHOLE | {"content-type": "application/x-www-form-urlencoded"}
    form = {"host": HOST, "headers": headers, "body": b"a=" + b"\x01" * (100 * KIB)}

    lab.enter_context(send(site.replica.http, "POST", "/check/held", **form))

    site.wait_for_count(len(json.dumps({"a": "\x01" * (100 * KIB)}, separators=(",", ":"))))
    assert request(site.replica.http, "POST", "/check/read", **form).error == "overloaded"
