"""The callers and names that policies and requests are made of."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Facts:
    """What a rule, a lookup or a backend can see."""

    method: str
    headers: dict
    claims: dict
    authenticator: str = "anonymous"
    network: str = ""
    connection: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)
    body: dict | None = None
    mcp_method: str = ""
    mcp_name: str = ""
    arguments: dict = field(default_factory=dict)
    lookups: dict = field(default_factory=dict)
    denial: dict = field(default_factory=dict)


SCOPES = ["read", "write"]
# `roles`, `permissions` and `org` are for `map_claims`, under which the reader outranks the admin.
CLAIMS = {
    "admin": {
        "name": "admin",
        "scope": "read write",
        "groups": ["staff", "admins"],
        "team": "red",
        "org": "Blue",
    },
    "reader": {
        "name": "reader",
        "scope": "read",
        "groups": ["staff"],
        "team": "red",
        "roles": ["staff", "admins"],
        "permissions": ["read", "write"],
        "org": "Red",
    },
    "guest": {"name": "guest"},
    "outsider": {"name": "outsider", "scope": "read write", "groups": ["staff"], "team": "blue"},
}
# The outsider's token is genuine, but for another audience.
OUTSIDER, NO_TOKEN, BAD_TOKEN = "outsider", "no token", "bad token"
# The ways to show a token: the header, and what stands before the token there.
CARRIERS = {
    "Bearer": ("authorization", "Bearer "),
    "Token": ("authorization", "Token "),
    "session": ("x-session", ""),
}
NETWORKS = {"office": "10.0.0.0", "home": "172.16.0.0"}
# What a gateway may tell of a connection, and what TLS adds.
CONNECTION = {"destination_ip": "127.0.0.1", "destination_port": 8443, "metadata": {"geo": {"country": "DE"}}}
TLS = {"sni": "edge.example.com", "destination_principal": "spiffe://test/edge", "subject": "CN=billing"}

MANAGED_HEADERS = ["x-auth-user", "x-role"]
TOKEN_HEADER = "x-auth-token"
METADATA_KEYS = ["tenant", "tier"]
RULE_MESSAGES = ["Upgrade first.", "Ask the owner."]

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
