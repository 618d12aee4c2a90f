"""An ext_authz client on grpcio and Envoy's own protos, which shares no code with Doorward."""

import uuid
from dataclasses import dataclass, field

import grpc
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse
from envoy.service.auth.v3.external_auth_pb2_grpc import AuthorizationStub
from google.protobuf.json_format import MessageToDict

from .http_client import Headers, Response, prepare, to_bytes
from .wait import PATIENCE

HOST = "shop.example.com"


def check_request(
    path: str = "/",
    *,
    method: str = "GET",
    host: str = HOST,
    scheme: str = "https",
    headers=(),
    token: str | None = None,
    body=b"",
    source_ip: str = "192.0.2.1",
    principal: str = "",
    context: dict | None = None,
    raw: bool = False,
) -> CheckRequest:
    """What Envoy would send. `raw` stands for its `encode_raw_headers` and `pack_as_bytes`."""
    headers, body = prepare(headers, token, body)
    request = CheckRequest()
    attributes = request.attributes
    attributes.source.address.socket_address.address = source_ip
    attributes.source.address.socket_address.port_value = 40000
    attributes.source.principal = principal
    attributes.context_extensions.update(context or {})

    http = attributes.request.http
    http.id = str(uuid.uuid4().int >> 64)
    http.method, http.host, http.path, http.scheme = method, host, path, scheme
    http.protocol, http.size = "HTTP/1.1", len(body)
    pseudo = [(":authority", host), (":method", method), (":path", path), (":scheme", scheme)]
    headers = Headers(pseudo + headers)
    if raw:
        http.raw_body = body
        for name, value in headers:
            http.header_map.headers.add(key=name, raw_value=to_bytes(value))
    else:
        http.body = body.decode()
        http.headers.update({name: ",".join(headers.all(name)) for name, _ in headers})
    return request


@dataclass
class Answer(Response):
    """An allow has status 200 and the headers set for the upstream; a denial, the client's response."""

    allowed: bool
    grpc_code: int
    removed: list[str]
    response_headers: Headers
    metadata: dict
    message: CheckResponse = field(repr=False)

    @classmethod
    def read(cls, message: CheckResponse) -> "Answer":
        allowed = message.status.code == 0
        ok, denied = message.ok_response, message.denied_response
        # Envoy drops a denial's headers that have `append`.
        for_client = [option for option in denied.headers if not option.append.value]
        return cls(
            status=200 if allowed else denied.status.code,
            headers=_headers(ok.headers if allowed else for_client),
            body=denied.body.encode(),
            allowed=allowed,
            grpc_code=message.status.code,
            removed=list(ok.headers_to_remove),
            response_headers=_headers(ok.response_headers_to_add),
            metadata=MessageToDict(message.dynamic_metadata),
            message=message,
        )


class CheckClient:
    def __init__(self, address: str, credentials: grpc.ChannelCredentials | None = None):
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        if credentials:
            self.channel = grpc.secure_channel(address, credentials, options)
        else:
            self.channel = grpc.insecure_channel(address, options)
        self.stub = AuthorizationStub(self.channel)

    def check(self, path: str = "/", *, timeout: float = PATIENCE, **parts) -> Answer:
        """Takes the arguments of `check_request`. `timeout` is the call's gRPC deadline."""
        return self.send(check_request(path, **parts), timeout)

    def send(self, request: CheckRequest, timeout: float = PATIENCE) -> Answer:
        return Answer.read(self.stub.Check(request, timeout=timeout))

    def close(self) -> None:
        self.channel.close()


def _headers(options) -> Headers:
    return Headers((o.header.key, o.header.value or o.header.raw_value.decode("latin-1")) for o in options)
