#!/usr/bin/env python3
"""Stands for your service: it answers with the request line and the identity headers that reached it.

Usage: upstream.py PORT [ADDRESS]
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Echo(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.rfile.read(int(self.headers.get("content-length", 0)))
        identity = {name: value for name, value in sorted(self.headers.items()) if name.startswith("x-auth-")}
        body = json.dumps({"upstream": f"{self.command} {self.path}", **identity}).encode() + b"\n"
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_PUT = do_PATCH = do_DELETE = do_GET


if __name__ == "__main__":
    address = sys.argv[2] if len(sys.argv) > 2 else "127.0.0.1"
    ThreadingHTTPServer((address, int(sys.argv[1])), Echo).serve_forever()
