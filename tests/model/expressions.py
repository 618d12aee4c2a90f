"""CEL, and the same in Python. Where the CEL fails, the Python raises KeyError or TypeError."""

import json
import re

from .vocabulary import SENSITIVE, Facts

FAILED = object()
DATA = {"staff": ["admin", "guest"], "teams": {"red": {"features": ["export"]}, "blue": {"features": []}}}

BASIC_RULES = {
    "true": lambda facts: True,
    "false": lambda facts: False,
    '"staff" in claims.groups': lambda facts: "staff" in facts.claims["groups"],
    '!("admins" in claims.groups)': lambda facts: "admins" not in facts.claims["groups"],
    'identity.authenticator == "corp"': lambda facts: facts.authenticator == "corp",
    'request.method != "DELETE"': lambda facts: facts.method != "DELETE",
    'request.headers["x-tenant"] == "acme"': lambda facts: facts.headers["x-tenant"] == "acme",
    'request.headers.all(name, name != "x-auth-user")': lambda facts: "x-auth-user" not in facts.headers,
}
LIBRARY_RULES = {
    "claims.name in data.staff": lambda facts: facts.claims["name"] in DATA["staff"],
    '"export" in data.teams[claims.team].features': lambda facts: (
        "export" in DATA["teams"][facts.claims["team"]]["features"]
    ),
    'cidr("10.0.0.0/8").containsIP(request.source_ip)': lambda facts: facts.network == "office",
    'sets.intersects(claims.groups, ["admins", "ops"])': lambda facts: "admins" in facts.claims["groups"],
    'cel.bind(h, request.headers, h["x-tenant"] != "other")': lambda facts: (
        facts.headers["x-tenant"] != "other"
    ),
    'request.headers.all(name, value, name != "x-auth-user" && value != "other")': lambda facts: (
        "x-auth-user" not in facts.headers and "other" not in facts.headers.values()
    ),
    'claims.groups.exists(index, group, index == 1 && group == "admins")': lambda facts: (
        facts.claims["groups"][1:2] == ["admins"]
    ),
}
# Most are inequalities, which would pass if a value that was not sent were taken as empty.
CONNECTION_RULES = {
    'request.sni != "old.example.com"': lambda facts: facts.connection["sni"] != "old.example.com",
    'request.?sni.orValue("") == ""': lambda facts: "sni" not in facts.connection,
    "request.destination_port != 80": lambda facts: facts.connection["destination_port"] != 80,
    "ip(request.destination_ip).isLoopback()": lambda facts: (
        facts.connection["destination_ip"] == "127.0.0.1"
    ),
    'request.destination_principal != "a"': lambda facts: facts.connection["destination_principal"] != "a",
    'request.certificate.subject == "CN=billing"': lambda facts: facts.connection["subject"] == "CN=billing",
    'request.metadata.geo.country != "FR"': lambda facts: (
        facts.connection["metadata"]["geo"]["country"] != "FR"
    ),
}
LOOKUP_RULES = {
    'lookups.account.plan != "free"': lambda facts: facts.lookups["account"]["plan"] != "free",
    "lookups.account == null": lambda facts: facts.lookups["account"] is None,
    "lookups.quota.left > 0": lambda facts: facts.lookups["quota"]["left"] > 0,
    # Only a failed lookup can refuse here.
    "true || lookups.quota.left > 0": lambda facts: True,
    "lookups.tenant.active": lambda facts: facts.lookups["tenant"]["active"],
}
BODY_RULES = {
    "request.body.amount <= 100": lambda facts: facts.body["amount"] <= 100,
    "cel.bind(body, request.body, body.amount <= 100)": lambda facts: facts.body["amount"] <= 100,
    "lookups.price.cheap": lambda facts: facts.lookups["price"]["cheap"],
}
MCP_RULES = {
    "mcp.arguments.amount <= 100": lambda facts: facts.arguments["amount"] <= 100,
    f"!(mcp.name in {SENSITIVE})": lambda facts: facts.mcp_name not in SENSITIVE,
    'mcp.method != "resources/subscribe"': lambda facts: facts.mcp_method != "resources/subscribe",
    'mcp.method == "tasks/get"': lambda facts: facts.mcp_method == "tasks/get",
    "lookups.catalog.open": lambda facts: facts.lookups["catalog"]["open"],
    'mcp.name == "" || lookups.quota.left > 0': lambda facts: (
        not facts.mcp_name or facts.lookups["quota"]["left"] > 0
    ),
}
# Each is usable where the path has that parameter.
PARAMETER_RULES = {
    "{id}": {'request.params.id in ["7", "7:cancel"]': lambda facts: facts.params["id"] in ["7", "7:cancel"]},
    "{job}": {'request.params.job == "7"': lambda facts: facts.params["job"] == "7"},
}
VALUES = {
    "claims.name": lambda facts: facts.claims["name"],
    "claims.team": lambda facts: facts.claims["team"],
    "claims.groups": lambda facts: facts.claims["groups"],
    '"fixed"': lambda facts: "fixed",
}
LOOKUP_VALUES = {
    "lookups.account.plan": lambda facts: facts.lookups["account"]["plan"],
    "lookups.quota.left": lambda facts: facts.lookups["quota"]["left"],
}
# Each value is unique to one case, so that no case spends another's allowance.
LIMIT_KEYS = {
    'request.headers["x-case"]': lambda facts: "case",
    'claims.team + request.headers["x-case"]': lambda facts: facts.claims["team"],
}
# Those that only answers, lookups and `map_claims` use.
OTHERS = {
    '"/new"': lambda facts: "/new",
    "denial.code": lambda facts: facts.denial["code"],
    "denial.status": lambda facts: facts.denial["status"],
    'claims.?name.orValue("nobody")': lambda facts: facts.claims.get("name", "nobody"),
    'request.headers["x-tenant"]': lambda facts: facts.headers["x-tenant"],
    "request.body.amount": lambda facts: facts.body["amount"],
    "mcp.name": lambda facts: facts.mcp_name,
    "claims.roles": lambda facts: facts.claims["roles"],
    "claims.permissions": lambda facts: facts.claims["permissions"],
    "claims.org.lowerAscii()": lambda facts: facts.claims["org"].lower(),
}
RULES = BASIC_RULES | LIBRARY_RULES | CONNECTION_RULES | LOOKUP_RULES | BODY_RULES | MCP_RULES
RULES |= PARAMETER_RULES["{id}"] | PARAMETER_RULES["{job}"]
EXPRESSIONS = RULES | VALUES | LOOKUP_VALUES | LIMIT_KEYS | OTHERS


def evaluate(expression: str, facts: Facts):
    meaning = EXPRESSIONS[expression]
    try:
        return meaning(facts)
    except (KeyError, TypeError):
        return FAILED


def evaluate_each(expressions: dict, facts: Facts) -> dict:
    """The values by name, less those that fail."""
    values = {name: evaluate(expression, facts) for name, expression in expressions.items()}
    return {name: value for name, value in values.items() if value is not FAILED}


def rule_of(requirement: str | dict) -> str:
    return requirement if isinstance(requirement, str) else requirement["rule"]


def lookups_in(part) -> set[str]:
    """The lookups that the expressions in any part of a policy read."""
    return set(re.findall(r"lookups\.(\w+)", json.dumps(part))) if part else set()
