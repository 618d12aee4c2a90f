"""What becomes of a request, in the terms in which the server and the model are compared."""

from dataclasses import dataclass, fields

# Beside the reason codes: an allow, and a route's `respond`.
OK, ANSWERED = "ok", "answered"
# Bodies whose wording is Doorward's own.
USUAL_JSON, USUAL_PAGE, JSON_RPC = "the usual JSON", "the usual page", "a JSON-RPC error"
CREDENTIAL = "the token"
NOTE_HEADER = "x-note"


@dataclass(frozen=True, repr=False)
class Outcome:
    code: str
    # On an allow: the watched headers as the upstream gets them, and the metadata that the policy sets.
    upstream: dict | None = None
    metadata: dict | None = None
    # Otherwise, what the client gets. `message` is a rule's own.
    status: int | None = None
    headers: dict | None = None
    body: object = None
    message: str | None = None

    @property
    def passes(self) -> bool:
        return self.code in (OK, ANSWERED)

    def __repr__(self) -> str:
        parts = [f"{each.name}={value!r}" for each in fields(self)[1:] if (value := getattr(self, each.name))]
        return " ".join([self.code, *parts])
