"""What browsers and Redis hold across an upgrade, written out here byte by byte.

A failure means that an upgrade would sign people out, or that replicas of two versions would disagree.
"""

import base64
import hashlib
import json
import os
import time

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from support.identities import host, outcome, policy
from support.redis_server import start_redis

SECRET = "c" * 32
CIPHER = AESGCM(HKDF(hashes.SHA256(), 32, b"doorward", b"cookie").derive(SECRET.encode()))
COOKIE = "__Host-doorward_web"


def count(number: int) -> bytes:
    return number.to_bytes(4, "big")


def fields(*values: str | bytes) -> bytes:
    encoded = [value.encode() if isinstance(value, str) else value for value in values]
    return b"".join(count(len(value)) + value for value in encoded)


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


@pytest.fixture(scope="module")
def issuer(module_lab):
    issuer = module_lab.issuer("ES256")
    issuer.discovery |= {f"{name}_endpoint": f"{issuer.url}/{name}" for name in ["authorization", "token"]}
    return issuer


@pytest.fixture(scope="module")
def redis(module_lab):
    return start_redis(module_lab)


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, redis):
    web = {"issuer": issuer.url, "client_id": "shop", "cookie_secret_files": ["cookie"]}
    authenticators = {"web": {"oidc": web | {"refresh_store": redis.url}}, "api": issuer.authenticator()}
    authenticators["stored"] = {"oidc": web | {"session_store": redis.url}}
    route = {"name": "export", "path": "/export", "rate_limit": {"limit": 2, "per": "90m", "key": '"all"'}}
    api = host("api", rate_limit={"limit": 5, "per": "24h"}, routes=[route])
    limits = {"store": redis.url, "on_error": "deny", "timeout": "5s"}
    return module_lab.doorward(policy(authenticators, api, rate_limits=limits), files={"cookie": SECRET})


def context(issuer, purpose: str, place: str | bytes, authenticator: str = "web") -> bytes:
    return sha256(fields(sha256(fields(authenticator, issuer.url, "shop")), purpose, place))


def seal(content: dict, context: bytes) -> str:
    nonce = os.urandom(12)
    sealed = nonce + CIPHER.encrypt(nonce, json.dumps(content).encode(), context)
    return base64.urlsafe_b64encode(sealed).decode().rstrip("=")


def session(subject: str, renew_at: int) -> dict:
    times = {"started": int(time.time()), "renew_at": renew_at}
    return {"claims": {"sub": subject}, "from_userinfo": [], "refresh_token": "once"} | times


def who(doorward, issuer, content: dict) -> str:
    cookie = f"{COOKIE}={seal(content, context(issuer, 'session', 'web'))}"
    return outcome(doorward.check(host="web", headers={"cookie": cookie}))


def test_a_session_cookie(doorward, issuer):
    assert who(doorward, issuer, session("alice", int(time.time()) + 600)) == "alice"


def test_a_renewal_that_another_replica_made(doorward, issuer, redis):
    key = sha256(b"1000 once")
    renewed = seal(session("renewed", int(time.time()) + 600), context(issuer, "renewal", key))
    redis.command("SET", f"doorward:renewal:{key.hex()}", renewed)
    assert who(doorward, issuer, session("lapsed", 1000)) == "renewed"


def test_a_stored_session_and_the_key_that_a_logout_deletes(doorward, issuer, redis):
    group = sha256(fields(sha256(fields(issuer.url, "shop")), "sub", "alice"))[:16].hex()
    stored = seal(session("alice", int(time.time()) + 600), context(issuer, "stored session", "1", "stored"))
    redis.command("MSET", "doorward:session:1", stored, f"doorward:sessions:{group}", "value")
    ticket = {"id": "1", "groups": [[group, "value"]], "issued": 0, "lost": 0}
    cookie = f"__Host-doorward_stored={seal(ticket, context(issuer, 'ticket', 'stored', 'stored'))}"
    assert outcome(doorward.check(host="stored", headers={"cookie": cookie})) == "alice"
    token = issuer.token(aud="shop", events={"http://schemas.openid.net/event/backchannel-logout": {}})
    doorward.check("/oauth2/backchannel_logout", host="stored", method="POST", body=f"logout_token={token}")
    assert redis.command("EXISTS", f"doorward:sessions:{group}") == "0"


def test_the_cookie_of_a_sign_in_under_way(doorward, issuer):
    answer = doorward.check("/page", host="web", headers={"accept": "text/html"})
    name, _, value = answer.headers["set-cookie"].partition(";")[0].partition("=")
    sealed = base64.urlsafe_b64decode(value + "==")
    login = json.loads(CIPHER.decrypt(sealed[:12], sealed[12:], context(issuer, "login", "web")))
    assert login.keys() == {"attempt", "return_to", "began"}
    assert login["attempt"].keys() == {"state", "nonce", "verifier"}
    assert name == f"{COOKIE}~login~{sha256(login['attempt']['state'].encode()).hex()[:16]}"


def test_the_keys_of_rate_limits(doorward, issuer, redis):
    assert doorward.check("/export", host="api", token=issuer.token()).allowed
    of_host = sha256(fields("api", "5 per 1day") + count(0))
    of_route = sha256(fields("api.export", "2 per 1h 30m") + count(1) + fields('"all"'))
    digests = [sha256(fields(of_host, "api", "alice")), sha256(fields(of_route, "all"))]
    stored = redis.command("KEYS", "doorward:rate:*").split()
    assert set(stored) == {f"doorward:rate:{digest.hex()}" for digest in digests}
