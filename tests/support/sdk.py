"""What the tests of the webhook libraries share."""

import hmac
import json
import os
import subprocess

from .programs import ROOT

SDK = ROOT / "sdk"
VECTORS = json.loads((SDK / "vectors.json").read_bytes())
KEYS = {name: bytes.fromhex(key) for name, key in VECTORS["keys"].items()}
ENVELOPES = {vector["name"]: vector for vector in VECTORS["envelopes"]}

# The libraries depend on nothing, so no install may need a registry.
OFFLINE = {
    "CGO_ENABLED": "0",
    "GOPROXY": "off",
    "GOTOOLCHAIN": "local",
    "GOWORK": "off",
    "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    "PIP_NO_INDEX": "1",
    "npm_config_audit": "false",
    "npm_config_offline": "true",
    "npm_config_update_notifier": "false",
}


def sign(key: bytes, timestamp: str, body: bytes) -> str:
    return "sha256=" + hmac.digest(key, f"{timestamp}.".encode() + body, "sha256").hex()


def run(*command, cwd) -> str:
    """The output of a command that must succeed."""
    done = subprocess.run(command, cwd=cwd, env=os.environ | OFFLINE, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
