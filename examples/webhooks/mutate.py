#!/usr/bin/env python3
"""A mutating webhook: sets the argument `requested_by` of every MCP tool call to the caller.

Usage: mutate.py ADDRESS SECRET_FILE [SECRET_FILE]
"""

import sys
from pathlib import Path

# Not needed once the library is installed.
sys.path.insert(0, str(Path(__file__).resolve().parent / "../../sdk/python"))

from doorward_webhook import Answer, Envelope, allow, main, patch, set_arguments


def decide(envelope: Envelope) -> Answer:
    if envelope.get("mcp_request", {}).get("method") != "tools/call":
        return allow()
    caller = (envelope.get("principal") or {}).get("sub") or "anonymous"
    return patch(set_arguments(envelope, {"requested_by": caller}))


if __name__ == "__main__":
    main(decide)
