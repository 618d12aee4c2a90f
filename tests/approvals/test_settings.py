"""Mistakes that stop a policy with approvals from loading."""

import pytest

ISSUER = "https://idp.example.com"
INBOX = "https://approvals.example.com"


def policy(gate=None, route=None, **approvals) -> dict:
    audiences = {"agents": "api", "twin": "api", "people": "approvals"}
    return {
        "version": 1,
        "authenticators": {
            name: {"jwt": {"issuer": ISSUER, "audience": each}} for name, each in audiences.items()
        },
        "approvals": {"authenticate": "people"} | approvals,
        "hosts": [
            {
                "name": "shop",
                "domains": ["shop.example.com"],
                "authenticate": "agents",
                "routes": [{"path": "/refund", "approve": gate or {}} | (route or {})],
            }
        ],
    }


MISTAKES = {
    "self-approval by the route's authenticator": (
        policy({"self_approval": True}, authenticate="agents"),
        "approve itself",
    ),
    "self-approval by its twin": (
        policy({"self_approval": True}, authenticate=["people", "twin"]),
        "approve itself",
    ),
    "no approvals": (
        {key: value for key, value in policy().items() if key != "approvals"},
        "nobody could approve",
    ),
    "anonymous approver": (policy(authenticate="anonymous"), "cannot be anonymous"),
    "anonymous requester": (policy(route={"authenticate": "anonymous"}), "callers are anonymous"),
    "approvers read the request": (policy({"approvers": 'request.path == "/"'}), "request"),
    "nobody": (policy({"approvers": {"count": 0}}), "use 1 to 10"),
    "a crowd": (policy({"approvers": {"count": 11}}), "use 1 to 10"),
    "misspelt rule": (policy({"approvers": {"rules": "true", "count": 2}}), "did you mean `rule`"),
    "counted approvers read the request": (
        policy({"approvers": {"rule": 'request.path == "/"', "count": 2}}),
        "request",
    ),
    "two owners": (policy({"self_approval": True, "approvers": {"count": 2}}), "only the owner"),
    "a gate without a tenant": (policy({}, tenant="claims.org"), "a gate here names none"),
    "approvers without tenants": (policy({"tenant": "claims.org"}), "approvals.tenant"),
    "an approver's tenant from the request": (policy(tenant='request.headers["x-org"]'), "request"),
    "SQL as a schema": (policy(schema='a"; DROP TABLE b'), "not a schema's name"),
    "no events": (policy(url=INBOX, notify={"format": "slack", "url": INBOX, "events": []}), "is empty"),
    "no tenants": (policy(url=INBOX, notify={"format": "slack", "url": INBOX, "tenants": []}), "is empty"),
    "long wait": (policy({"wait": "24h 1s"}), "wait"),
    "long use_within": (policy({"use_within": "24h 1s"}), "use_within"),
    "long max_grant": (policy(max_grant="7d 1s"), "max_grant"),
    "long retention": (policy(retention="3651d"), "retention"),
    "no room": (policy(max_pending=0), "max_pending"),
    "store in memory": (policy(store="sqlite::memory:"), "does not name a file"),
    "unknown store": (policy(store="postgresx://db.example.com/a"), "not a store's URL"),
    "unsigned webhook": (policy(url=INBOX, notify={"url": INBOX}), "must be signed"),
    "notification without a link": (policy(notify={"format": "slack", "url": INBOX}), "needs a link"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_a_load_error(lab, mistake):
    written, cause = MISTAKES[mistake]
    done = lab.cli("validate", "--config", lab.write("doorward.yaml", written))
    assert done.returncode == 1
    assert cause in done.stdout + done.stderr


def test_the_greatest_values_load_and_validating_makes_no_store(lab):
    written = policy(
        {"self_approval": True, "wait": "24h", "use_within": "24h"}, max_grant="7d", retention="3650d"
    )
    done = lab.cli("validate", "--config", lab.write("doorward.yaml", written))
    assert done.returncode == 0, done.stderr
    assert not list(lab.folder.glob("*.db"))
