"""Every folder of policies/."""

import re
import time

import pytest
import yaml

from support.issuer import Key
from support.programs import ROOT

FOLDERS = sorted(path.name for path in (ROOT / "policies").iterdir() if path.is_dir())
PROVIDERS = ["api-scopes", "auth0", "cognito", "entra", "keycloak", "kubernetes"]


@pytest.mark.parametrize("name", FOLDERS)
def test_a_shipped_policy_passes_its_cases(lab, name):
    folder = ROOT / "policies" / name
    result = lab.cli(
        "test", "--skip-missing-secrets", "--config", folder / "policy.yaml", folder / "cases.yaml"
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"^(\d+) of \1 cases passed$", result.stdout, re.MULTILINE)


@pytest.mark.parametrize("name", PROVIDERS)
def test_its_cases_hold_when_their_claims_come_in_signed_tokens(lab, name):
    """Given claims skip the issuer and the audience, so this is what tries those settings."""
    policy, cases = (
        yaml.safe_load((ROOT / "policies" / name / file).read_text())
        for file in ("policy.yaml", "cases.yaml")
    )
    key = Key()
    for authenticator in policy["authenticators"].values():
        authenticator["jwt"]["jwks_file"] = lab.write("jwks.json", {"keys": [key.jwk]})
    for case in cases["cases"]:
        if claims := case.pop("claims", None):
            token = key.sign(claims | {"exp": int(time.time()) + 3600})
            case["headers"] = case.get("headers", {}) | {"authorization": f"Bearer {token}"}
    lab.write("doorward.yaml", policy)
    result = lab.cli("test", lab.write("cases.yaml", cases))
    assert result.returncode == 0, result.stdout + result.stderr
