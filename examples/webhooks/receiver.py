"""For webhooks that import `receiver` and work on untyped dicts. New ones import `doorward_webhook`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

sys.path.insert(0, str(Path(__file__).resolve().parent / "../../sdk/python"))

from doorward_webhook import Answer, SignatureError, main, verify
from doorward_webhook.envelope import member

__all__ = ["Json", "is_signed", "member", "serve"]

Json = dict[str, Any]


def serve(decide: Callable[[Json], Json]) -> None:
    main(lambda envelope: cast(Answer, decide(dict(envelope))))


def is_signed(secret: bytes, timestamp: str, signature: str, body: bytes) -> bool:
    try:
        verify([secret], {"x-toolhive-timestamp": timestamp, "x-toolhive-signature": signature}, body)
    except SignatureError:
        return False
    return True
