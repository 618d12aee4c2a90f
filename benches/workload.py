"""The policy, token and requests that the servers are measured on."""

import json
import struct
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from support.check import HOST, check_request
from support.programs import ROOT

ISSUER, AUDIENCE = "https://idp.example.com", "shop-api"
# Kept between runs, so that another server can be set up to trust it.
KEPT = ROOT / "target/bench"
JWKS = KEPT / "jwks.json"
PATH = "/orders/1042"
MAPPED = {"x-auth-user": "alice", "x-auth-groups": "staff,support"}
EXPECTED = [f"--expect={name}={value}" for name, value in MAPPED.items()]

# With the four pseudo-headers and the token, twelve.
HEADERS = {
    "user-agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "accept": "application/json",
    "accept-encoding": "gzip, br",
    "accept-language": "en-GB,en;q=0.9",
    "x-forwarded-for": "192.0.2.1",
    "x-forwarded-proto": "https",
    "x-request-id": "5f0c2b3e-8a41-4d6b-9c1f-2e7d9a3b6c40",
}


def signing_key() -> Any:
    path = KEPT / "key.pem"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        key = rsa.generate_private_key(65537, 2048)
        jwk = jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key(), as_dict=True)
        JWKS.write_text(json.dumps({"keys": [{**jwk, "kid": "bench", "alg": "RS256"}]}))
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        path.write_bytes(key.private_bytes(*form))
    return serialization.load_pem_private_key(path.read_bytes(), None)


KEY = signing_key()


def token(key: Any = KEY, algorithm: str = "RS256", **changed: Any) -> str:
    now = int(time.time())
    claims = {
        "iss": ISSUER,
        "aud": AUDIENCE,
        "sub": "alice",
        "iat": now,
        "exp": now + 7200,
        "jti": str(uuid.uuid4()),
    }
    claims |= {
        "email": "alice@example.com",
        "scope": "orders:read orders:write",
        "groups": ["staff", "support"],
    }
    return jwt.encode(claims | changed, key, algorithm, {"kid": "bench"})


def host(name: str = "shop", domain: str = HOST, routes: int = 10, **route_keys: Any) -> dict[str, Any]:
    paths = ["/orders/{id}", *(f"/area{number}/{{id}}" for number in range(1, routes))]
    return {
        "name": name,
        "domains": [domain],
        "authenticate": ["corp"],
        "headers": {"x-auth-user": "claims.sub", "x-auth-groups": "claims.groups"},
        "routes": [{"path": path, "require": '"support" in claims.groups', **route_keys} for path in paths],
    }


def policy(*hosts: dict[str, Any], log: str = "none", **jwt_keys: Any) -> dict[str, Any]:
    keys = {} if "secret_file" in jwt_keys else {"jwks_file": str(JWKS)}
    return {
        "log": {"decisions": log},
        "authenticators": {"corp": {"jwt": {"issuer": ISSUER, "audience": AUDIENCE, **keys, **jwt_keys}}},
        "hosts": list(hosts or [host()]),
    }


def small_cache_policy(scale: float) -> dict[str, Any]:
    """Its cache is full after a third of 10,000 × `scale` tokens."""
    return policy(cache_max_bytes=max(int(scale * (8 << 20)), 4096))


def require_new_tokens(metrics: str, scale: float) -> None:
    """A full cache takes none of 10,000 tokens that come in turn. A tiny run has too few for that."""
    hits = 'doorward_token_cache_lookups_total{authenticator="corp",result="hit"} 0\n'
    if scale >= 1 and hits not in metrics:
        raise SystemExit("a token that should have been new was found in the cache")


def frame(bearer: str, path: str = PATH, headers: dict[str, str] = HEADERS, **parts: Any) -> bytes:
    message: bytes = check_request(path, headers=headers, token=bearer, **parts).SerializeToString()
    return struct.pack(">BI", 0, len(message)) + message


def http1(method: str, path: str, headers: dict[str, str], body: str = "") -> str:
    lines = {"host": HOST} | headers | ({"content-length": str(len(body))} if body else {})
    return "\r\n".join([f"{method} {path} HTTP/1.1", *map(": ".join, lines.items()), "", body])


def messages_file(folder: Path, messages: Iterable[str]) -> str:
    """The rig's argument for sending these over HTTP/1.1."""
    path = folder / f"messages-{uuid.uuid4()}"
    path.write_text(json.dumps(list(messages)))
    return f"--messages={path}"


def checks_file(folder: Path, frames: Iterable[bytes]) -> str:
    """The rig's argument for sending these."""
    path = folder / f"checks-{uuid.uuid4()}"
    with path.open("wb") as file:
        file.writelines(frames)
    return f"--checks={path}"
