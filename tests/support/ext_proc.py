"""Envoy's side of ext_proc for one request, set up as in deploy/envoy/mcp.yaml."""

import queue
from dataclasses import dataclass

import grpc
from envoy.extensions.filters.http.ext_proc.v3.processing_mode_pb2 import ProcessingMode
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest
from envoy.service.ext_proc.v3.external_processor_pb2_grpc import ExternalProcessorStub

from .check import HOST
from .http_client import prepare, to_bytes
from .wait import PATIENCE


@dataclass
class Processed:
    """The request's headers after the server's edits, and the body of its refusal if it sent one."""

    headers: dict[str, str]
    refusal: bytes | None = None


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
) -> Processed:
    headers, body = prepare(headers, token, body)
    pseudo = {":authority": host, ":method": method, ":path": path, ":scheme": "https"}
    result = Processed(pseudo | dict(headers))
    outbox = queue.SimpleQueue()
    outbox.put(_headers_message(result.headers, bool(body), source_ip))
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
    if kind == "immediate_response":
        result.refusal = reply.immediate_response.body
        return
    mutation = getattr(reply, kind).response.header_mutation
    for name in mutation.remove_headers:
        result.headers.pop(name, None)
    for option in mutation.set_headers:
        result.headers[option.header.key] = option.header.raw_value.decode()
