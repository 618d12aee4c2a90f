"""The policies of docs/migrating.md decide as the settings that they replace would."""

import re
import subprocess

import pytest
import yaml

from support.programs import ROOT, program

SECTIONS = dict(
    re.findall(r"^## From (\S+)(.*?)(?=^## |\Z)", (ROOT / "docs/migrating.md").read_text(), re.DOTALL | re.M)
)
WIKI, SHOP = "https://wiki.example.com", "https://shop.example.com"
STAFF = {"sub": "ada", "email": "Ada@Example.com", "email_verified": True, "groups": ["staff"]}
ADMIN = {"sub": "ada", "org": "acme", "groups": ["admins"]}


def case(request: str, claims: dict | None, expect: str, **more) -> dict:
    return {"request": request, "expect": expect} | ({"claims": claims} if claims else {}) | more


CASES = {
    "oauth2-proxy": [
        case(WIKI, STAFF, "allow", upstream_headers={"x-auth-request-groups": "staff"}),
        case(WIKI, STAFF | {"email_verified": False}, "policy_denied"),
        case(WIKI, STAFF | {"email": "ada@not-example.com"}, "policy_denied"),
        case(WIKI, STAFF | {"groups": []}, "policy_denied"),
        case(f"{WIKI}/static/a.css", None, "allow"),
    ],
    "Authorino": [
        case(f"{SHOP}/exports/a", ADMIN, "allow", lookups={"account": {"plan": "paid"}}),
        case(f"{SHOP}/exports/a", ADMIN, "policy_denied", lookups={"account": {"plan": "free"}}),
        case(f"{SHOP}/orders", ADMIN, "allow", upstream_headers={"x-auth-user": "ada"}),
    ],
    "OPA": [
        case(SHOP, ADMIN, "allow", backends={"opa": "allow"}),
        case(SHOP, ADMIN, "policy_denied", backends={"opa": "deny"}),
    ],
    "Istio's": [
        case(f"{SHOP}/health", None, "allow"),
        case(f"{SHOP}/orders/7", None, "missing_credentials"),
        case(f"{SHOP}/orders/7", STAFF, "allow"),
        case(f"DELETE {SHOP}/orders/7", STAFF, "policy_denied"),
        case(f"{SHOP}/admin/a", ADMIN, "allow", source_ip="10.1.2.3"),
        case(f"{SHOP}/admin/a", ADMIN, "policy_denied", source_ip="192.0.2.1"),
        case(f"{SHOP}/admin/a", STAFF, "policy_denied", source_ip="10.1.2.3"),
    ],
}


@pytest.mark.parametrize("tool", SECTIONS)
def test_the_policy_decides_as_the_old_settings_did(lab, tool):
    lab.write("doorward.yaml", yaml.safe_load(re.search(r"```yaml\n(.*?)```", SECTIONS[tool], re.DOTALL)[1]))
    cases = [each | {"name": str(number)} for number, each in enumerate(CASES[tool])]
    done = lab.cli("test", "--skip-missing-secrets", lab.write("cases.yaml", {"cases": cases}))
    assert done.returncode == 0, done.stdout + done.stderr


def test_oauth2_proxy_has_every_flag_that_the_page_names():
    usage = subprocess.run([program("oauth2-proxy"), "--help"], capture_output=True, text=True)
    named = set(re.findall(r"--\w[\w-]+", SECTIONS["oauth2-proxy"]))
    assert "--cookie-domain" in named
    assert named - set(re.findall(r"^ +(--[\w-]+)", usage.stdout + usage.stderr, re.MULTILINE)) == set()
