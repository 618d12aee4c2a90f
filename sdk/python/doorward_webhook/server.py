"""An HTTP server that passes on only fresh, signed envelopes."""

import json
import logging
import re
import socket
import sys
from collections.abc import Callable, Sequence
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from .answer import Answer
from .envelope import Envelope, EnvelopeError, parse
from .signature import MAX_AGE_SECONDS, SignatureError, check_keys, verify

Decide = Callable[[Envelope], Answer]

MAX_BODY_BYTES = 4 << 20
MAX_DISCARDED_BYTES = 64 << 20
IDLE_SECONDS = 120

log = logging.getLogger("doorward_webhook")


def main(decide: Decide) -> None:
    """Serves as the command line says: `PROGRAM ADDRESS SECRET_FILE [SECRET_FILE]`."""
    if len(sys.argv) not in (3, 4):
        sys.exit(f"usage: {sys.argv[0]} ADDRESS SECRET_FILE [SECRET_FILE]")
    try:
        # Every byte is part of the key, a final newline too.
        serve(decide, sys.argv[1], [Path(file).read_bytes() for file in sys.argv[2:]])
    except (OSError, ValueError) as error:
        sys.exit(f"cannot serve: {error}")


def serve(
    decide: Decide,
    address: str,
    keys: Sequence[bytes],
    *,
    max_age_seconds: float = MAX_AGE_SECONDS,
    max_body_bytes: int = MAX_BODY_BYTES,
) -> None:
    """Answers calls at `HOST:PORT` for ever, with a thread for each connection."""
    check_keys(keys)
    host, colon, port = address.rpartition(":")
    if not colon or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"the address {address} is not HOST:PORT")

    class Handler(_JsonHandler):
        def do_POST(self) -> None:
            length = self.headers.get("content-length", "")
            if not re.fullmatch("[0-9]{1,15}", length):
                return self.refuse(411, "the call has no content-length")
            if int(length) > max_body_bytes:
                self.discard(int(length))
                return self.refuse(413, "the body is too large")
            body = self.rfile.read(int(length))
            try:
                verify(keys, self.headers, body, max_age_seconds=max_age_seconds)
                envelope = parse(body)
            except SignatureError as error:
                return self.refuse(401, str(error))
            except EnvelopeError as error:
                return self.refuse(400, str(error))
            self.reply(*_answer(decide, envelope))

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        request_queue_size = 128

    with Server((host.strip("[]"), int(port)), Handler) as server:
        server.serve_forever()


def _answer(decide: Decide, envelope: Envelope) -> tuple[int, str]:
    uid = envelope["uid"]
    try:
        answer = decide(envelope)
    except Exception:
        log.exception("the webhook failed")
        return 500, json.dumps({"error": "the webhook failed"})
    # A forgotten or unwritable answer goes out without a verdict, which refuses. A 500 might fail open.
    head = {"version": "v0.1.0", "uid": uid}
    try:
        return 200, json.dumps({**head, **(answer if isinstance(answer, dict) else {})}, allow_nan=False)
    except Exception:
        log.exception("the answer is not JSON")
        return 200, json.dumps(head)


class _JsonHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = IDLE_SECONDS

    def discard(self, length: int) -> None:
        # A caller that is cut off while it sends sees an outage, which might fail open, and not the 413.
        left = min(length, MAX_DISCARDED_BYTES)
        while left and (piece := self.rfile.read(min(left, 1 << 16))):
            left -= len(piece)

    def refuse(self, status: int, why: str) -> None:
        log.warning("refused a call: %s", why)
        self.reply(status, json.dumps({"error": why}))

    def reply(self, status: int, text: str) -> None:
        body = text.encode()
        self.send_response_only(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        if status != 200:
            self.send_header("connection", "close")
        self.end_headers()
        self.wfile.write(body)
