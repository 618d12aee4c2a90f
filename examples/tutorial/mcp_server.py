#!/usr/bin/env python3
"""Stands for your MCP server. It has three tools that only say what they would do, and it checks nobody.

Usage: mcp_server.py PORT
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

# Each tool's integer arguments, and its answer.
TOOLS = {
    "get_order": (["order"], "Order {order} has shipped."),
    "refund_order": (["order", "amount"], "Refunded {amount} on order {order}."),
    "delete_order": (["order"], "Deleted order {order}."),
}


def answer(method: str, params: dict[str, Any]) -> dict[str, Any]:
    match method:
        case "initialize":
            server = {"name": "orders", "version": "1"}
            return {
                "result": {
                    "protocolVersion": "2025-11-25",
                    "capabilities": {"tools": {}},
                    "serverInfo": server,
                }
            }
        case "ping":
            return {"result": {}}
        case "tools/list":
            return {"result": {"tools": [describe(name) for name in TOOLS]}}
        case "tools/call":
            try:
                text = TOOLS[params["name"]][1].format_map(params["arguments"])
            except KeyError as missing:
                return {"error": {"code": -32602, "message": f"No such tool or argument: {missing}"}}
            return {"result": {"content": [{"type": "text", "text": text}]}}
    return {"error": {"code": -32601, "message": "Method not found"}}


def describe(tool: str) -> dict[str, Any]:
    arguments = TOOLS[tool][0]
    properties = {name: {"type": "integer"} for name in arguments}
    return {"name": tool, "inputSchema": {"type": "object", "properties": properties, "required": arguments}}


class Server(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["content-length"])))
        if "id" not in message:
            self.reply(202)
            return
        outcome = answer(message["method"], message.get("params", {}))
        self.reply(200, json.dumps({"jsonrpc": "2.0", "id": message["id"], **outcome}).encode())

    def do_GET(self) -> None:
        """There is no event stream to open."""
        self.reply(405)

    def reply(self, status: int, body: bytes = b"") -> None:
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Server).serve_forever()
