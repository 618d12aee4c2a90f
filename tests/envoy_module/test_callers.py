"""Every kind of authenticator through the module, and what Envoy tells it of the client."""

import base64
import hashlib
import ssl
from types import SimpleNamespace

import bcrypt
import pytest
import yaml

from support import envoy_config
from support.envoy_module import listener_of, manager_of
from support.identities import host, policy
from support.programs import ROOT
from support.redis_server import start_redis
from support.upstream import echoed

WEB = "spiffe://cluster.local/ns/shop/sa/web"
NETWORKS = [{"cidr": "10.0.0.0/8", "subject": "fleet"}, {"cidr": "127.0.0.1", "subject": "local"}]


@pytest.fixture(scope="module", params=["envoy", "oldest-envoy"])
def site(module_lab, request):
    lab = module_lab
    issuer, authority, provider = lab.issuer("ES256"), lab.authority(), lab.openid_provider()
    key = lab.cli("key", "new", "--sub", "robot", "--file", f"{request.param}.keys").stdout.strip()
    client = {"client_id": provider.client_id, "client_secret_file": "secret", "timeout": "30s"}
    authenticators = {
        "corp": issuer.authenticator(**{"from": {"header": "authorization", "query": "token"}}),
        "keys": {"api_key": {"keys_file": lab.folder / f"{request.param}.keys"}},
        "staff": {"basic": {"htpasswd_file": "htpasswd"}},
        "opaque": {"introspection": {"url": provider.introspection_url, "audience": "test-api"} | client},
        "mesh": {"mtls": {}},
    }
    hashed = bcrypt.hashpw(b"a password", bcrypt.gensalt(4))
    files = {"secret": provider.client_secret, "htpasswd": b"bob:%b\n" % hashed}

    def tls(config):
        socket = envoy_config.downstream_tls(authority, mutual=True)
        socket["typed_config"]["require_client_certificate"] = False
        listener_of(config)["filter_chains"][0]["transport_socket"] = socket

    envoy = lab.module(policy(authenticators), files=files, edit=tls, envoy=request.param)

    def get(name, path="/", certificate=None, **options):
        return envoy.request("GET", path, host=name, tls=authority.client_context(certificate), **options)

    return SimpleNamespace(get=get, issuer=issuer, authority=authority, provider=provider, key=key)


def caller(response) -> str:
    return echoed(response).headers["x-auth-user"] if response.status == 200 else response.error


def test_an_api_key(site):
    callers = [caller(site.get("keys", headers={"x-api-key": key})) for key in (site.key, site.key[:-4])]
    assert callers == ["robot", "invalid_credentials"]


@pytest.mark.parametrize(("password", "who"), [(b"a password", "bob"), (b"another", "invalid_credentials")])
def test_a_password(site, password, who):
    assert (
        caller(site.get("staff", headers={"authorization": b"Basic " + base64.b64encode(b"bob:" + password)}))
        == who
    )


def test_an_opaque_token(site):
    callers = [
        caller(site.get("opaque", token=token)) for token in (site.provider.token(opaque=True), "unknown")
    ]
    assert callers == [site.provider.client_id, "invalid_credentials"]


def test_a_token_in_the_query_is_removed(site):
    assert echoed(site.get("corp", f"/a?b=%20&token={site.issuer.token()}&c")).path == "/a?b=%20&c"


@pytest.mark.parametrize("names", [[WEB], ["batch.example.com"], ["batch.example.com", WEB]])
def test_a_certificate_names_the_workload_as_over_ext_authz(site, names):
    assert caller(site.get("mesh", certificate=site.authority.client(*names))) == names[-1]


def test_a_header_does_not_stand_in_for_a_certificate(site):
    assert (
        caller(site.get("mesh", headers={"x-forwarded-client-cert": f"URI={WEB}"})) == "missing_credentials"
    )


def test_a_bound_token_counts_only_with_its_certificate(site):
    own, other = site.authority.client(WEB), site.authority.client(WEB)
    digest = hashlib.sha256(ssl.PEM_cert_to_DER_cert(own.cert_file.read_text())).digest()
    token = site.issuer.token(cnf={"x5t#S256": base64.urlsafe_b64encode(digest).decode().rstrip("=")})
    statuses = [site.get("corp", token=token, certificate=each).status for each in (own, other, None)]
    assert statuses == [200, 401, 401]


@pytest.mark.parametrize("keeps_peer", [False, True])
@pytest.mark.parametrize("forged", ["10.1.2.3", "10.1.2.3:80"])
@pytest.mark.parametrize("manager", [{}, {"use_remote_address": False}, {"xff_num_trusted_hops": 1}], ids=str)
def test_a_client_cannot_choose_its_address(lab, manager, forged, keeps_peer):
    def edit(config):
        manager_of(config).update(manager)
        if keeps_peer:
            peer_filter = yaml.safe_load((ROOT / "deploy/envoy/peer-filter.yaml").read_text())
            listener_of(config)["filter_chains"][0]["filters"][:0] = peer_filter

    envoy = lab.module(policy({"places": {"address": {"networks": NETWORKS}}}), edit=edit)
    found = caller(envoy.request(host="places", headers={"x-forwarded-for": forged}))
    is_known = keeps_peer or not manager or ":" in forged
    assert found == ("local" if is_known else "missing_credentials")
    if not is_known:
        envoy.wait_for_log("client_address_unknown")


def test_two_envoys_share_a_rate_limit_through_redis(lab):
    redis, limit = start_redis(lab), {"limit": 2, "per": "24h"}
    store = {"store": redis.url, "on_error": "deny", "timeout": "5s"}
    settings = policy({}, host("open", "anonymous", rate_limit=limit), rate_limits=store)
    first, second = lab.module(settings), lab.module(settings)
    assert [each.request(host="open").status for each in (first, second, first)] == [200, 200, 429]
