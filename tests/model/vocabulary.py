"""The callers, rules, backends and names that policies and requests are made of, with their meanings."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Facts:
    """What a rule or a backend can see."""

    method: str
    headers: dict
    claims: dict
    body: dict | None = None
    mcp_method: str = ""
    mcp_name: str = ""
    arguments: dict = field(default_factory=dict)


SCOPES = ["read", "write"]
CLAIMS = {
    "admin": {"name": "admin", "scope": "read write", "groups": ["staff", "admins"], "team": "red"},
    "reader": {"name": "reader", "scope": "read", "groups": ["staff"], "team": "red"},
    "guest": {"name": "guest"},
}
NO_TOKEN, BAD_TOKEN = "no token", "bad token"

# For each kind of MCP entry: the patterns that a policy may list, and the names that a client may ask for.
PATTERNS = {
    "tools": ["query", "drop", "drop_*", "*"],
    "prompts": ["greet", "gr*", "*"],
    "resources": ["file:///pay", "file:///docs/pay", "file:///docs/*", "*"],
    "methods": ["tasks/get", "tasks/*", "subscriptions/listen", "acme/*", "notifications/*"],
}
NAMES = {
    "tools": ["query", "drop", "drop_table", "shell", "Drop"],
    "prompts": ["greet", "grade", "query"],
    "resources": ["file:///pay", "file:///docs/pay", "file:///docs/guide", "file:///etc"],
    "methods": ["tasks/get", "tasks/cancel", "acme/run", "notifications/acme"],
}
SENSITIVE = ["drop", "greet", "file:///pay"]

# CEL, and the same in Python. Where the CEL fails, the Python raises KeyError or TypeError.
RULES = {
    "true": lambda facts: True,
    "false": lambda facts: False,
    '"staff" in claims.groups': lambda facts: "staff" in facts.claims["groups"],
    '!("admins" in claims.groups)': lambda facts: "admins" not in facts.claims["groups"],
    'identity.authenticator == "corp"': lambda facts: bool(facts.claims),
    'request.method != "DELETE"': lambda facts: facts.method != "DELETE",
    'request.headers["x-tenant"] == "acme"': lambda facts: facts.headers["x-tenant"] == "acme",
    'request.headers.all(name, name != "x-auth-user")': lambda facts: "x-auth-user" not in facts.headers,
}
BODY_RULES = {"request.body.amount <= 100": lambda facts: facts.body["amount"] <= 100}
MCP_RULES = {
    "mcp.arguments.amount <= 100": lambda facts: facts.arguments["amount"] <= 100,
    f"!(mcp.name in {SENSITIVE})": lambda facts: facts.mcp_name not in SENSITIVE,
    'mcp.method != "resources/subscribe"': lambda facts: facts.mcp_method != "resources/subscribe",
    'mcp.method == "tasks/get"': lambda facts: facts.mcp_method == "tasks/get",
}
HEADER_VALUES = {
    "claims.name": lambda facts: facts.claims["name"],
    "claims.team": lambda facts: facts.claims["team"],
    '"fixed"': lambda facts: "fixed",
}
# Each value is unique to one case, so that no case spends another's allowance.
LIMIT_KEYS = {
    'request.headers["x-case"]': lambda facts: "case",
    'claims.team + request.headers["x-case"]': lambda facts: facts.claims["team"],
}
EXPRESSIONS = RULES | BODY_RULES | MCP_RULES | HEADER_VALUES | LIMIT_KEYS

ALLOW, DENY, OUTAGE, NO_VERDICT = "allow", "deny", "outage", "no verdict"
# What each scripted webhook answers.
WEBHOOKS = {
    "allows": lambda facts: ALLOW,
    "denies": lambda facts: DENY,
    "admins": lambda facts: ALLOW if "admins" in facts.claims.get("groups", []) else DENY,
    "names": lambda facts: DENY if facts.mcp_name in SENSITIVE else ALLOW,
    "methods": lambda facts: DENY if facts.mcp_method in ("resources/subscribe", "tasks/get") else ALLOW,
    "down": lambda facts: OUTAGE,
    "mute": lambda facts: NO_VERDICT,
}
# A backend is named after its webhook, and then how its settings weaken it.
LENIENCE = {"": {}, "-advisory": {"on_error": "allow"}, "-shadow": {"shadow": True}}
BACKENDS = {
    webhook + suffix: (webhook, settings) for webhook in WEBHOOKS for suffix, settings in LENIENCE.items()
}
