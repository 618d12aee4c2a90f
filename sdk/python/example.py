from doorward_webhook import Answer, Envelope, allow, deny, in_group, main


def decide(envelope: Envelope) -> Answer:
    request = envelope.get("request")
    if request and request["method"] == "DELETE" and not in_group(envelope, "admins"):
        return deny("admins_only", "Only admins may delete.")
    return allow()


main(decide)
