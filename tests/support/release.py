"""Runs the scripts of a release, with a buildah whose storage is the test's own and which pulls nothing."""

import json
import os
import platform
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

from .programs import ROOT, program

DOCKERFILE = ROOT / "deploy/Dockerfile"
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
LINUX = f"{platform.machine()}-unknown-linux-gnu"


class Release:
    def __init__(self, lab):
        self.folder, self.dist = lab.folder, lab.folder / "dist"
        storage = (
            f'[storage]\ndriver = "vfs"\ngraphroot = "{self.folder}/images"\nrunroot = "{self.folder}/run"\n'
        )
        self.env = {
            "DIST": str(self.dist),
            "BUILDAH_ISOLATION": "chroot",
            "CONTAINERS_STORAGE_CONF": str(lab.write("storage.conf", storage)),
        }
        # Each layer is a whole copy, and may belong to another user.
        lab.callback(self._run, program("buildah"), "rmi", "--all", "--force")

    def step(self, name: str, *arguments, root: Path = ROOT) -> subprocess.CompletedProcess:
        return self._run(root / "scripts/release" / name, *arguments)

    def run(self, name: str, *arguments) -> str:
        return _output(self.step(name, *arguments))

    def buildah(self, *arguments) -> str:
        return _output(self._run(program("buildah"), *arguments))

    def stand_in_base(self, files: list[str], architectures: list[str]) -> None:
        """These files of this machine, under the name of the Dockerfile's base."""
        name = re.findall(r"^FROM (\S+)", DOCKERFILE.read_text(), re.MULTILINE)[-1]
        root = self.folder / "base"
        for file in files:
            (root / file[1:]).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, root / file[1:])
        self.buildah("manifest", "create", name)
        for architecture in architectures:
            container = self.buildah("from", "scratch")
            self.buildah("copy", container, root, "/")
            self.buildah("config", "--arch", architecture, container)
            self.buildah("commit", "--rm", "--format", "docker", "--manifest", name, container)

    def config_of(self, container: str) -> dict:
        return json.loads(self.buildah("inspect", container))["Docker"]["config"]

    def _run(self, *command) -> subprocess.CompletedProcess:
        return subprocess.run(
            command, env=os.environ | self.env, cwd=self.folder, capture_output=True, text=True
        )


def _output(done: subprocess.CompletedProcess) -> str:
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
