"""The authenticators, backends and lookups that hosts name, and what the services behind them answer."""

from .vocabulary import SENSITIVE

ISSUER, SECRET = "https://idp.example.com", "a secret of more than thirty-two bytes"
SIGNED = {"issuer": ISSUER, "secret_file": "secret"}
JWT = SIGNED | {"audience": "api"}
# Each differs from `corp` in one way.
AUTHENTICATORS = {
    "corp": {"jwt": JWT},
    "mapped": {
        "jwt": JWT,
        "map_claims": {
            "groups": "claims.roles",
            "scope": "claims.permissions",
            "team": "claims.org.lowerAscii()",
        },
    },
    "wide": {"jwt": SIGNED | {"any_audience": True}},
    "legacy": {"jwt": JWT | {"from": {"header": "authorization", "scheme": "Token"}}},
    "guarded": {"jwt": JWT, "failure_limit": {"limit": 1, "per": "24h"}},
    "sessions": {
        "remote": {
            "from": {"header": "x-session"},
            "subject": "response.body.sub",
            "scopes": "response.body.?scope",
            "claims": {name: f"response.body.{name}" for name in ["name", "groups", "team"]},
        }
    },
}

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
# Every verdict comes with this.
WEBHOOK_METADATA = {"tenant": "the webhook's", "tier": "gold"}
# A backend's suffix says how its settings weaken it.
LENIENCE = {"": {}, "-advisory": {"on_error": "allow"}, "-shadow": {"shadow": True}}
BACKENDS = {
    name + suffix: (webhook, settings | lenience)
    for name, webhook, settings in [
        *((webhook, webhook, {}) for webhook in WEBHOOKS),
        ("tiers", "admins", {"accept": {"metadata": ["tier"]}}),
    ]
    for suffix, lenience in LENIENCE.items()
}

# Each lookup: where it sends its one value, the expression for that, and the replies. Other values get 404.
LOOKUPS = {
    "account": ("params", "claims.name", {"admin": {"plan": "gold"}, "reader": {"plan": "free"}}),
    "quota": (
        "headers",
        'claims.?name.orValue("nobody")',
        {"admin": {"left": 3}, "reader": OUTAGE, "guest": OUTAGE, "nobody": {"left": 0}},
    ),
    "tenant": ("query", 'request.headers["x-tenant"]', {"acme": {"active": True}}),
    "price": ("query", "request.body.amount", {"5": {"cheap": True}, "500": {"cheap": False}}),
    "catalog": (
        "body",
        "mcp.name",
        {name: {"open": True} for name in ["", "task-1", "query", "file:///docs/pay", "file:///docs/guide"]}
        | {name: {"open": False} for name in SENSITIVE}
        | {"shell": OUTAGE, "grade": OUTAGE},
    ),
}

PAGE_FILE, PAGE = "denied.html", "<p>Refused: {{ denial.code }}, {{ claims.name }}</p>"


def carrier_of(name: str) -> str:
    """How a token must be shown for that authenticator to find it."""
    settings = AUTHENTICATORS[name]
    if "remote" in settings:
        return "session"
    return settings["jwt"].get("from", {}).get("scheme", "Bearer")
