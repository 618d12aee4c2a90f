#!/usr/bin/env python3
"""A validating webhook: only the group `admins` may DELETE, or call a `delete_*` MCP tool.

Usage: validate.py ADDRESS SECRET_FILE [SECRET_FILE]
"""

import sys
from pathlib import Path

# Not needed once the library is installed.
sys.path.insert(0, str(Path(__file__).resolve().parent / "../../sdk/python"))

from doorward_webhook import Answer, Envelope, allow, deny, in_group, main, tool_name


def decide(envelope: Envelope) -> Answer:
    is_admin = in_group(envelope, "admins")
    if deletes(envelope) and not is_admin:
        return deny("admins_only", "Only admins may delete.")
    return allow(headers={"x-auth-tier": "admin" if is_admin else "standard"})


def deletes(envelope: Envelope) -> bool:
    if tool := tool_name(envelope):
        return tool.startswith("delete_")
    request = envelope.get("request")
    return request is not None and request["method"] == "DELETE"


if __name__ == "__main__":
    main(decide)
