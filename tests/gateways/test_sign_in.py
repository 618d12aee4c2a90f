"""A real browser signs in at a real provider, through each gateway that needs its own relay of cookies."""

import pytest

from support.gateways import Replica, start_gateway
from support.ports import free_address

ADDRESSES = {name: free_address() for name in ("envoy-http", "envoy-module", "nginx", "caddy")}


@pytest.fixture(scope="module")
def provider(module_lab):
    return module_lab.openid_provider(
        redirect_uris=[f"http://{each}/oauth2/callback" for each in ADDRESSES.values()]
    )


@pytest.fixture(scope="module")
def replica(module_lab, provider):
    oidc = {
        "issuer": provider.url,
        "client_id": provider.client_id,
        "client_secret_file": "client.secret",
        "cookie_secret_files": ["cookie.secret"],
    }
    host = {
        "name": "app",
        "domains": ["*"],
        "authenticate": ["staff"],
        "headers": {"x-auth-user": "claims.sub"},
    }
    files = {"client.secret": provider.client_secret, "cookie.secret": "0123456789abcdef" * 4}
    return Replica(module_lab, {"authenticators": {"staff": {"oidc": oidc}}, "hosts": [host]}, files=files)


@pytest.mark.parametrize("name", ADDRESSES)
def test_a_browser_signs_in_and_the_service_never_sees_its_session(module_lab, provider, replica, page, name):
    gateway = start_gateway(module_lab, name, replica, address=ADDRESSES[name])
    # As long as a link may be behind forward auth.
    path = f"/{name}?a=".ljust(4096, "b")
    wanted = f"http://{gateway.address}{path}"
    page.goto(wanted)
    provider.sign_in(page)
    page.wait_for_url(wanted)
    (seen,) = (call.headers for call in module_lab.upstream.calls if call.path == path)
    assert seen["x-auth-user"] == "alice"
    assert "doorward" not in (seen.get("cookie") or "")
