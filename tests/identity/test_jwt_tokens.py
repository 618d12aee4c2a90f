"""Which tokens count: algorithms, headers, claims, times and sizes."""

import base64
import hashlib
import hmac
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from support.identities import host, mistakes, outcome, policy
from support.issuer import Key
from support.wait import wait_until

ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
SECRET = "0123456789abcdef" * 4
INVALID = "invalid_credentials"


def encode(part: dict | bytes) -> str:
    raw = json.dumps(part).encode() if isinstance(part, dict) else part
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def signed_as_written(key: Key, header: dict, payload: str) -> str:
    """For headers that PyJWT would not write."""
    text = f"{encode(header)}.{payload}"
    return f"{text}.{encode(jwt.get_algorithm_by_name(key.algorithm).sign(text.encode(), key.private))}"


@pytest.fixture(scope="module")
def issuer(module_lab):
    issuer = module_lab.issuer()
    issuer.keys = [Key(algorithm, kid=algorithm) for algorithm in reversed(ALGORITHMS)]
    return issuer


@pytest.fixture(scope="module")
def key(issuer):
    return {key.algorithm: key for key in issuer.keys}


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    authenticators = {
        "corp": issuer.authenticator(),
        "mixed": issuer.authenticator(algorithms=["RS256", "ES256"]),
        "secret": issuer.authenticator(secret_file="secret"),
        "cognito": issuer.authenticator(audience_claim="client_id", subject_claim="username"),
        "strict": issuer.authenticator(clock_skew="0s"),
        "lenient": issuer.authenticator(clock_skew="5m"),
        "spellings": issuer.authenticator(
            issuer=["accounts.example.com", "https://tenant.example.com/", "https://sts.example.com/v2"],
            discovery_url=f"{issuer.url}/realms/shop/.well-known/openid-configuration",
        ),
    }
    corp = host(
        "corp",
        routes=[
            {"path": "/scoped", "scopes": ["a", "b"]},
            {"path": "/admin", "require": '"admins" in claims.groups'},
            {
                "path": "/odd",
                "require": 'claims["kubernetes.io"].namespace == "shop" && "x" in claims.realm_access.roles',
                "headers": {"x-auth-roles": 'claims["https://example.com/roles"]'},
            },
        ],
    )
    return module_lab.doorward(policy(authenticators, corp), files={"secret": SECRET + "\n"})


@pytest.fixture(scope="module")
def judge(doorward):
    return lambda token, host="corp", path="/": outcome(doorward.check(path, host=host, token=token))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_algorithm_verifies_only_what_the_issuer_signed(judge, issuer, key, algorithm):
    token = issuer.token(key=key[algorithm])
    assert judge(token) == "alice"
    header, _, signature = token.split(".")
    assert judge(f"{header}.{issuer.token('bob').split('.')[1]}.{signature}") == INVALID
    assert judge(issuer.token(key=Key(algorithm, kid=algorithm))) == INVALID
    assert judge(token.rpartition(".")[0] + ".") == INVALID


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_allow_list_may_mix_families_and_excludes_the_rest(judge, issuer, key, algorithm):
    expected = "alice" if algorithm in ("RS256", "ES256") else INVALID
    assert judge(issuer.token(key=key[algorithm]), "mixed") == expected


@pytest.mark.parametrize("algorithm", ["HS256", "HS384", "HS512"])
def test_hmac_verifies_only_against_a_configured_secret(judge, issuer, algorithm):
    claims = jwt.decode(issuer.token(), options={"verify_signature": False})
    assert judge(jwt.encode(claims, SECRET, algorithm), "secret") == "alice"
    assert judge(jwt.encode(claims, SECRET[::-1], algorithm), "secret") == INVALID
    assert judge(jwt.encode(claims, SECRET, algorithm), "corp") == INVALID
    assert judge(issuer.token(), "secret") == INVALID


@pytest.mark.parametrize("encoding", [Encoding.PEM, Encoding.DER])
def test_a_public_key_is_never_an_hmac_secret(judge, issuer, key, encoding):
    public = key["RS256"].private.public_key().public_bytes(encoding, PublicFormat.SubjectPublicKeyInfo)
    text = f"{encode({'alg': 'HS256', 'kid': 'RS256'})}.{issuer.token().split('.')[1]}"
    assert judge(f"{text}.{encode(hmac.digest(public, text.encode(), hashlib.sha256))}") == INVALID


@pytest.mark.parametrize("name", ["none", "None", "NONE", "", None])
@pytest.mark.parametrize("authenticator", ["corp", "secret"])
def test_an_unsigned_token_is_refused(judge, issuer, name, authenticator):
    assert judge(f"{encode({'alg': name})}.{issuer.token().split('.')[1]}.", authenticator) == INVALID


def test_a_key_serves_only_the_algorithm_that_it_names(judge, issuer, key):
    claims = jwt.decode(issuer.token(), options={"verify_signature": False})
    assert judge(jwt.encode(claims, key["RS256"].private, "PS256", {"kid": "RS256"})) == INVALID


def test_a_key_that_the_token_brings_along_is_ignored(judge, issuer, lab):
    other = lab.issuer("ES256")
    header = {"jwk": other.keys[0].jwk, "jku": other.jwks_url, "x5u": other.jwks_url}
    assert judge(issuer.token(key=other.keys[0], header=header)) == INVALID
    assert other.calls == []


@pytest.mark.parametrize(
    ("algorithm", "header", "expected"),
    [
        ("RS256", {"alg": "RS256"}, "alice"),
        ("RS256", {"alg": "RS256", "kid": "RS256", "gty": ["code"], "ver": 1, "typ": "at+jwt"}, "alice"),
        ("EdDSA", {"alg": "Ed25519"}, "alice"),
        ("RS256", {"alg": "RS256", "kid": "RS256", "crit": ["x"], "x": 1}, INVALID),
        ("RS256", {"alg": "RS256", "kid": "RS256", "crit": []}, INVALID),
        ("RS256", {"alg": "RS256", "kid": "ES256"}, INVALID),
        ("RS256", {"alg": "rs256", "kid": "RS256"}, INVALID),
    ],
)
def test_unknown_header_members_are_ignored_unless_critical(judge, issuer, key, algorithm, header, expected):
    assert judge(signed_as_written(key[algorithm], header, issuer.token().split(".")[1])) == expected


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({"exp": 4100000000.67}, "alice"),
        ({"exp": 1e300}, "alice"),
        ({"aud": ["other", "test-api"]}, "alice"),
        ({"sub": 12345678901234567890123}, "12345678901234567890123"),
        ({"exp": None}, INVALID),
        ({"exp": "4100000000"}, INVALID),
        ({"exp": -1}, INVALID),
        ({"nbf": "0"}, INVALID),
        ({"aud": None, "client_id": "test-api"}, INVALID),
        ({"aud": []}, INVALID),
        ({"aud": "test-api-2"}, INVALID),
        ({"aud": "other test-api"}, INVALID),
        ({"iss": None}, INVALID),
        ({"sub": None}, INVALID),
        ({"sub": ""}, INVALID),
        ({"sub": ["alice"]}, INVALID),
        ({"cnf": {"jkt": "abc"}}, INVALID),
        ({"cnf": {"x5t#S256": "abc"}}, INVALID),
        ({"cnf": {}}, INVALID),
    ],
    ids=str,
)
def test_registered_claims_are_judged_the_same_when_cached(judge, issuer, claims, expected):
    token = issuer.token(**claims)
    assert [judge(token), judge(token)] == [expected, expected]


def test_the_audience_and_subject_claims_can_be_named(judge, issuer):
    assert judge(issuer.token(aud=None, client_id="test-api", username="bob"), "cognito") == "bob"
    assert judge(issuer.token(client_id="other", username="bob"), "cognito") == INVALID


@pytest.mark.parametrize(
    ("iss", "expected"),
    [
        ("accounts.example.com", "alice"),
        ("https://tenant.example.com/", "alice"),
        ("https://sts.example.com/v2", "alice"),
        ("https://accounts.example.com", INVALID),
        ("https://tenant.example.com", INVALID),
        ("https://STS.example.com/v2", INVALID),
    ],
)
def test_the_issuer_is_compared_exactly_and_apart_from_discovery(judge, issuer, iss, expected):
    assert judge(issuer.token(iss=iss), "spellings") == expected


@pytest.mark.parametrize(
    ("authenticator", "claim", "offset", "expected"),
    [
        ("strict", "exp", -1, INVALID),
        ("corp", "exp", -1, "alice"),
        ("corp", "exp", -31, INVALID),
        ("corp", "nbf", 29, "alice"),
        ("corp", "nbf", 90, INVALID),
        ("lenient", "exp", -240, "alice"),
        ("lenient", "exp", -301, INVALID),
        ("lenient", "nbf", 299, "alice"),
        ("lenient", "nbf", 360, INVALID),
    ],
)
def test_times_are_judged_with_the_clock_skew(judge, issuer, authenticator, claim, offset, expected):
    assert judge(issuer.token(**{claim: time.time() + offset}), authenticator) == expected


def test_a_cached_token_still_expires(judge, issuer):
    def accepted_token():
        expiry = time.time() + 1
        token = issuer.token(exp=expiry)
        return judge(token, "strict") == "alice" and (token, expiry)

    token, expiry = wait_until(accepted_token)
    wait_until(lambda: time.time() > expiry)
    assert judge(token, "strict") == INVALID


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ({"scope": "a b"}, "alice"),
        ({"scp": ["a", "b"]}, "alice"),
        ({"scp": "b  a"}, "alice"),
        ({"scope": "a"}, "insufficient_scope"),
        ({"scope": "ab A B"}, "insufficient_scope"),
    ],
    ids=str,
)
def test_scopes_are_read_from_each_usual_form(judge, issuer, claims, expected):
    assert judge(issuer.token(**claims), path="/scoped") == expected


@pytest.mark.parametrize(
    ("groups", "expected"),
    [(["admins"], "alice"), ("admins-old", "policy_denied"), (["admins-old"], "policy_denied")],
)
def test_a_group_does_not_match_by_substring(judge, issuer, groups, expected):
    assert judge(issuer.token(groups=groups), path="/admin") == expected


def test_claims_with_odd_names_reach_rules_and_headers(doorward, issuer):
    claims = {
        "kubernetes.io": {"namespace": "shop"},
        "https://example.com/roles": ["r1", "r2"],
        "realm_access": {"roles": ["x"]},
    }
    answer = doorward.check("/odd", host="corp", token=issuer.token(**claims))
    assert answer.headers["x-auth-roles"] == "r1,r2"


@pytest.mark.parametrize("token", ["", "abc", "..", "a.b.c", "a.b.c.d.e", "e30.e30.", "é.é.é", "W10.W10.AA"])
def test_what_is_not_a_jwt_gets_401(judge, token):
    assert judge(token) == INVALID


@pytest.mark.parametrize(("size", "expected"), [(16384, "alice"), (16385, INVALID)])
def test_a_token_may_have_16_kib(judge, issuer, key, size, expected):
    tokens = (
        issuer.token(key=key["EdDSA"], pad="x" * length, header={"pad": "x" * extra})
        for length in range(12020, 12120)
        for extra in range(3)
    )
    assert judge(next(token for token in tokens if len(token) == size)) == expected


@pytest.mark.parametrize(("depth", "expected"), [(126, "alice"), (127, INVALID)])
def test_claims_may_nest_127_deep(judge, issuer, depth, expected):
    assert judge(issuer.token(deep=json.loads("[" * depth + "]" * depth))) == expected


def test_the_cause_is_in_the_log_and_not_in_the_response(doorward, issuer):
    answer = doorward.check(host="corp", token=issuer.token(aud="billing"))
    assert "billing" not in answer.text + str(answer.headers)
    doorward.wait_for_log("decision", why='corp: `aud` is "billing", wanted "test-api"')


@pytest.mark.parametrize(
    ("settings", "secret", "cause"),
    [
        ({}, "x" * 32, None),
        ({}, "x" * 31, "shorter than 32 bytes"),
        ({}, "-----BEGIN PUBLIC KEY-----\n" + "A" * 64, "not a shared secret"),
        ({"algorithms": ["none"]}, SECRET, "unknown algorithm"),
        ({"algorithms": ["HS256", "RS256"]}, SECRET, "RS256 does not fit"),
        ({"secret_file": None, "algorithms": ["HS256"]}, SECRET, "HS256 does not fit"),
        ({"algorithms": []}, SECRET, "is empty"),
        ({"audience": None}, SECRET, "audience"),
        ({"audience": []}, SECRET, "is empty"),
        ({"clock_skew": "301s"}, SECRET, "clock_skew"),
        ({"jwks_file": "secret"}, SECRET, "more than one source"),
        ({"secret_file": None, "jwks_url": "http://idp.invalid/jwks"}, SECRET, "only on loopback"),
        ({"secret_file": None, "issuer": "idp.invalid"}, SECRET, "cannot be discovered"),
        ({"from": {}}, SECRET, "names no place"),
    ],
)
def test_unsafe_settings_do_not_load(lab, issuer, settings, secret, cause):
    authenticator = issuer.authenticator(**{"secret_file": "secret"} | settings)
    report = mistakes(lab, policy({"corp": authenticator}), {"secret": secret})
    assert cause in report if cause else not report
