"""A real Envoy with one listener."""

import json
from pathlib import Path

from .check import HOST
from .envoy_config import socket_address
from .http_client import Response, is_ok, request
from .ports import free_address
from .process import Process
from .programs import program


class Envoy(Process):
    def __init__(
        self, folder: Path, filter_chain: dict, clusters: list[dict], address=None, bootstrap=None, env=None
    ):
        self.address = address or free_address()
        self.url = f"{'https' if 'transport_socket' in filter_chain else 'http'}://{self.address}"
        self.admin = free_address()
        listener = {"address": socket_address(self.address), "filter_chains": [filter_chain]}
        config = {
            "node": {"id": "test", "cluster": "test"},
            "admin": {"address": socket_address(self.admin)},
            "static_resources": {"listeners": [listener], "clusters": clusters},
        }
        path = folder / f"envoy-{self.admin.rpartition(':')[2]}.json"
        path.write_text(json.dumps(config | (bootstrap or {}), indent=2, default=str))
        flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
        super().__init__([program("envoy"), "--config-path", path, *flags], folder, env=env)

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: is_ok(self.admin, "/ready"), "readiness")

    def request(self, method: str, path: str | bytes = "/", *, host: str = HOST, **options) -> Response:
        return request(self.address, method, path, host=host, **options)

    def get(self, path: str | bytes = "/", **options) -> Response:
        return self.request("GET", path, **options)

    def post(self, path: str | bytes = "/", **options) -> Response:
        return self.request("POST", path, **options)
