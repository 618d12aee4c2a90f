"""A real browser signs in at a real provider, through each gateway that needs its own relay of cookies."""

import secrets

import pytest

from support import sign_in
from support.check import HOST
from support.gateways import Replica, start_gateway
from support.ports import free_address
from support.serving import policy
from support.upstream import echoed
from support.wait import wait_until

ADDRESSES = {name: free_address() for name in ("envoy-http", "envoy-module", "nginx", "caddy", "traefik")}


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


def test_traefik_hands_the_browser_each_part_of_a_renewed_session(lab):
    provider = lab.own(sign_in.Provider())
    provider.members = {"expires_in": 1, "refresh_token": secrets.token_urlsafe(4000)}
    staff = {"staff": sign_in.oidc(provider)}
    replica = Replica(
        lab, policy(host={"authenticate": ["staff"]}, authenticators=staff), files=sign_in.FILES
    )
    gateway, visitor = start_gateway(lab, "traefik", replica), sign_in.Visitor(replica.server, HOST)
    visitor.sign_in()
    parts = [name for name in visitor.cookies if name.startswith("__Host-")]
    cookie = {"cookie": "; ".join(f"{name}={visitor.cookies[name]}" for name in parts)}

    def renewed():
        response = gateway.request(headers=cookie)
        assert "set-cookie" not in echoed(response).headers
        return [line.partition("=")[0] for line in response.headers.all("set-cookie")]

    assert len(parts) > 1 and wait_until(renewed) == parts
