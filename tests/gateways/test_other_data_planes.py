"""Gateways that speak Envoy's gRPC protocols, and differ from today's Envoy."""

import pytest
from envoy.config.core.v3.base_pb2 import HeaderValueOption
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest
from envoy.service.ext_proc.v3.external_processor_pb2_grpc import ExternalProcessorStub

from support.backend import Reply
from support.check import HOST
from support.serving import policy
from support.wait import PATIENCE

COOKIES = ["login=; Max-Age=0", "session=1", "session~1=2"]


def as_agentgateway_reads(options, name: str) -> list[str]:
    """After `resolve_append_action` in its source: with no action, only `append` keeps an earlier value."""
    values = []
    for option in (each for each in options if each.header.key == name):
        if option.append_action == HeaderValueOption.ADD_IF_ABSENT:
            values = values or [option.header.value]
        elif option.append.value and not option.append_action:
            values.append(option.header.value)
        else:
            values = [option.header.value]
    return values


@pytest.mark.parametrize("status", [200, 403])
def test_agentgateway_and_envoy_both_pass_on_each_cookie_once(lab, status):
    backend = lab.backend(Reply(status=status, headers=[("set-cookie", cookie) for cookie in COOKIES]))
    settings = {"url": backend.url, "protocol": "status", "accept": {"client_headers": ["set-cookie"]}}
    doorward = lab.doorward(policy(host={"check": ["cookies"]}, backends={"cookies": settings}))

    assert lab.envoy(doorward).get().headers.all("set-cookie") == COOKIES
    message = doorward.check().message
    options = [*message.ok_response.response_headers_to_add, *message.denied_response.headers]
    assert as_agentgateway_reads(options, "set-cookie") == COOKIES


def test_an_envoy_that_does_not_tell_its_body_mode_is_told_to_upgrade(lab):
    doorward = lab.doorward(policy(host={"routes": [{"path": "/pay", "body": {}}]}))
    # Before 1.34 there is no `protocol_config`.
    message = ProcessingRequest()
    for name, value in {":authority": HOST, ":method": "POST", ":path": "/pay", ":scheme": "http"}.items():
        message.request_headers.headers.headers.add(key=name, raw_value=value.encode())
    [reply] = ExternalProcessorStub(doorward.client.channel).Process(iter([message]), PATIENCE)

    assert reply.immediate_response.status.code == 400
    assert "Envoy 1.34 or later" in doorward.wait_for_log("decision")["why"]
