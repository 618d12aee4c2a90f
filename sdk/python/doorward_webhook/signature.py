"""The proof that a call is Doorward's, and recent."""

import hmac
import re
import time
from collections.abc import Iterable, Sequence
from typing import Protocol

MAX_AGE_SECONDS = 300


class SignatureError(Exception):
    """The call is unsigned, signed with another key, altered or too old. Answer it with 401."""


class Headers(Protocol):
    """A dict, or any framework's headers."""

    def items(self) -> Iterable[tuple[str, str]]: ...


def verify(
    keys: Sequence[bytes],
    headers: Headers,
    body: bytes,
    *,
    max_age_seconds: float = MAX_AGE_SECONDS,
    now: float | None = None,
) -> None:
    """Raises `SignatureError` unless one of `keys` signed `body` recently. `now` is in Unix seconds."""
    check_keys(keys)
    by_name = {name.lower(): value for name, value in headers.items()}
    timestamp, signature = by_name.get("x-toolhive-timestamp", ""), by_name.get("x-toolhive-signature", "")
    if not re.fullmatch("[0-9]{1,15}", timestamp) or not re.fullmatch("sha256=[0-9a-f]{64}", signature):
        raise SignatureError("the signature or its timestamp is missing or malformed")

    signed, given = f"{timestamp}.".encode() + body, bytes.fromhex(signature.removeprefix("sha256="))
    if not any(hmac.compare_digest(given, hmac.digest(key, signed, "sha256")) for key in keys):
        raise SignatureError("the signature matches no key")
    age = (time.time() if now is None else now) - int(timestamp)
    if not abs(age) <= max_age_seconds:
        raise SignatureError("the timestamp is too far from this clock")


def check_keys(keys: Sequence[bytes]) -> None:
    if not all(isinstance(key, bytes) for key in keys):
        raise TypeError("the keys must be a list of bytes")
    # Anybody can sign with an empty key, which is what a secret that failed to mount gives.
    if not keys or not all(key.strip() for key in keys):
        raise ValueError("a key is missing or empty")
