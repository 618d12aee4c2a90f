"""A real Envoy with the module inside, on deploy/envoy/module.yaml."""

import json
import os
import signal
from pathlib import Path

import yaml

from .check import HOST
from .doorward import PolicyServer
from .envoy_config import socket_address, typed
from .http_client import Response, is_ok, request
from .ports import free_address
from .process import status_of
from .programs import ROOT, module_library, program

ALONE = ["--concurrency", "1", "--disable-hot-restart"]


def module_filter(settings: dict | str, **module) -> dict:
    """The HTTP filter. A dict goes as a Struct, and text as a StringValue."""
    kind = "Struct" if isinstance(settings, dict) else "StringValue"
    config = typed(
        "filters.http.dynamic_modules.v3.DynamicModuleFilter",
        dynamic_module_config={"name": "doorward_envoy", "do_not_close": True} | module,
        filter_name="doorward",
        filter_config={"@type": f"type.googleapis.com/google.protobuf.{kind}", "value": settings},
    )
    return {"name": "doorward", "typed_config": config}


def module_env() -> dict[str, str]:
    return {"ENVOY_DYNAMIC_MODULES_SEARCH_PATH": str(module_library().parent)}


def memcheck() -> list[str]:
    """Under tests/envoy_module/memcheck, the start of Envoy's command. Envoy has a malloc of its own."""
    if not (folder := os.environ.get("MODULE_MEMCHECK")):
        return []
    flags = ["--soname-synonyms=somalloc=NONE", "--leak-check=full", "--show-leak-kinds=definite"]
    return [program("valgrind"), *flags, "--num-callers=40", f"--log-file={folder}/%p.valgrind"]


def listener_of(config: dict) -> dict:
    return config["static_resources"]["listeners"][0]


def manager_of(config: dict) -> dict:
    return listener_of(config)["filter_chains"][0]["filters"][-1]["typed_config"]


def module_of(config: dict) -> dict:
    [found] = (each for each in manager_of(config)["http_filters"] if each["name"] == "doorward")
    return found


class ModuleEnvoy(PolicyServer):
    """`settings` are added to the filter's, and `edit` may change Envoy's configuration in place."""

    def __init__(
        self,
        folder: Path,
        policy,
        upstream: str,
        *,
        files=None,
        settings=None,
        edit=None,
        address=None,
        envoy="envoy",
        flags=ALONE,
        env=None,
    ):
        self.prepare(folder, policy, files)
        self.address, self.admin, self.envoy_admin = address or free_address(), free_address(), free_address()
        self.url, self.build = f"http://{self.address}", envoy
        config = yaml.safe_load((ROOT / "deploy/envoy/module.yaml").read_text())
        config |= {
            "admin": {"address": socket_address(self.envoy_admin)},
            "node": {"id": "a", "cluster": "a"},
        }
        listener_of(config)["address"] = socket_address(self.address)
        [endpoint] = config["static_resources"]["clusters"][0]["load_assignment"]["endpoints"][0][
            "lb_endpoints"
        ]
        endpoint["endpoint"]["address"] = socket_address(upstream)
        shipped = module_of(config)["typed_config"]["filter_config"]["value"]
        shipped |= {"config": [str(self.config)], "admin": self.admin} | (settings or {})
        if edit:
            edit(config)
        bootstrap = self.write("envoy.json", json.dumps(config, default=str))
        self.command = [*memcheck(), program(envoy), "--config-path", bootstrap, "--log-level", "warn"]
        super().__init__([*self.command, *flags], folder, env=module_env() | (env or {}))

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: is_ok(self.envoy_admin, "/ready"), "readiness")
        self.wait_for_admin("/readyz")

    def request(
        self, method: str = "GET", path: str | bytes = "/", *, host: str = HOST, **options
    ) -> Response:
        """As a client. `get` asks the module's admin port."""
        return request(self.address, method, path, host=host, **options)

    def close(self) -> None:
        # valgrind looks for leaks at a clean exit.
        if memcheck() and self.popen.poll() is None:
            self.signal(signal.SIGTERM)
            self.wait_for_exit()
        super().close()

    def status_of(self, name: str) -> str:
        return status_of(self.popen.pid, name)
