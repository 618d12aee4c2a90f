"""How a step of the model ends a request."""

from collections.abc import Callable, Iterable


class Refusal(Exception):
    """`status` and `message` are a rule's own. `rivals` are other refusals that may come first."""

    def __init__(self, code: str, why: str, status: int | None = None, message: str | None = None):
        self.code, self.why, self.status, self.message = code, why, status, message
        self.rivals: list[Refusal] = []


class TooManyFailures(Refusal):
    """Like a 401, this is about the credential, so an MCP client gets it as an HTTP status."""

    def __init__(self):
        super().__init__("rate_limited", "the address has failed too often")


def in_any_order(steps: Iterable[Callable[[], object]]) -> None:
    """Runs steps whose order the manual leaves open. If several refuse, each of those answers is right."""
    refusals = []
    for step in steps:
        try:
            step()
        except Refusal as refusal:
            refusals += [refusal, *refusal.rivals]
    if refusals:
        refusals[0].rivals = refusals[1:]
        raise refusals[0]
