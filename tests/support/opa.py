"""A real OPA, and a model of the input that its Envoy plugin makes of a check request.

The model follows `envoyauth/request.go` and `protomap.go` of open-policy-agent/opa-envoy-plugin.
"""

import json
from pathlib import Path
from urllib.parse import parse_qs, unquote

from envoy.service.auth.v3.external_auth_pb2 import CheckRequest

from .http_client import is_ok
from .ports import free_address
from .process import Process
from .programs import program


class Opa(Process):
    """Serves `rules`, which are Rego without a package line."""

    def __init__(self, folder: Path, rules: str):
        self.address = free_address()
        file = folder / "authz.rego"
        file.write_text(f"package authz\n{rules}")
        flags = ["--server", "--addr", self.address, "--skip-version-check"]
        super().__init__([program("opa"), "run", *flags, file], folder)

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: is_ok(self.address, "/health"), "health")

    def url(self, rule: str) -> str:
        return f"http://{self.address}/v1/data/authz/{rule}"


def plugin_input(request: CheckRequest) -> dict:
    http = request.attributes.request.http
    path, _, query = http.path.partition("?")
    principal = request.attributes.source.principal
    return _set_fields(request) | {
        "version": {"ext_authz": "v3", "encoding": "protojson"},
        "parsed_path": unquote(path).lstrip("/").split("/"),
        "parsed_query": parse_qs(query, keep_blank_values=True),
        "parsed_body": _parsed_body(http.headers.get("content-type", ""), http.body),
        "truncated_body": False,
        **({"source_principal": principal} if principal else {}),
    }


def _parsed_body(content_type: str, body: str):
    if body and "application/json" in content_type:
        return json.loads(body)
    if body and "application/x-www-form-urlencoded" in content_type:
        return parse_qs(body, keep_blank_values=True)
    return None


def _set_fields(message) -> dict:
    def plain(field, value):
        if field.message_type is None:
            return value
        return dict(value) if field.message_type.GetOptions().map_entry else _set_fields(value)

    return {field.json_name: plain(field, value) for field, value in message.ListFields()}
