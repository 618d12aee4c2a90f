"""What an approver is shown by the gates for Slack, GitHub, Stripe and Gmail."""

import base64
import functools
import re

import pytest
import yaml

from support.approval_desk import Person
from support.check import check_request
from support.ports import free_address
from support.programs import ROOT

MAIL = ["To: kim@example.com", "Bcc: lee@example.com", "Subject: Café?", "", "At noon???>>>"]
RAW = base64.urlsafe_b64encode("\r\n".join(MAIL).encode()).decode()


@pytest.fixture(scope="module")
def ask(module_lab, issuer):
    """Sends a case's request to the folder's policy, and gives the record as its owner sees it."""

    @functools.cache
    def start(service):
        text = (ROOT / f"policies/approvals-{service}/policy.yaml").read_text()
        policy, api = yaml.safe_load(text.replace("https://idp.example.com", issuer.url)), free_address()
        policy["approvals"]["store"] = f"sqlite:{module_lab.folder / service}.db"
        return module_lab.doorward(policy | {"listen": {"approvals": api}}), api

    def ask(service, case):
        (doorward, api), (method, _, url) = start(service), case["request"].rpartition(" ")
        host, _, path = url.removeprefix("https://").partition("/")
        headers = case.get("headers", {}) | {"x-agent-token": issuer.token("alice", aud="agent-egress")}
        body = case.get("body", "")
        if not body:
            headers["content-length"] = "0"
        request = check_request(f"/{path}", method=method or "GET", host=host, headers=headers, body=body)
        # A deadline shorter than the wait, so that nothing is held.
        refusal = doorward.client.send(request, 30).json()
        assert refusal["error"] == "approval_pending", doorward.logs("decision")[-1:]
        return Person(api, issuer.token("alice", aud="approvals")).get(refusal["approval_id"])

    return ask


SUMMARIES = {
    "slack": {
        "Post to C024": 1,
        "Schedule a message to C024": 1,
        "Edit a message in C024": 1,
        "Delete a message in C024": 1,
        "Invite people to C024": 1,
        "Remove someone from C024": 1,
        "Archive C024": 2,
    },
    "github": {
        "Open an issue in acme/shop: Checkout fails": 1,
        "Comment on acme/shop#7": 1,
        "Propose fix/typo for main in acme/shop": 1,
        "Merge acme/shop#7 at a3f9c2d47be0815c6d2e94f07a1b38c5d6e7f801": 1,
        "Run deploy.yml on main in acme/shop": 1,
        "Release v1.4.0 of acme/shop": 1,
        "Delete /repos/acme/shop/git/refs/heads/fix/typo": 1,
        "Delete /repos/acme/shop/git/refs/heads%2Ffix%2Ftypo": 1,
        "Delete the repository acme/shop": 2,
    },
    "stripe": {
        "Refund 5001 of pi_1": 1,
        "Refund all of ch_1": 1,
        "Refund 0 of ch_1": 1,
        "Refund 100 of ch_1": 1,
        "Charge 2000 (smallest unit of usd)": 1,
        "Cancel sub_1": 1,
        "Pay out 110000 (smallest unit of usd)": 2,
        "Transfer 40000 (smallest unit of usd) to acct_1": 2,
    },
    "gmail": {
        "Send an email as me": 1,
        "Send a draft as me": 1,
        "Move the message 18c2f to the trash": 1,
        "Delete the message 18c2f for good": 1,
        "Delete 2 messages for good": 1,
    },
}


@pytest.mark.parametrize("service", SUMMARIES)
def test_each_case_that_asks_has_its_summary_and_number_of_people(ask, service):
    cases = yaml.safe_load((ROOT / f"policies/approvals-{service}/cases.yaml").read_text())["cases"]
    records = [
        ask(service, case) for case in cases if "approval" in case or case["expect"] == "approval_pending"
    ]
    assert {record["summary"]: record["approvals_needed"] for record in records} == SUMMARIES[service]


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("messages/send", {"raw": RAW}),
        ("messages/send", {"raw": RAW.rstrip("=").replace("-", "+").replace("_", "/")}),
        ("drafts/send", {"id": "r1", "message": {"raw": RAW}}),
    ],
)
def test_an_email_is_shown_as_its_lines(ask, path, body):
    request = f"POST https://gmail.googleapis.com/gmail/v1/users/me/{path}"
    record = ask("gmail", {"request": request, "body": body})
    assert (record["payload"], record["can_decide"]) == (MAIL, True)


def test_a_card_is_not_shown(ask):
    case = {
        "request": "POST https://api.stripe.com/v1/payment_intents",
        "headers": {"content-type": "application/x-www-form-urlencoded"},
        "body": "amount=1&currency=usd&payment_method_data[card][number]=4242424242424242",
    }
    assert ask("stripe", case)["payload"]["body"]["payment_method_data[card][number]"] == "[redacted]"


def test_the_paragraph_for_a_prompt_explains_every_refusal():
    codes = re.findall(
        r"^\| [45]\d\d \| `(\w+)` \|", (ROOT / "docs/configuration.md").read_text(), re.MULTILINE
    )
    paragraph = (ROOT / "docs/agents.md").read_text().partition("```text")[2]
    assert "approval_pending" in codes
    assert [code for code in codes if f'"{code}"' not in paragraph] == []


def test_the_hosts_can_be_copied_into_one_policy(lab):
    first, *others = ((ROOT / f"policies/approvals-{name}/policy.yaml").read_text() for name in SUMMARIES)
    text = first + "".join(other.partition("\nhosts:\n")[2] for other in others)
    anchors = re.findall(r" &([\w-]+) ", text)
    assert len(anchors) == len(set(anchors))
    cases = [ROOT / f"policies/approvals-{name}/cases.yaml" for name in SUMMARIES]
    done = lab.cli("test", "--config", lab.write("all.yaml", text), *cases)
    assert done.returncode == 0, done.stdout + done.stderr
