"""The events and fields that docs/siem.md tells people to index are in a real log."""

import json
import re

from support.approval_desk import Desk, Person, SqliteStore
from support.backend import Reply
from support.backend_policy import PATIENT, tool_call
from support.programs import ROOT

PAGE = (ROOT / "docs/siem.md").read_text()


def test_every_event_and_field_of_the_guide_is_logged_at_the_default_level(lab):
    desk = Desk(lab, lab.issuer(), SqliteStore(lab.folder / "approvals.db")).wait_for_store()
    doorward, agent, broken = desk.doorward, desk.agent(), lab.backend(Reply(status=500))
    desk.policy["backends"] = {"hook": {"url": broken.url, "timeout": PATIENT, "on_error": "allow"}}
    desk.policy["hosts"][0]["routes"] += [
        {"path": "/advised", "check": "hook"},
        {"path": "/trial", "require": "false", "shadow": True},
    ]
    desk.reload("doorward.yaml", {"version": 1} | desk.policy)

    assert agent.send("/advised").allowed and agent.send("/trial").allowed
    assert agent.send("/mcp", **tool_call("drop_table")).status == 200
    grant = desk.approver.grant(doorward.wait_for_log("decision", outcome="deny", status=200)["approval_id"])
    desk.approver.approve(agent.ask())
    desk.approver.approve(agent.ask("/pair"))
    desk.approver.call("DELETE", f"/v1/grants/{grant['id']}")
    Person(desk.address, "no-token").call("GET", "/v1/grants")
    doorward.write("doorward.yaml", "version: 0")

    section = PAGE.partition("## The events")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", section, re.MULTILINE)
    assert len(rows) == section.count("\n| ") - 1
    for event, fields in rows:
        assert doorward.wait_for_log(event)["level"] != "debug"
        logged = {name for line in doorward.logs(event) for name in line}
        assert set(re.findall(r"`(\w+)`", fields)) <= logged, event

    sample = json.loads(re.search(r"```json\n(.*)", PAGE)[1])
    real = doorward.wait_for_log(sample["event"], via=sample["via"])
    assert (sample | {"time": real["time"], "approval_id": real["approval_id"]}).items() <= real.items()
