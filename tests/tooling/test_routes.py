"""`doorward routes`."""

import json
import re

import pytest

from support.programs import ROOT

SECRET = "hunter2"
POLICY = {
    "version": 1,
    "authenticators": {"corp": {"jwt": {"issuer": "https://idp.example.com", "audience": "shop"}}},
    "approvals": {"authenticate": "corp"},
    "backends": {
        "quota": {"url": f"https://quota.internal/?key={SECRET}"},
        "trial": {"url": "https://trial.internal", "shadow": True},
    },
    "hosts": [
        {
            "name": "shop",
            "domains": ["shop.example.com", "*.shop.example.com"],
            "authenticate": "corp",
            "allow_preflight": True,
            "public": "/admin/logo.png",
            "unmatched": "deny",
            "scopes": "shop",
            "headers": {"x-auth-user": "claims.sub"},
            "routes": [
                {"path": "/admin/*", "require": {"rule": '"admins" in claims.groups', "status": 404}},
                {"path": "/admin/export", "methods": "POST", "inherit": True, "check": ["quota", "trial"]},
                {
                    "path": "/open",
                    "name": "\x1b[2J",
                    "authenticate": ["corp", "anonymous"],
                    "headers": {"X-Auth-User": "1"},
                },
                {
                    "path": "/mcp",
                    "mcp": {"tools": {"*": {}, "drop": {"scopes": "admin", "approve": {"mode": "retry"}}}},
                },
            ],
        },
        {"name": "wiki", "domains": "wiki.example.com", "authenticate": "anonymous"},
    ],
}


@pytest.fixture
def routes(lab):
    def run(*flags):
        done = lab.cli("routes", "--config", lab.write("doorward.yaml", POLICY), *flags)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_each_route_lists_all_that_applies_to_it(routes):
    shop, wiki = json.loads(routes("--json"))["hosts"]
    rows = {row["path"]: row for row in shop["routes"]}
    assert list(rows) == ["/admin/export", "/admin/logo.png", "/admin/*", "/mcp", "/open", None]
    assert [row["access"] for row in rows.values()] == ["checked", "public", *["checked"] * 3, "refused"]
    assert rows["/admin/export"] == {
        "path": "/admin/export",
        "name": "POST /admin/export",
        "methods": ["POST"],
        "access": "checked",
        "authenticate": [{"value": "corp", "from": "host"}],
        "scopes": [{"value": "shop", "from": "host"}],
        "require": [{"value": '"admins" in claims.groups', "from": "/admin/*"}],
        "check": [
            {"value": "quota", "from": "POST /admin/export"},
            {"value": "trial", "from": "POST /admin/export", "shadow": True},
        ],
        "headers": [{"value": "x-auth-user: claims.sub", "from": "host"}],
    }
    assert [term["value"] for term in rows["/open"]["authenticate"] + rows["/open"]["headers"]] == [
        "corp",
        "anonymous",
        "x-auth-user: 1",
    ]
    drop, rest = rows["/mcp"]["entries"]
    assert (drop["scopes"], drop["approve"][0]["value"]) == (
        [{"value": "admin", "from": "drop"}],
        "{mode: retry}",
    )
    assert rest == {"kind": "tools", "name": "*"}
    assert (shop["settings"], wiki["routes"][0]["authenticate"][0]["value"]) == (
        ["allow_preflight"],
        "anonymous",
    )


def test_the_text_has_no_secret_and_cannot_steer_a_terminal(routes):
    text = routes()
    assert (
        "corp or anonymous" in text and "trial  (shadow)" in text and "Any other request is refused" in text
    )
    assert SECRET not in text + routes("--json") and "\x1b" not in text


def test_one_host_can_be_picked(lab, routes):
    assert "shop" not in routes("--host", "wiki")
    unknown = lab.cli("routes", "--host", "wikki")
    assert unknown.returncode == 1 and "did you mean `wiki`" in unknown.stderr


def test_the_manuals_output_is_the_real_one(lab):
    [(command, shown)] = re.findall(
        r"\$ doorward (routes .*?)\n(.*?)```", (ROOT / "docs/review.md").read_text(), re.DOTALL
    )
    assert lab.cli(*command.split(), cwd=ROOT).stdout == shown
