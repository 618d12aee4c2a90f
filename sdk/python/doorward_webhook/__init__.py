"""Write a webhook for Doorward: verify a call, read its envelope, and build the answer."""

from .answer import Answer, Operation, allow, deny, patch, pointer, set_arguments
from .envelope import Context, Envelope, EnvelopeError, Principal, Request, in_group, parse, tool_name
from .server import main, serve
from .signature import SignatureError, verify

__all__ = [
    "Answer",
    "Context",
    "Envelope",
    "EnvelopeError",
    "Operation",
    "Principal",
    "Request",
    "SignatureError",
    "allow",
    "deny",
    "in_group",
    "main",
    "parse",
    "patch",
    "pointer",
    "serve",
    "set_arguments",
    "tool_name",
    "verify",
]
