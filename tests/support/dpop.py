"""A DPoP client's key and its proofs, signed with PyJWT."""

import base64
import hashlib
import json
import time
import uuid

from .issuer import Key


def sha256(text: str) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).decode().rstrip("=")


class Holder:
    def __init__(self, algorithm: str = "ES256"):
        self.key = Key(algorithm)
        self.jwk = {name: value for name, value in self.key.jwk.items() if name not in ("kid", "alg", "use")}
        self.thumbprint = sha256(json.dumps(self.jwk, sort_keys=True, separators=(",", ":")))

    def proof(self, url: str, token: str | None = None, method: str = "GET", header=None, **claims) -> str:
        """Claims and header members override the defaults, and None drops one."""
        defaults = {"jti": uuid.uuid4().hex, "htm": method, "htu": url, "iat": int(time.time())}
        header = {"typ": "dpop+jwt", "jwk": self.jwk, "kid": None} | (header or {})
        return self.key.sign(defaults | {"ath": token and sha256(token)} | claims, header)

    def headers(self, url: str, token: str, method: str = "GET", **changes) -> dict:
        return {"authorization": f"DPoP {token}", "dpop": self.proof(url, token, method, **changes)}
