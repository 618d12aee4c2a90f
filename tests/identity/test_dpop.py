"""DPoP: which proofs count, that each counts once, and how that goes with the other features."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest

from support.backend import Reply
from support.dpop import Holder, sha256
from support.gateways import GATEWAYS, Replica, start_gateway
from support.identities import host, mistakes, outcome, policy, replace_file
from support.mcp_gateway import mcp_envoy
from support.redis_server import start_redis
from support.upstream import echoed

INVALID = "invalid_credentials"
URL = "https://api/orders"
HOLDER, THIEF = Holder(), Holder()


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def endpoint(module_lab):
    return module_lab.backend()


@pytest.fixture(scope="module")
def replica(module_lab, issuer, endpoint):
    authenticators = {
        "api": issuer.authenticator(dpop="optional"),
        "strict": issuer.authenticator(dpop="required"),
        "plain": issuer.authenticator(),
        "opaque": {
            "introspection": {
                "url": endpoint.url,
                "audience": "test-api",
                "dpop": "optional",
                "timeout": "30s",
            }
        },
    }
    hosts = [
        host(
            "api", routes=[{"path": "/scoped", "scopes": ["write"]}, {"path": "/cached", "check": ["cached"]}]
        ),
        host("any", "strict", "api", "plain", "anonymous"),
        host("mcp", "strict", routes=[{"path": "/mcp", "mcp": {"resource": "https://mcp/mcp"}}]),
    ]
    backends = {"cached": {"url": module_lab.backend().url, "timeout": "30s", "cache": {"allow_ttl": "1m"}}}
    return Replica(
        module_lab,
        policy(authenticators, *hosts, backends=backends, revocation_file="revoked"),
        files={"revoked": ""},
    )


@pytest.fixture
def doorward(replica):
    return replica.server


@pytest.fixture
def token(issuer):
    return issuer.token(cnf={"jkt": HOLDER.thumbprint}, jti=uuid.uuid4().hex)


def judge(doorward, headers, host="api", path="/orders", **parts) -> str:
    return outcome(doorward.check(path, host=host, headers=headers, **parts))


@pytest.mark.parametrize("algorithm", ["ES256", "ES384", "ES512", "RS256", "PS256", "EdDSA"])
def test_a_proof_passes_once_and_does_not_reach_the_upstream(doorward, issuer, algorithm):
    holder = Holder(algorithm)
    token = issuer.token(cnf={"jkt": holder.thumbprint})
    headers = holder.headers(URL, token)
    answer = doorward.check("/orders?page=2", host="api", headers=headers)
    assert answer.allowed and {"authorization", "dpop"} <= set(answer.removed)
    assert [judge(doorward, headers), judge(doorward, holder.headers(URL, token))] == [INVALID, "alice"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"htu": "HTTPS://API:443/%6Frders?a=b#c"}, "alice"),
        ({"iat": -50}, "alice"),
        ({"iat": 25}, "alice"),
        ({"iat": -62}, INVALID),
        ({"iat": 90}, INVALID),
        ({"iat": None}, INVALID),
        ({"exp": 1}, INVALID),
        ({"jti": None}, INVALID),
        ({"jti": ""}, INVALID),
        ({"htm": "POST"}, INVALID),
        ({"htm": "get"}, INVALID),
        ({"htu": "https://api/orders/"}, INVALID),
        ({"htu": "https://api/Orders"}, INVALID),
        ({"htu": "https://api:8443/orders"}, INVALID),
        ({"htu": "https://other/orders"}, INVALID),
        ({"htu": "https://api@other/orders"}, INVALID),
        ({"htu": "http://api/orders"}, INVALID),
        ({"htu": "/orders"}, INVALID),
        ({"ath": None}, INVALID),
        ({"ath": sha256("another")}, INVALID),
        ({"header": {"typ": "JWT"}}, INVALID),
        ({"header": {"jwk": None}}, INVALID),
        ({"header": {"jwk": HOLDER.jwk | {"d": "AAAA"}}}, INVALID),
    ],
    ids=lambda value: str(value)[:32],
)
def test_a_proof_must_fit_its_request_even_when_the_token_is_cached(doorward, token, changes, expected):
    assert judge(doorward, HOLDER.headers(URL, token)) == "alice"
    changes = changes | ({"iat": time.time() + changes["iat"]} if changes.get("iat") else {})
    assert judge(doorward, HOLDER.headers(URL, token, **changes)) == expected


def test_a_stolen_token_is_of_no_use(doorward, token):
    good = HOLDER.headers(URL, token)
    claims, header = (
        jwt.decode(good["dpop"], options={"verify_signature": False}),
        {"typ": "dpop+jwt", "jwk": HOLDER.jwk},
    )
    tries = [
        THIEF.headers(URL, token),
        THIEF.headers(URL, token, header={"jwk": HOLDER.jwk}),
        good | {"dpop": jwt.encode(claims, None, "none", header)},
        good | {"dpop": jwt.encode(claims, HOLDER.jwk["x"], "HS256", header)},
        {"authorization": f"DPoP {token}"},
        [*good.items(), ("dpop", HOLDER.proof(URL, token))],
    ]
    assert {judge(doorward, headers) for headers in tries} == {INVALID}
    assert judge(doorward, good) == "alice", "a refused try must not spend the holder's proof"


@pytest.mark.parametrize("name", ["api", "strict", "plain", "any"])
def test_a_bound_token_is_never_a_bearer_token(doorward, token, name):
    proof = {"dpop": HOLDER.proof(f"https://{name}/orders", token)}
    assert {judge(doorward, headers, name, token=token) for headers in [{}, proof]} == {INVALID}


def test_an_unbound_token_passes_only_as_a_bearer_and_only_if_dpop_is_optional(doorward, issuer):
    token = issuer.token()
    assert [judge(doorward, {}, name, token=token) for name in ["api", "strict"]] == ["alice", INVALID]
    assert judge(doorward, HOLDER.headers(URL, token)) == INVALID


def test_a_replay_passes_no_later_authenticator_no_reload_and_no_decision_cache(doorward, token):
    headers, cached = HOLDER.headers("https://any/orders", token), HOLDER.headers("https://api/cached", token)
    with ThreadPoolExecutor(8) as pool:
        assert (
            sorted(pool.map(lambda _: judge(doorward, headers, "any"), range(8))) == ["alice"] + [INVALID] * 7
        )
    assert [judge(doorward, cached, path="/cached") for _ in range(2)] == ["alice", INVALID]
    replace_file(doorward, "revoked", f"jti {jwt.decode(token, options={'verify_signature': False})['jti']}")
    assert judge(doorward, HOLDER.headers(URL, token)) == INVALID
    replace_file(doorward, "revoked", "")
    assert [judge(doorward, headers, "any"), judge(doorward, HOLDER.headers(URL, token))] == [
        INVALID,
        "alice",
    ]


def test_challenges_and_metadata_name_the_scheme(doorward, token):
    def challenges(name, path="/orders", headers=()):
        lines = doorward.check(path, host=name, headers=headers).headers.all("www-authenticate")
        return [line.partition(', algs="RS256 ')[0] for line in lines]

    assert challenges("strict") == ['DPoP realm="strict"']
    assert challenges("api", headers=THIEF.headers(URL, token)) == [
        'Bearer realm="api"',
        'DPoP realm="api", error="invalid_dpop_proof"',
    ]
    lacking = challenges("api", "/scoped", HOLDER.headers("https://api/scoped", token))
    assert lacking[1] == 'DPoP realm="api", error="insufficient_scope", scope="write"'
    document = doorward.check("/.well-known/oauth-protected-resource/mcp", host="mcp").json()
    assert (
        document["dpop_bound_access_tokens_required"]
        and "ES256" in document["dpop_signing_alg_values_supported"]
    )


def test_introspection_takes_the_binding_from_the_reply_or_the_token(doorward, endpoint, token):
    active, url = {"active": True, "sub": "alice", "aud": "test-api"}, "https://opaque/orders"
    for each, members in [("bound", {"token_type": "DPoP", "cnf": {"jkt": HOLDER.thumbprint}}), (token, {})]:
        endpoint.reply = Reply(active | members)
        assert judge(doorward, HOLDER.headers(url, each), "opaque") == "alice"
        assert {
            judge(doorward, THIEF.headers(url, each), "opaque"),
            judge(doorward, {}, "opaque", token=each),
        } == {INVALID}
    endpoint.reply = Reply(active | {"token_type": "DPoP"})
    assert judge(doorward, {}, "opaque", token="bound to nothing") == INVALID


@pytest.mark.parametrize("name", [*GATEWAYS, "ext_proc"])
def test_each_gateway_carries_a_proof(module_lab, replica, token, name):
    gateway = (
        mcp_envoy(module_lab, replica.server)
        if name == "ext_proc"
        else start_gateway(module_lab, name, replica)
    )
    authority = f"api:{gateway.address.partition(':')[2]}"
    headers = HOLDER.headers(f"http://{authority}/orders", token, "DELETE")
    seen = echoed(gateway.request("DELETE", "/orders?a=b", host=authority, headers=headers)).headers
    assert (seen["x-auth-user"], "authorization" in seen, "dpop" in seen) == (
        "alice",
        False,
        name in ("nginx", "caddy", "traefik"),
    )
    again = gateway.request("DELETE", "/orders?a=b", host=authority, headers=headers)
    assert again.status == 401 and "invalid_dpop_proof" in str(again.headers.all("www-authenticate"))


def test_replicas_share_their_proofs_and_explain_spends_none(lab, issuer, token):
    redis = start_redis(lab)
    settings = policy({"api": issuer.authenticator(dpop="required", dpop_store=redis.url)})
    first, second = lab.doorward(settings), lab.doorward(settings)
    headers = HOLDER.headers(URL, token)

    def explain(headers):
        flags = [word for name, value in headers.items() for word in ("-H", f"{name}: {value}")]
        return lab.cli("explain", "--config", first.config, *flags, URL).stdout

    assert "ALLOW" in explain(headers)
    assert "another method" in explain(HOLDER.headers(URL, token, "PUT"))
    assert [judge(first, headers), judge(second, headers), judge(first, headers)] == [
        "alice",
        INVALID,
        INVALID,
    ]
    [key] = redis.command("KEYS", "doorward:dpop:*").split()
    assert 0 < int(redis.command("TTL", key)) <= 100
    redis.kill()
    assert judge(first, HOLDER.headers(URL, token)) == "store_unavailable"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"dpop": "optional", "from": {"cookie": "token"}}, "comes in `authorization`"),
        ({"dpop_store": "redis://127.0.0.1"}, "no proofs are accepted"),
        ({"dpop": "required", "dpop_store": "x"}, "not a Redis URL"),
    ],
)
def test_wrong_settings_do_not_load(lab, issuer, settings, cause):
    assert cause in mistakes(lab, policy({"api": issuer.authenticator(**settings)}))


@pytest.mark.parametrize("tail", ["", "==", ".", ".."])
def test_a_tail_does_not_hide_a_binding_that_the_reply_leaves_out(lab, tail):
    endpoint = lab.backend(Reply({"active": True, "sub": "alice", "aud": "api", "token_type": "Bearer"}))
    doorward = lab.doorward(policy({"api": {"introspection": {"url": endpoint.url, "audience": "api"}}}))
    token = lab.issuer("ES256").token(cnf={"jkt": Holder().thumbprint})
    assert doorward.check(host="api", token=token + tail).status == 401
