"""deploy/Dockerfile. Its stages that compile are not run: the programs under test take their place."""

import platform
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from support.check import CheckClient
from support.manifests import CHART, POLICY, kustomize
from support.ports import free_address
from support.programs import ROOT, doorward_binary, program
from support.release import DOCKERFILE, LINUX, VERSION, Release
from support.serving import policy

CARGO = tomllib.loads((ROOT / "Cargo.toml").read_text())


@pytest.fixture(scope="module")
def release(module_lab):
    """Both images, on a base with what distroless has of use: the C libraries and root certificates."""
    release = Release(module_lab)
    linked = subprocess.run(["ldd", doorward_binary()], capture_output=True, text=True, check=True).stdout
    libraries = re.findall(r"(/\S+) \(0x", linked)
    assert all(re.search(r"/(ld-linux|libc\.|libm\.|libgcc_s\.)", each) for each in libraries), libraries
    architecture = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
    release.stand_in_base([*libraries, "/etc/ssl/certs/ca-certificates.crt"], [architecture])
    release.run("pack", LINUX, doorward_binary().parent)
    release.run("images", "--pull-never")
    return release


def test_the_dockerfile_passes_lint():
    result = subprocess.run([program("hadolint"), DOCKERFILE], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_build_context_has_every_file_that_cargo_reads():
    kept = re.findall(r"^!(.*)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    targets = [target for kind in ("bin", "example", "bench", "test") for target in CARGO.get(kind, [])]
    needed = [ROOT / target["path"] for target in targets if "path" in target]
    needed += [ROOT / member for member in CARGO.get("workspace", {}).get("members", [])]
    for source in (ROOT / "src").rglob("*.rs"):
        if source.name.endswith("tests.rs"):
            continue
        product = source.read_text().partition("#[cfg(test)]\nmod tests {")[0]
        needed += [source.parent / name for name in re.findall(r'include_(?:str|bytes)!\("(.*?)"', product)]
    folders = {path.resolve().relative_to(ROOT).parts[0] for path in needed if path.resolve() != ROOT}
    assert "src" in folders and folders <= set(kept)


def test_the_image_serves_a_check_as_its_own_user(lab, release):
    container = release.buildah("from", "--pull-never", f"localhost/doorward:{VERSION}")
    config, issuer, grpc = release.config_of(container), lab.issuer(), free_address()
    shipped = yaml.safe_load(POLICY)
    shipped["authenticators"]["corp"] = issuer.authenticator()
    file = lab.write("doorward.yaml", shipped)
    release.buildah("copy", "--chown", "65532", "--chmod", "400", container, file, "/etc/doorward/policy/")
    loopback = {"0.0.0.0:9191": grpc, "0.0.0.0:9192": free_address()}
    assert loopback.keys() <= set(config["Cmd"])
    command = config["Entrypoint"] + [loopback.get(word, word) for word in config["Cmd"]]
    run = [program("buildah"), "run", container, "--"]
    server = lab.process(*run, *command, env=release.env, listens=grpc)

    def is_healthy():
        probe = lab.process(*run, *config["Healthcheck"]["Test"][1:], "--grpc", grpc, env=release.env)
        return probe.wait_for_exit() == 0

    server.wait_until(is_healthy, "health")
    client = lab.own(CheckClient(grpc))
    assert client.check().status == 401
    assert client.check(token=issuer.token()).headers["x-auth-user"] == "alice"
    assert (config["User"], user_in_container(server.popen.pid)) == ("65532:65532", 65532)


def user_in_container(pid: int) -> int:
    """Of the innermost process under `pid`, as it sees itself."""
    process = Path(f"/proc/{pid}")
    for child in (word for file in process.glob("task/*/children") for word in file.read_text().split()):
        return user_in_container(int(child))
    assert (process / "comm").read_text() == "doorward\n"
    user = int(re.search(r"^Uid:\s+(\d+)", (process / "status").read_text(), re.MULTILINE)[1])
    ranges = [map(int, line.split()) for line in (process / "uid_map").read_text().splitlines()]
    return next(inside + user - outside for inside, outside, count in ranges if 0 <= user - outside < count)


def test_envoy_loads_the_module_from_its_image(lab, release):
    container = release.buildah("from", "--pull-never", f"localhost/doorward-envoy:{VERSION}")
    volume, issuer = Path(release.buildah("mount", container)), lab.issuer()
    # Envoy's user is another than the image's.
    assert {file.name: file.stat().st_mode & 4 for file in volume.iterdir()} == {
        "LICENSE": 4,
        "libdoorward_envoy.so": 4,
    }
    envoy = lab.module(policy(issuer), env={"ENVOY_DYNAMIC_MODULES_SEARCH_PATH": str(volume)})
    assert [envoy.request(token=token).status for token in (None, issuer.token())] == [401, 200]


def test_the_manifests_name_this_version():
    version = CARGO["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version
    [container] = kustomize("base")["Deployment"]["spec"]["template"]["spec"]["containers"]
    assert container["image"] == f"doorward:{version}"
