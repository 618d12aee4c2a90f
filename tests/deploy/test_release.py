"""scripts/release, on small files in place of the programs.

The registry is real. `helm` and `gh` only note their calls.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import tarfile

import pytest
import yaml

from support.http_client import request
from support.manifests import CHART, run_helm
from support.ports import free_address
from support.programs import ROOT, install, program
from support.release import LINUX, VERSION, Release

TAG = f"v{VERSION}"
TARGETS = [
    f"{cpu}-{system}" for cpu in ("x86_64", "aarch64") for system in ("unknown-linux-gnu", "apple-darwin")
]
WORKFLOW = ROOT / ".github/workflows/release.yml"
CHART_FILE = "deploy/helm/doorward/Chart.yaml"


@pytest.fixture
def release(lab):
    return Release(lab)


def pack(lab, release, target: str) -> None:
    for name in "doorward", "libdoorward_envoy.so":
        lab.write(f"{target}/{name}", f"{name} for {target}")
    release.run("pack", target, target)


def test_only_the_tag_of_this_version_passes(release):
    assert release.run("version", TAG) == VERSION
    for tag in [VERSION, f"{TAG}-rc.1", "v999.0.0", ""]:
        refused = release.step("version", tag)
        assert (refused.returncode, refused.stdout) == (1, "") and f"needs '{TAG}'" in refused.stderr


@pytest.mark.parametrize(
    ("file", "key"),
    [("envoy-module/Cargo.toml", "version"), (CHART_FILE, "version"), (CHART_FILE, "appVersion")],
)
def test_a_version_that_was_left_behind_stops_the_release(lab, release, file, key):
    for each in "Cargo.toml", "envoy-module/Cargo.toml", CHART_FILE:
        lab.write(f"tree/{each}", (ROOT / each).read_text())
    tree = lab.folder / "tree"
    shutil.copytree(ROOT / "scripts/release", tree / "scripts/release")
    (tree / file).write_text(re.sub(rf"(?m)^({key}\W+){VERSION}", r"\g<1>0.0.1", (tree / file).read_text()))
    refused = release.step("chart", root=tree)
    assert refused.returncode == 1 and f"{key} is '0.0.1'" in refused.stderr


def test_an_archive_holds_one_folder_with_the_program_and_its_licence(lab, release):
    pack(lab, release, "aarch64-apple-darwin")
    [file], name = release.dist.iterdir(), f"doorward-{VERSION}-aarch64-apple-darwin"
    with tarfile.open(file) as archive:
        modes = {each.name: each.mode for each in archive if each.isfile()}
    assert (file.name, modes) == (f"{name}.tar.gz", {f"{name}/doorward": 0o755, f"{name}/LICENSE": 0o644})


def test_linux_needs_the_module_too(lab, release):
    lab.write("built/doorward", "")
    refused = release.step("pack", LINUX, "built")
    assert refused.returncode == 1 and "has no libdoorward_envoy.so" in refused.stderr


def test_helm_renders_the_packed_chart_as_it_does_its_folder(release):
    packed = run_helm("template", "doorward", release.run("chart"))
    assert packed == run_helm("template", "doorward", CHART)
    assert "kind: Deployment" in packed


def test_the_checksums_show_a_changed_file(lab, release):
    def verify():
        return subprocess.run(["sha256sum", "--check", "SHA256SUMS"], cwd=release.dist, capture_output=True)

    assert release.step("checksums").returncode == 1
    pack(lab, release, LINUX)
    for _ in range(2):
        release.run("checksums")
    assert (verify().returncode, verify().stdout.count(b": OK")) == (0, 2)
    next(release.dist.glob("*.tar.gz")).write_text("changed")
    assert verify().returncode == 1


def start_registry(lab, authority) -> str:
    install("system", "docker-registry")
    address, server = free_address(), authority.server()
    tls = {"certificate": str(server.cert_file), "key": str(server.key_file)}
    settings = {"version": "0.1", "storage": {"inmemory": {}}, "http": {"addr": address, "tls": tls}}
    lab.process(
        program("docker-registry"),
        "serve",
        lab.write("registry.yaml", yaml.safe_dump(settings)),
        listens=address,
    )
    return address


def test_nothing_is_published_until_all_is_there_and_then_everything_is(lab, release):
    authority, calls = lab.authority(), lab.folder / "calls"
    registry, tls = start_registry(lab, authority), authority.client_context()
    for name in "helm", "gh":
        lab.write(f"bin/{name}", f'#!/bin/sh\necho {name} "$@" >>{calls}\n').chmod(0o755)
    release.env["PATH"] = f"{lab.folder}/bin:{os.environ['PATH']}"

    def refusal(tag=TAG):
        refused = release.step("publish", tag, f"{registry}/team")
        assert refused.returncode == 1 and not calls.exists()
        assert request(registry, "GET", "/v2/_catalog", tls=tls).json()["repositories"] == []
        return refused.stderr

    release.stand_in_base(["/etc/ssl/certs/ca-certificates.crt"], ["amd64", "arm64"])
    chart = release.run("chart")
    pack(lab, release, TARGETS[0])
    release.run("images", "--pull-never")
    assert "has no doorward-" in refusal()
    for target in TARGETS:
        pack(lab, release, target)
    assert "lacks a processor" in refusal()
    release.run("images", "--pull-never")
    assert "The tag" in refusal("v999.0.0")
    assert "was not pushed" in refusal()

    release.env["SSL_CERT_FILE"] = str(authority.cert_file)
    release.run("publish", TAG, f"{registry}/team")
    files = sorted(release.dist.iterdir())
    helm, gh = (line.split() for line in calls.read_text().splitlines())
    assert helm == ["helm", "push", chart, f"oci://{registry}/team/charts"]
    assert gh[:4] == ["gh", "release", "create", TAG] and sorted(gh[-9:]) == list(map(str, files))
    assert len((release.dist / "SHA256SUMS").read_text().splitlines()) == 8
    for name, image in zip(
        ["doorward", "doorward-envoy"], (release.dist / "images.txt").read_text().split(), strict=True
    ):
        accept = {"accept": "application/vnd.docker.distribution.manifest.list.v2+json"}
        listed = request(
            registry, "GET", f"/v2/team/{name}/manifests/{VERSION}", headers=accept, tls=tls
        ).body
        assert image == f"{registry}/team/{name}:{VERSION}@sha256:{hashlib.sha256(listed).hexdigest()}"
        assert sorted(each["platform"]["architecture"] for each in json.loads(listed)["manifests"]) == [
            "amd64",
            "arm64",
        ]

    for architecture, target in [("amd64", TARGETS[0]), ("arm64", TARGETS[2])]:
        container = release.buildah("from", "--arch", architecture, f"{registry}/team/doorward:{VERSION}")
        with open(f"{release.buildah('mount', container)}/usr/local/bin/doorward") as file:
            assert file.read() == f"doorward for {target}"


def test_the_workflows_pass_lint_and_name_scripts_that_exist():
    command = [program("actionlint"), "-shellcheck", program("shellcheck"), *WORKFLOW.parent.iterdir()]
    linted = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert linted.returncode == 0, linted.stdout
    scripts = re.findall(r"scripts/release/\w+", WORKFLOW.read_text())
    assert scripts and all(os.access(ROOT / script, os.X_OK) for script in scripts)
