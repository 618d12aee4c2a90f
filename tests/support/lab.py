"""Starts what a test needs, waits until it is ready, and stops it all afterwards."""

import contextlib
from functools import cached_property
from pathlib import Path

from . import envoy_config
from .backend import Backend, Script
from .certificates import Authority
from .doorward import Doorward, run_cli, write_file
from .envoy import Envoy
from .envoy_module import ModuleEnvoy
from .issuer import Issuer
from .openid_provider import OpenIdProvider
from .process import Process
from .upstream import Upstream


class Lab(contextlib.ExitStack):
    def __init__(self, folder: Path):
        super().__init__()
        self.folder = folder

    def own(self, thing):
        """Closes `thing` when the lab ends."""
        self.callback(thing.close)
        return thing

    def write(self, name: str, content) -> Path:
        return write_file(self.folder / name, content)

    def cli(self, *args, **options):
        """Runs `doorward ARGS` to its end, in the lab's folder."""
        return run_cli(*args, **{"cwd": self.folder} | options)

    def doorward(self, policy, *, ready: bool = True, **options) -> Doorward:
        """With `ready=False`, waits only until it is alive."""
        doorward = self.own(Doorward(self.folder, policy, **options))
        doorward.wait_for_admin("/readyz" if ready else "/healthz")
        return doorward

    def envoy(
        self,
        *authorizers: Doorward | str,
        ext_authz: dict | None = None,
        http_filters: list[dict] | None = None,
        routes: list[dict] | None = None,
        clusters=(),
        upstream: str | None = None,
        connection_manager: dict | None = None,
        filter_chain: dict | None = None,
        bootstrap: dict | None = None,
        address: str | None = None,
        env: dict | None = None,
    ) -> Envoy:
        """Envoy in front of `upstream`, by default the echo one, asking the cluster `doorward`.

        `http_filters` replaces the ext_authz filter. The dicts override members of the part that
        they name, and one of `clusters` replaces a default cluster of the same name.
        """
        if http_filters is None:
            http_filters = [envoy_config.ext_authz(**ext_authz or {})]
        routes = routes or [envoy_config.route()]
        manager = envoy_config.connection_manager(http_filters, routes, **connection_manager or {})
        addresses = [each.grpc if isinstance(each, Doorward) else each for each in authorizers]
        defaults = [
            envoy_config.cluster("upstream", upstream or self.upstream.address),
            envoy_config.cluster("doorward", *addresses, http2=True),
        ]
        by_name = {cluster["name"]: cluster for cluster in [*defaults, *clusters]}
        chain = {"filters": [manager]} | (filter_chain or {})
        envoy = self.own(Envoy(self.folder, chain, list(by_name.values()), address, bootstrap, env))
        envoy.wait_until_ready()
        return envoy

    def module(self, policy, upstream: str | None = None, *, ready: bool = True, **options) -> ModuleEnvoy:
        """Envoy with the module inside, in front of `upstream`, by default the echo one."""
        envoy = self.own(ModuleEnvoy(self.folder, policy, upstream or self.upstream.address, **options))
        if ready:
            envoy.wait_until_ready()
        return envoy

    @cached_property
    def upstream(self) -> Upstream:
        return self.own(Upstream())

    def backend(self, reply: Script | None = None, **options) -> Backend:
        return self.own(Backend(reply, **options))

    def issuer(self, algorithm: str = "RS256", **options) -> Issuer:
        return self.own(Issuer(algorithm, **options))

    def openid_provider(self, **settings) -> OpenIdProvider:
        provider = self.own(OpenIdProvider(self.folder, **settings))
        provider.wait_for_port(provider.address)
        return provider

    def authority(self) -> Authority:
        return Authority(self.folder)

    def process(self, *command, listens: str | None = None, **options) -> Process:
        """Any other program. With `listens`, waits until that address takes connections."""
        process = self.own(Process(command, self.folder, **options))
        if listens:
            process.wait_for_port(listens)
        return process
