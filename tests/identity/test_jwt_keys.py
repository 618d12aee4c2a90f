"""Where keys come from, and what happens when they change or cannot be had."""

import base64
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest

from support.backend import Reply
from support.identities import host, mistakes, outcome, policy, replace_file
from support.issuer import Key
from support.tunnel_proxy import TunnelProxy
from support.wait import PATIENCE, wait_until

INVALID, UNAVAILABLE = "invalid_credentials", "keys_unavailable"


def judge(doorward, token, host="corp"):
    return outcome(doorward.check(host=host, token=token))


def serve(lab, issuer, *, ready=True, files=None, env=None, **settings):
    return lab.doorward(policy({"corp": issuer.authenticator(**settings)}), ready=ready, files=files, env=env)


def base64url(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def test_unusable_keys_are_skipped_logged_and_never_verify(lab):
    issuer = lab.issuer()
    unusable = {
        "encryption": {"use": "enc", "alg": "RSA-OAEP"},
        "use-alone": {"use": "enc"},
        "operations": {"key_ops": ["encrypt"]},
        "misnamed": {"alg": "ES256"},
    }
    keys = [Key(kid=kid) for kid in unusable]
    secret = b"s" * 32
    issuer.extra_jwks = [key.jwk | unusable.get(key.kid, {}) for key in keys] + [
        {"kty": "oct", "kid": "oct", "k": base64url(secret)},
        {"kty": "RSA", "kid": "broken", "n": "!", "e": 3},
        "junk",
    ]
    doorward = serve(lab, issuer)
    assert judge(doorward, issuer.token()) == "alice"
    assert [judge(doorward, issuer.token(key=key)) for key in keys] == [INVALID] * len(keys)
    claims = jwt.decode(issuer.token(), options={"verify_signature": False})
    assert judge(doorward, jwt.encode(claims, secret, "HS256", {"kid": "oct"})) == INVALID
    doorward.wait_for_log("key_skipped", nth=len(issuer.extra_jwks))
    assert doorward.logs("key_skipped", why='key "encryption": it is not for signatures')


def test_a_key_without_alg_serves_its_whole_family(lab):
    issuer = lab.issuer()
    key = issuer.keys[0]
    del key.jwk["alg"], key.jwk["use"]
    doorward = serve(lab, issuer)
    for key.algorithm in ["RS256", "RS512", "PS384"]:
        assert judge(doorward, issuer.token()) == "alice"


def test_a_token_without_kid_is_tried_against_8_keys(lab):
    issuer = lab.issuer()
    issuer.keys += [Key("ES256") for _ in range(9)]
    doorward = serve(lab, issuer)
    eighth, ninth = issuer.keys[-2:]
    assert judge(doorward, issuer.token(key=eighth, header={"kid": None})) == "alice"
    assert judge(doorward, issuer.token(key=ninth, header={"kid": None})) == INVALID
    assert judge(doorward, issuer.token(key=ninth)) == "alice"


def test_the_first_100_keys_of_a_set_are_read(lab):
    issuer = lab.issuer("EdDSA")
    issuer.keys += [Key("EdDSA") for _ in range(100)]
    doorward = serve(lab, issuer)
    assert [judge(doorward, issuer.token(key=key)) for key in issuer.keys[-2:]] == ["alice", INVALID]


@pytest.mark.parametrize(("bits", "loads"), [(2040, False), (2048, True), (8192, True), (8200, False)])
def test_an_rsa_key_has_2048_to_8192_bits(lab, bits, loads):
    jwks = {"keys": [{"kty": "RSA", "e": "AQAB", "n": base64url(b"\xff" * (bits // 8))}]}
    corp = {"jwt": {"issuer": "idp", "audience": "api", "jwks_file": "jwks.json"}}
    report = mistakes(lab, policy({"corp": corp}), {"jwks.json": jwks})
    assert not report if loads else "2048 to 8192 bits" in report


@pytest.mark.parametrize(("size", "expected"), [(1 << 20, "alice"), ((1 << 20) + 1, UNAVAILABLE)])
def test_a_fetched_set_may_have_1_mib(lab, size, expected):
    issuer = lab.issuer("ES256")
    issuer.reply = Reply(json.dumps(issuer.jwks()).ljust(size))
    doorward = serve(lab, issuer, ready=False, jwks_url=issuer.jwks_url)
    assert judge(doorward, issuer.token()) == expected


def test_a_new_key_works_at_once_and_ends_the_cached_tokens_of_the_old(lab):
    issuer = lab.issuer("ES256")
    doorward = serve(lab, issuer)
    old = issuer.token()
    assert judge(doorward, old) == "alice"
    issuer.rotate("ES256")
    assert judge(doorward, issuer.token()) == "alice"
    assert judge(doorward, old) == INVALID


def test_a_key_without_kid_does_not_hide_a_rotation(lab):
    issuer = lab.issuer("ES256")
    del issuer.keys[0].jwk["kid"]
    doorward = serve(lab, issuer)
    assert judge(doorward, issuer.token()) == "alice"
    issuer.add_key("ES256")
    assert judge(doorward, issuer.token()) == "alice"


@pytest.mark.parametrize("successors", [1, 0])
def test_the_background_refresh_notices_a_withdrawn_key(lab, successors):
    issuer = lab.issuer("ES256")
    doorward = serve(lab, issuer, refresh_interval="200ms")
    token = issuer.token()
    assert judge(doorward, token) == "alice"
    issuer.keys = [Key("ES256") for _ in range(successors)]
    wait_until(lambda: judge(doorward, token) == (INVALID if successors else UNAVAILABLE))


def test_unknown_keys_cause_one_fetch_at_a_time_and_few_of_them(lab):
    issuer = lab.issuer("ES256")
    answer, busy, overlaps = issuer.reply, threading.Lock(), []

    def slowly(call):
        overlaps.append(busy.locked())
        with busy:
            threading.Event().wait(0.03)
        return answer(call)

    issuer.reply = slowly
    doorward = serve(lab, issuer)
    for _ in range(3):
        issuer.add_key("ES256")
        assert judge(doorward, issuer.token()) == "alice"
    strays = [issuer.token(header={"kid": f"stray-{n}"}) for n in range(200)]
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda token: judge(doorward, token), strays)) == {INVALID}
    assert issuer.fetches <= 4 + PATIENCE / 5
    assert not any(overlaps)


def test_unknown_keys_delay_a_new_key_but_cannot_keep_it_out(lab):
    issuer = lab.issuer("ES256")
    doorward = serve(lab, issuer, refresh_interval="24h")
    known, stray = issuer.token(), issuer.token(key=Key("ES256", "stray"))
    spent = 'corp: no ES256 key "stray" is known, and the limit on fetching keys is spent'
    wait_until(lambda: judge(doorward, stray) == INVALID and doorward.logs("decision", why=spent))
    fresh = issuer.token(key=issuer.add_key("ES256"))

    def is_let_in():
        outcomes = [judge(doorward, token) for token in (stray, known, fresh)]
        assert outcomes in ([INVALID, "alice", INVALID], [INVALID, "alice", "alice"])
        return outcomes[-1] == "alice"

    wait_until(is_let_in)


@pytest.mark.parametrize("claims", [{"iss": "other"}, {"aud": "other"}, {"ttl": -600}], ids=str)
def test_a_token_that_no_key_could_save_causes_no_fetch(lab, claims):
    issuer = lab.issuer("ES256")
    doorward = serve(lab, issuer)
    assert judge(doorward, issuer.token(key=Key("ES256"), **claims)) == INVALID
    assert issuer.fetches == 1


def test_an_issuer_that_is_down_at_the_start_gives_503_until_it_is_up(lab):
    issuer = lab.issuer("ES256")
    issuer.stop()
    doorward = serve(lab, issuer, ready=False)
    answer = doorward.check(host="corp", token=issuer.token())
    assert (answer.status, answer.error) == (503, UNAVAILABLE)
    assert doorward.get("/readyz").status == 503
    issuer.start()
    doorward.wait_for_admin("/readyz")
    assert judge(doorward, issuer.token()) == "alice"


def test_the_last_good_keys_are_kept_for_the_stated_time(lab):
    issuer = lab.issuer("ES256")
    authenticators = {
        name: issuer.authenticator(refresh_interval="200ms", keep_stale_keys=kept)
        for name, kept in [("corp", "1h"), ("brief", "500ms")]
    }
    doorward = lab.doorward(policy(authenticators))
    token = issuer.token()
    wait_until(lambda: judge(doorward, token, "brief") == "alice")
    issuer.down = True
    wait_until(lambda: judge(doorward, token, "brief") == UNAVAILABLE)
    doorward.wait_for_log("key_refresh_failed", authenticator="corp")
    assert judge(doorward, issuer.token("bob")) == "bob"
    assert judge(doorward, issuer.token(key=Key("ES256"))) == UNAVAILABLE
    issuer.down = False
    wait_until(lambda: judge(doorward, token, "brief") == "alice")


@pytest.mark.parametrize("fault", ["down", "html", "no keys", "other issuer", "no jwks_uri", "redirect"])
def test_a_broken_issuer_gives_503_and_leaves_the_other_alone(lab, fault):
    good, broken = lab.issuer("ES256"), lab.issuer("ES256")
    broken.reply = {
        "down": Reply(status=500),
        "html": Reply("<html>"),
        "no keys": Reply(broken.discovery | {"keys": []}),
        "other issuer": Reply(broken.discovery | broken.jwks() | {"issuer": good.url}),
        "no jwks_uri": Reply({"issuer": broken.url} | broken.jwks()),
        "redirect": Reply(status=302, headers={"location": good.jwks_url}),
    }[fault]
    authenticators = {"broken": broken.authenticator(), "good": good.authenticator()}
    doorward = lab.doorward(policy(authenticators, host("corp", "broken", "good")))
    assert judge(doorward, good.token()) == "alice"
    assert judge(doorward, good.token(ttl=-600)) == INVALID
    assert judge(doorward, broken.token()) == UNAVAILABLE


def test_an_issuer_with_a_final_slash_is_discovered(lab):
    issuer = lab.issuer("ES256")
    issuer.discovery["issuer"] = name = f"{issuer.url}/"
    doorward = lab.doorward(policy({"corp": issuer.authenticator(issuer=name)}))
    assert judge(doorward, issuer.token(iss=name)) == "alice"
    assert issuer.calls[0].path == "/.well-known/openid-configuration"


def test_a_private_ca_is_trusted_only_where_it_is_named(lab):
    authority = lab.authority()
    issuer = lab.issuer("ES256", tls=authority.server_context())
    authenticators = {
        "corp": issuer.authenticator(tls={"ca_file": authority.cert_file}),
        "other": issuer.authenticator(tls={"ca_file": lab.authority().cert_file}),
        "system": issuer.authenticator(),
    }
    doorward = lab.doorward(policy(authenticators))
    outcomes = [judge(doorward, issuer.token(), name) for name in authenticators]
    assert outcomes == ["alice", UNAVAILABLE, UNAVAILABLE]


@pytest.mark.parametrize("named_in", ["environment", "policy"])
def test_keys_are_fetched_through_a_proxy(lab, named_in):
    # The name cannot resolve, so only the proxy leads to the issuer.
    authority, name = lab.authority(), "https://idp.invalid"
    issuer = lab.issuer("ES256", tls=authority.server_context(authority.server("idp.invalid")))
    issuer.discovery = {"issuer": name, "jwks_uri": f"{name}/jwks"}
    proxy, unused = lab.own(TunnelProxy(issuer.address)), lab.own(TunnelProxy(issuer.address))
    in_policy = named_in == "policy"
    corp = issuer.authenticator(
        issuer=name, tls={"ca_file": authority.cert_file}, proxy=proxy.url if in_policy else None
    )
    env = {"HTTPS_PROXY": (unused if in_policy else proxy).url, "NO_PROXY": "", "no_proxy": ""}
    doorward = lab.doorward(policy({"corp": corp}), env=env)
    assert judge(doorward, issuer.token(iss=name)) == "alice"
    assert (set(proxy.asked), unused.asked) == ({"CONNECT idp.invalid:443"}, [])


def test_the_bearer_token_file_is_read_again(lab):
    issuer = lab.issuer("ES256")
    doorward = serve(lab, issuer, files={"token": "first-secret\n"}, bearer_token_file="token")
    assert {call.headers["authorization"] for call in issuer.calls} == {"Bearer first-secret"}
    replace_file(doorward, "token", "second-secret\r\n")
    assert issuer.fetches == 1, "a reload keeps the keys"
    issuer.rotate("ES256")
    assert judge(doorward, issuer.token()) == "alice"
    assert issuer.calls[-1].headers["authorization"] == "Bearer second-secret"
    assert "-secret" not in doorward.output


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_jwks_file_is_followed_however_it_is_saved(lab, encoding):
    issuer = lab.issuer("ES256")

    def saved():
        return json.dumps(issuer.jwks(), indent=2).replace("\n", "\r\n").encode(encoding)

    doorward = serve(lab, issuer, files={"jwks.json": saved()}, jwks_file="jwks.json")
    old = issuer.token()
    assert judge(doorward, old) == "alice"
    issuer.rotate("ES256")
    replace_file(doorward, "jwks.json", saved())
    assert [judge(doorward, old), judge(doorward, issuer.token())] == [INVALID, "alice"]
    assert issuer.calls == []


def test_a_changed_audience_ends_cached_tokens(lab):
    issuer = lab.issuer("ES256")
    doorward, token = serve(lab, issuer), issuer.token()
    assert judge(doorward, token) == "alice"
    replace_file(doorward, "doorward.yaml", policy({"corp": issuer.authenticator(audience="other")}))
    assert judge(doorward, token) == INVALID


def test_the_token_cache_is_bounded_in_bytes(lab):
    issuer = lab.issuer("ES256")
    authenticators = {"corp": issuer.authenticator(), "tiny": issuer.authenticator(cache_max_bytes="16KiB")}
    doorward = lab.doorward(policy(authenticators))
    tokens = [issuer.token(jti=str(n)) for n in range(200)]

    def hits(name):
        assert {judge(doorward, token, name) for token in tokens * 2} == {"alice"}
        series = f'doorward_token_cache_lookups_total{{authenticator="{name}",result="hit"}} '
        return int(doorward.get("/metrics").text.partition(series)[2].split()[0])

    assert hits("corp") == 200
    assert hits("tiny") < 100


@pytest.mark.parametrize(("hops", "expected"), [(1, "alice"), (5, "alice"), (6, UNAVAILABLE)])
def test_a_providers_redirects_are_followed_within_its_origin(lab, hops, expected):
    issuer = lab.issuer("ES256")

    def moved(call):
        path = call.path.rstrip("/")
        if (made := len(call.path) - len(path)) < hops:
            return Reply(status=[301, 302, 303, 307, 308][made % 5], headers={"location": f"{call.path}/"})
        return Reply(issuer.jwks() if path == "/jwks" else issuer.discovery)

    issuer.reply = moved
    doorward = lab.doorward(policy({"corp": issuer.authenticator()}), ready=False)
    assert judge(doorward, issuer.token()) == expected
