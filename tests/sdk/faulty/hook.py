"""A webhook with the mistakes that people make."""

from doorward_webhook import allow, deny, main


def decide(envelope):
    mistake = envelope["request"].get("query")
    if mistake == "crash":
        raise RuntimeError("the database is down")
    if mistake == "unwritable":
        return deny("too_much", "Too much.", details={"amount": float("inf")})
    return None if mistake == "forget" else allow()


main(decide)
