"""Real gateways, run on the files in deploy/ with only their addresses changed."""

import copy
import json
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import yaml

from .check import HOST
from .doorward import Doorward
from .envoy_config import socket_address
from .http_client import Response, is_ok, request
from .lab import Lab
from .ports import free_address, split
from .process import Process
from .programs import ROOT, program

DEPLOY = ROOT / "deploy"
GATEWAYS = ["envoy", "envoy-http", "nginx", "caddy", "traefik"]
# These run the replica's policy themselves, each in this build of Envoy.
MODULES = {"envoy-module": "envoy", "envoy-module-oldest": "oldest-envoy"}


class Replica:
    """A Doorward with every gateway's listener, which can start again on the same addresses."""

    def __init__(self, lab: Lab, policy: dict, **options):
        self.grpc, self.admin, self.http, self.forward_auth = (free_address() for _ in range(4))
        http = {"address": self.http, "path_prefix": "/check"}
        self.policy = policy | {"listen": {"http": http, "forward_auth": self.forward_auth}}
        self._lab, self.options = lab, options
        self.start()

    def start(self) -> None:
        self.server: Doorward = self._lab.doorward(
            self.policy, grpc=self.grpc, admin=self.admin, **self.options
        )


@dataclass
class Gateway:
    name: str
    address: str
    process: Process
    admin: str | None = None

    def request(self, method: str = "GET", path: str = "/", *, host: str = HOST, **options) -> Response:
        return request(self.address, method, path, host=host, **options)

    def healthy_replicas(self) -> int:
        """As Envoy's health checks see them."""
        lines = request(self.admin, "GET", "/clusters").text
        return len(re.findall(r"^doorward::.*::health_flags::healthy$", lines, re.MULTILINE))


def start_gateway(lab: Lab, name: str, *replicas: Replica, edit=None, address: str | None = None) -> Gateway:
    """`edit` may change Envoy's configuration in place."""
    folder, address = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=lab.folder)), address or free_address()
    if name in MODULES:
        policy, options = replicas[0].policy, replicas[0].options
        envoy = lab.module(policy, envoy=MODULES[name], address=address, edit=edit, **options)
        return Gateway(name, address, envoy, envoy.envoy_admin)
    if name.startswith("envoy"):
        return _envoy(lab, name, folder, address, replicas, edit)
    moves = {
        "127.0.0.1:3000": lab.upstream.address,
        "127.0.0.1:9194": replicas[0].forward_auth,
        ":8080": f":{split(address)[1]}",
    }
    for file in (DEPLOY / name).iterdir():
        (folder / file.name).write_text(re.sub("|".join(moves), lambda old: moves[old[0]], file.read_text()))
    start = {"nginx": _nginx, "caddy": _caddy, "traefik": _traefik}[name]
    return Gateway(name, address, start(lab, folder, address, replicas))


def _envoy(lab: Lab, name: str, folder: Path, address: str, replicas, edit) -> Gateway:
    config = yaml.safe_load((DEPLOY / f"envoy/{name}.yaml").read_text())
    admin = free_address()
    config |= {"admin": {"address": socket_address(admin)}, "node": {"id": "test", "cluster": "test"}}
    config["static_resources"]["listeners"][0]["address"] = socket_address(address)
    clusters = config["static_resources"]["clusters"]
    doorward, service = (cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] for cluster in clusters)
    service[0]["endpoint"]["address"] = socket_address(lab.upstream.address)
    shipped = doorward.pop()["endpoint"]
    for replica in replicas:
        endpoint = copy.deepcopy(shipped)
        endpoint["address"] = socket_address(replica.grpc if name == "envoy" else replica.http)
        if "health_check_config" in endpoint:
            endpoint["health_check_config"]["port_value"] = split(replica.admin)[1]
        doorward.append({"endpoint": endpoint})
    if edit:
        edit(config)
    (folder / "envoy.json").write_text(json.dumps(config))
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
    envoy = lab.process(program("envoy"), "--config-path", folder / "envoy.json", *flags, listens=address)
    envoy.wait_until(lambda: is_ok(admin, "/ready"), "readiness")
    return Gateway(name, address, envoy, admin)


def _nginx(lab: Lab, folder: Path, address: str, replicas) -> Process:
    site = (folder / "site.conf").read_text()
    first = replicas[0].forward_auth
    line = re.search(f"server {first}.*", site)[0]
    lines = "\n".join(line.replace(first, replica.forward_auth) for replica in replicas)
    (folder / "site.conf").write_text(site.replace(line, lines))
    return run_nginx(lab, folder, address)


def run_nginx(lab: Lab, folder: Path, address: str) -> Process:
    """Serves the folder's `site.conf`."""
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}"
        f"http {{ access_log off; {scratch} include site.conf; }}"
    )
    return lab.process(program("nginx"), "-e", "stderr", "-c", folder / "nginx.conf", listens=address)


def _caddy(lab: Lab, folder: Path, address: str, _) -> Process:
    file = folder / "Caddyfile"
    file.write_text("{\n\tadmin off\n}\n" + file.read_text())
    homes = {"XDG_CONFIG_HOME": str(folder), "XDG_DATA_HOME": str(folder)}
    return lab.process(program("caddy"), "run", "--config", file, env=homes, listens=address)


def _traefik(lab: Lab, folder: Path, address: str, _) -> Process:
    file = folder / "doorward.yaml"
    # The other gateways' files take any host.
    file.write_text(file.read_text().replace(f"Host(`{HOST}`)", "PathPrefix(`/`)"))
    flags = ["--global.checknewversion=false", "--global.sendanonymoususage=false"]
    flags += [f"--entrypoints.web.address={address}", f"--providers.file.filename={file}"]
    traefik = lab.process(program("traefik"), *flags, listens=address)
    # It listens before it has read the file. Doorward refuses this path, so no service sees it.
    traefik.wait_until(lambda: request(address, "GET", "/%00", host=HOST).status != 404, "its routes")
    return traefik
