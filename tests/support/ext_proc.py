"""Envoy's side of ext_proc for one request, set up as in deploy/envoy/mcp.yaml."""

import queue
from collections.abc import Callable
from dataclasses import dataclass, field

import grpc
from envoy.extensions.filters.http.ext_proc.v3.processing_mode_pb2 import ProcessingMode
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest
from envoy.service.ext_proc.v3.external_processor_pb2_grpc import ExternalProcessorStub
from google.protobuf.json_format import MessageToDict

from .check import HOST
from .http_client import Headers, Response, prepare, to_bytes
from .wait import PATIENCE


@dataclass
class Processed:
    """The request's edited headers, the dynamic metadata, and the server's response if it sent one."""

    headers: dict[str, str]
    metadata: dict = field(default_factory=dict)
    response: Response | None = None

    @property
    def refusal(self) -> bytes | None:
        return self.response.body if self.response else None


def process(
    channel: grpc.Channel,
    path: str = "/",
    *,
    method: str = "GET",
    host: str = HOST,
    headers=(),
    token: str | None = None,
    body=b"",
    source_ip: str = "192.0.2.1",
    timeout: float = PATIENCE,
    edit: Callable[[ProcessingRequest], None] | None = None,
) -> Processed:
    """`edit` may change the first message in place."""
    headers, body = prepare(headers, token, body)
    pseudo = {":authority": host, ":method": method, ":path": path, ":scheme": "https"}
    result = Processed(pseudo | dict(headers))
    outbox = queue.SimpleQueue()
    first = _headers_message(result.headers, bool(body), source_ip)
    if edit:
        edit(first)
    outbox.put(first)
    metadata = [("doorward.timeout", f"{timeout:.0f}s")]
    replies = ExternalProcessorStub(channel).Process(iter(outbox.get, None), timeout, metadata)
    try:
        reply = next(replies)
        _carry_out(reply, result)
        is_declined = reply.HasField("mode_override") and not reply.mode_override.request_body_mode
        if body and result.refusal is None and not is_declined:
            outbox.put(ProcessingRequest(request_body={"body": body, "end_of_stream": True}))
            _carry_out(next(replies), result)
        return result
    finally:
        outbox.put(None)
        replies.cancel()


def _headers_message(headers: dict, has_body: bool, source_ip: str) -> ProcessingRequest:
    message = ProcessingRequest()
    message.protocol_config.request_body_mode = ProcessingMode.BUFFERED
    message.attributes["envoy.filters.http.ext_proc"]["source.address"] = f"{source_ip}:40000"
    message.request_headers.end_of_stream = not has_body
    for name, value in headers.items():
        message.request_headers.headers.headers.add(key=name, raw_value=to_bytes(value))
    return message


def _carry_out(reply, result: Processed) -> None:
    kind = reply.WhichOneof("response")
    result.metadata |= MessageToDict(reply.dynamic_metadata).get("doorward", {})
    if kind == "immediate_response":
        sent = reply.immediate_response
        headers = Headers(
            (each.header.key, each.header.raw_value.decode()) for each in sent.headers.set_headers
        )
        result.response = Response(sent.status.code, headers, sent.body)
        return
    mutation = getattr(reply, kind).response.header_mutation
    for name in mutation.remove_headers:
        result.headers.pop(name, None)
    for option in mutation.set_headers:
        result.headers[option.header.key] = option.header.raw_value.decode()
