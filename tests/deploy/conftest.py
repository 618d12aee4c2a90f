import pytest
import yaml

from support.backend import Reply
from support.manifests import POLICY
from support.ports import free_address

ROUTES = [
    {"name": "refund", "path": "/refund", "body": {}, "require": "request.body.amount < 100"},
    {"name": "items", "path": "/items", "body": {}},
    {"name": "shop-admin", "path": "/shop/admin/*", "require": "false"},
    {"name": "renewed", "path": "/renewed", "check": ["renews"]},
    {"name": "where", "path": "/where", "headers": {"x-auth-groups": "request.source_ip"}},
    {"name": "tools", "path": "/mcp", "mcp": {"tools": {"search": {}}}},
]


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def shop_policy(module_lab, issuer):
    """The shipped policy, with a route for each thing that a gateway may get wrong."""
    policy = yaml.safe_load(POLICY)
    policy["authenticators"]["corp"] = issuer.authenticator()
    renews = module_lab.backend(Reply(headers={"set-cookie": "session=renewed"})).url
    accept = {"client_headers": ["set-cookie"]}
    policy["backends"] = {"renews": {"url": renews, "protocol": "status", "timeout": "4s", "accept": accept}}
    policy["hosts"][0]["routes"] += ROUTES
    # As if the policy had gained a header, and Emissary's list had not.
    policy["hosts"][0]["headers"]["x-auth-late"] = '"real"'
    return policy


@pytest.fixture(scope="module")
def ports(module_lab, shop_policy):
    """Where each port of Doorward's Service is served."""
    http = free_address()
    return {9191: module_lab.doorward(shop_policy | {"listen": {"http": http}}).grpc, 9193: http}
