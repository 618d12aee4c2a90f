"""Other authorizers, each set up for the benchmark's token and rule as its own manual advises."""

import json
import secrets
from typing import Any

import workload
from stand import LOAD_CORE, SERVER_CORE, Stand, Subject
from support import envoy_config
from support.backend import Reply
from support.check import HOST
from support.http_client import request
from support.ports import free_address
from support.programs import program

REGO = """package shop

default decision := {"allowed": false}

decision := {"allowed": true, "headers": headers} if {
    input.host == data.settings.host
    glob.match("/orders/*", ["/"], input.path)
    token := trim_prefix(input.headers.authorization, "Bearer ")
    [is_valid, _, claims] := io.jwt.decode_verify(token, data.settings.constraints)
    is_valid
    "support" in claims.groups
    headers := {"x-auth-user": claims.sub, "x-auth-groups": concat(",", claims.groups)}
}
"""
OPA_PATH = "/v1/data/shop/decision"


def opa(stand: Stand, token: str) -> Subject:
    """Over its REST API, with its cache of verified tokens on and its request log off."""
    lab, address = stand.lab, free_address()
    constraints = {"cert": workload.JWKS.read_text(), "iss": workload.ISSUER, "aud": workload.AUDIENCE}
    data = lab.write("opa/data.json", {"settings": {"host": HOST, "constraints": constraints}})
    cache = {"inter_query_builtin_value_cache": {"named": {"io_jwt": {"max_num_entries": 1000}}}}
    flags = ["--addr", address, "--skip-version-check", "--log-level=error"]
    flags += ["--config-file", str(lab.write("opa/config.yaml", {"caching": cache}))]
    command = [program("opa"), "run", "--server", *flags, lab.write("opa/shop.rego", REGO), data]
    server = stand.started_on(SERVER_CORE, lambda: lab.process(*command, listens=address))

    def asking(bearer: str) -> dict[str, Any]:
        headers = workload.HEADERS | {"authorization": f"Bearer {bearer}"}
        return {"input": {"method": "GET", "host": HOST, "path": workload.PATH, "headers": headers}}

    if request(address, "POST", OPA_PATH, body=asking(token[:-4])).json()["result"]["allowed"]:
        raise SystemExit("OPA allowed a broken token")
    answer = {"result": {"allowed": True, "headers": workload.MAPPED}}
    message = workload.http1(
        "POST", OPA_PATH, {"content-type": "application/json"}, json.dumps(asking(token))
    )
    load = [
        workload.messages_file(lab.folder, [message]),
        f"--answer={json.dumps(answer)}",
        "--connections=64",
    ]
    return Subject("OPA, over REST", address, server.popen.pid, load, stand.count(2000), generator="http1")


def oauth2_proxy(stand: Stand) -> dict[str, Any]:
    """Starts it for bearer tokens, with no request log. Gives Envoy's settings for asking it."""
    lab, address = stand.lab, free_address()
    keys = lab.backend(Reply(json.loads(workload.JWKS.read_text())))
    flags = {
        "http-address": address,
        "provider": "oidc",
        "oidc-issuer-url": workload.ISSUER,
        "skip-oidc-discovery": "true",
        "oidc-jwks-url": keys.url,
        "login-url": keys.url,
        "redeem-url": keys.url,
        "client-id": workload.AUDIENCE,
        "client-secret": "unused",
        "cookie-secret": secrets.token_hex(16),
        "email-domain": "*",
        "allowed-group": "support",
        "skip-jwt-bearer-tokens": "true",
        "api-route": "^/",
        "reverse-proxy": "true",
        "set-xauthrequest": "true",
        "upstream": "static://200",
        "request-logging": "false",
        "auth-logging": "false",
    }
    command = [program("oauth2-proxy"), *(f"--{name}={value}" for name, value in flags.items())]
    stand.started_on(LOAD_CORE, lambda: lab.process(*command, listens=address))
    copied = {"patterns": [{"exact": "x-auth-request-user"}, {"exact": "x-auth-request-groups"}]}
    service = {
        "server_uri": {"uri": f"http://{address}", "cluster": "oauth2-proxy", "timeout": "30s"},
        "authorization_response": {"allowed_upstream_headers": copied},
    }
    return {
        "ext_authz": {"http_service": service},
        "clusters": [envoy_config.cluster("oauth2-proxy", address)],
    }
