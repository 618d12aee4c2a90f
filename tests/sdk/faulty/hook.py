"""A webhook with the mistakes that people make."""

from doorward_webhook import allow, main


def decide(envelope):
    mistake = envelope["request"].get("query")
    if mistake == "crash":
        raise RuntimeError("the database is down")
    return None if mistake == "forget" else allow()


main(decide)
