"""Rules read lists and tables from files, and follow changes to them."""

import re

import jwt
import pytest
import yaml
from cryptography.hazmat.primitives import serialization

from support.approval_desk import Desk, SqliteStore
from support.backend import Reply
from support.check import HOST
from support.identities import mistakes, replace_file
from support.issuer import Key
from support.programs import ROOT

STAFF = {"staff": {"file": "staff.txt"}}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


def policy(data: dict, **host) -> dict:
    host = {"name": "shop", "domains": [HOST], "authenticate": "anonymous"} | host
    return {"version": 1, "data": data, "hosts": [host]}


def test_the_manuals_example(lab, issuer):
    page = (ROOT / "docs/data.md").read_text()
    example, staff, plans = re.findall(r"^```\w*\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    files = {"staff.txt": staff, "plans.yaml": plans, "offices.list": "10.4.0.0/20\n2001:db8::/32\n"}
    settings = yaml.safe_load(example) | {"authenticators": {"corp": issuer.authenticator()}}
    doorward = lab.doorward(settings, files=files)

    def check(path, email="Grace@example.com", org="acme", source_ip="::ffff:10.4.1.1"):
        return doorward.check(path, token=issuer.token(email=email, org=org), source_ip=source_ip)

    assert check("/admin/a").headers["x-plan"] == "gold"
    assert check("/admin/a", email="eve@example.com").status == 403
    assert check("/admin/a", source_ip="10.4.16.1").status == 403
    assert [check("/export", org=org).status for org in ("acme", "1042", "other")] == [200, 403, 403]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "\ufeffada \r\n\r\n  # a comment\r\n\u00a0c#d\u200b\t# why\r\né\r\n\r\n"),
        ("a.txt", "ada\r\nc#d\r\né".encode("utf-16")),
        ("a", "ada\rc#d\ré\r"),
        ("a.JSON", '\ufeff[\r\n\t"ada", "c#d", "\\u00e9"]\r\n'),
        ("a.yml", "\ufeff---\r\n# a comment\r\n- ada \r\n- c#d\r\n- 'é'\r\n"),
    ],
)
def test_every_way_of_saving_a_list_reads_the_same(lab, name, content):
    lab.write(name, content)
    config = lab.write("p.yaml", policy({"a": {"file": name}}, require='data.a == ["ada", "c#d", "é"]'))
    assert "\nALLOW" in lab.cli("explain", "-c", config, f"http://{HOST}/").stdout


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.txt", "ada\n- hush\n", "a.txt: line 2 looks like YAML or JSON"),
        ("a.txt", '"hush"\n', "line 1 is in quotes"),
        ("a.txt", "hush,\n", "ends with a separator"),
        ("a.txt", "hush\tadmin\n", "has a tab"),
        ("a.txt", b"ada\nh\xe9\n", "not UTF-8"),
        ("a.csv", "name\nhush\n", "a file of columns"),
        ("a.yaml", "hush\nada\n", "add `format: lines`"),
        ("a.yaml", "# nobody\n", "write `[]`"),
        ("a.yaml", "a: 1\na: 2\n", "duplicate"),
        ("a.yaml", "1: a\n'1': b\n", "given twice"),
        ("a.yaml", "a:\n\u00a0\u00a0hush: 1\n", "line 2 has a no-break space"),
        ("a.yaml", "a:\n\thush: 1\n", "not tabs"),
        ("a.yaml", "- !hush a\n", "a YAML tag"),
        ("a.json", '{"a": {"b": 1, "b": 2}}', "duplicate"),
        ("a.json", '["hush",\n]', "line 2"),
        ("a.json", "\n", "write `[]`"),
        ("a.json", '```json\n["hush"]\n```\n', "line 1 is a Markdown fence"),
        ("a.yaml", "- hush\n```\n", "line 2 is a Markdown fence"),
    ],
)
def test_a_file_that_would_be_misread_is_one_mistake(lab, name, content, said):
    found = mistakes(lab, policy({"a": {"file": name}}, require="'x' in data.a"), {name: content})
    assert said in found
    assert "1 mistake" in found
    assert "hush" not in found


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.txt", "ada\nhushe\u0301\n", "a.txt: line 2 has an accent that is stored apart"),
        ("a.txt", "hush\u00a0now\n", "line 1 has a no-break space or an invisible character"),
        ("a.json", '["hush #\u200b"]', "line 1 has a no-break space or an invisible character"),
        ("a.yaml", "- ada\n- hush\u200b\n", "line 2 has a no-break space or an invisible character"),
        ("a.txt", "\ufeff\u00a0hushé\u200b # e\u0301\n", None),
        ("a.yaml", "- hushé # e\u0301\n", None),
    ],
)
def test_a_value_that_only_looks_like_a_claim_draws_a_warning(lab, name, content, said):
    lab.write(name, content)
    config = lab.write("p.yaml", policy({"a": {"file": name}}, require="!('x' in data.a)"))
    done = lab.cli("validate", "-c", config)
    output = done.stdout + done.stderr
    assert (done.returncode, output.count(said or "warning")) == (0, 1 if said else 0), output
    assert "hush" not in output


def test_names_are_checked_at_load(lab):
    files = {"staff.txt": "ada"}
    assert "did you mean `staff`?" in mistakes(lab, policy(STAFF, require="'a' in data.staf"), files)
    assert "there is no `data.staff`" in mistakes(lab, policy({}, require="'a' in data.staff"))
    assert "cannot write `data.a-b`" in mistakes(lab, policy({"a-b": {"file": "staff.txt"}}), files)


def test_a_yaml_file_of_data_can_lie_among_policy_files(lab):
    lab.write("all/plans.yaml", {"acme": "gold"})
    lab.write("all/p.yaml", policy({"plans": {"file": "./plans.yaml"}}, require="data.plans.acme == 'gold'"))
    doorward = lab.doorward({}, args=["--config", lab.folder / "all"])
    assert doorward.check().status == 200
    replace_file(doorward, lab.folder / "all/plans.yaml", {"acme": "free"})
    assert doorward.check().status == 403


def test_a_change_reaches_all_that_is_kept_for_a_credential(lab, issuer):
    pem = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    role, sessions = "data.roles[identity.subject]", lab.backend(Reply({"id": "alice"}))
    remote = {"url": sessions.url, "from": {"cookie": "sid"}, "subject": "response.body.id", "timeout": "30s"}
    settings = policy(
        {"roles": {"file": "roles.json"}},
        authenticate=["corp", "sessions"],
        headers={"x-role": role, "x-claim": "claims.role"},
        upstream_token={"claims": {"role": role}},
        routes=[{"path": "/admin", "require": f"{role} == 'admin'"}],
    ) | {
        "signing": {"key_files": "key.pem"},
        "authenticators": {
            "corp": issuer.authenticator() | {"map_claims": {"role": role}},
            "sessions": {"remote": remote | {"claims": {"role": "data.roles[response.body.id]"}}},
        },
    }
    files = {"roles.json": {"alice": "admin"}, "key.pem": Key("ES256").private.private_bytes(*pem)}
    doorward = lab.doorward(settings, files=files)
    credentials = [{"token": issuer.token("alice")}, {"headers": {"cookie": "sid=1"}}]

    def seen(credential):
        headers = doorward.check(**credential).headers
        signed = jwt.decode(headers["x-auth-token"], options={"verify_signature": False})
        status = doorward.check("/admin", **credential).status
        return status, headers["x-role"], headers["x-claim"], signed["role"]

    assert [seen(each) for each in credentials * 2] == [(200, "admin", "admin", "admin")] * 4
    replace_file(doorward, "roles.json", {"alice": "guest"})
    assert [seen(each) for each in credentials] == [(403, "guest", "guest", "guest")] * 2
    replace_file(doorward, "roles.json", '{"alice": "admin"', "reload_failed")
    assert seen(credentials[0]) == (403, "guest", "guest", "guest")


def test_approvals_read_the_data_of_the_day(lab, issuer):
    desk = Desk(lab, issuer, SqliteStore(lab.folder / "a.db"), files={"staff.txt": "bot\nfiona"})
    gate = {"approvers": "identity.subject in data.staff", "wait": "200s"}
    route = {"path": "/hold", "body": {}, "require": "identity.subject in data.staff", "approve": gate}
    desk.policy["hosts"][0]["routes"] = [route]
    desk.wait_for_store().reload("doorward.yaml", desk.policy | {"version": 1, "data": STAFF})

    held = desk.agent("bot").hold()
    desk.reload("staff.txt", "bot\nnoor")
    assert desk.approver.decide(held.id, "approve").status == 404
    desk.person("noor").approve(held.id)
    assert held.answer().status == 200

    held = desk.agent("bot").hold()
    desk.reload("staff.txt", "noor")
    desk.person("noor").approve(held.id)
    assert (held.answer().status, held.answer().error) == (403, "policy_denied")


def test_explain_shows_only_the_size_of_a_list(lab):
    lab.write("staff.txt", "\n".join(f"user{number}" for number in range(100_000)))
    config = lab.write("p.yaml", policy(STAFF, require="request.query.name in data.staff"))
    assert "\nALLOW" in lab.cli("explain", "-c", config, f"http://{HOST}/?name=user99999").stdout
    refused = lab.cli("explain", "-c", config, f"http://{HOST}/?name=eve").stdout
    assert "data.staff is of size 100000" in refused
    assert "user0" not in refused


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ('!(request.source_ip in ["10.0.0.1", "10.4.0.0/20"])', 'cidr("10.4.0.0/20").containsIP('),
        ('"fd00::/8" != request.destination_ip', "never equals the network fd00::/8"),
        ('["10.0.0.0/8"].all(net, net != request.source_ip)', "never equals the network"),
        ('ip(request.source_ip) != cidr("10.0.0.0/8")', "never equals the network"),
        ('ip(request.source_ip) != "10.0.0.1"', "never equals text"),
        ("!(request.source_ip in data.networks)", "data.networks.exists(net, cidr(net)"),
        ("!(request.source_ip in data.nets.banned)", "data.nets.banned.exists(net, cidr(net)"),
        ("!(request.source_ip in data.nets[request.host])", "the networks in `data.nets[…]`"),
        ("data.nets.sites.all(site, site.net != request.source_ip)", "networks in `data.nets.sites.net`"),
        ('!(request.?source_ip.orValue("") in ["10.0.0.0/8"])', "never equals the network 10.0.0.0/8"),
        ("request.source_ip in data.nets.hosts", None),
        ('now.getHours("Europe/Berlim") < 17', 'no time zone "Europe/Berlim"'),
        ('now.getHours("Europe/Berlin") < now.getHours("-08:00")', None),
        ('request.source_ip in data.addresses || request.source_ip in ["10.0.0.1"]', None),
        ('["10.0.0.0/8"].exists(net, cidr(net).containsIP(request.source_ip))', None),
    ],
)
def test_a_rule_that_misleads_draws_a_warning_at_each_place(lab, rule, said):
    lab.write("networks", "10.0.0.1\n10.4.0.0/20\n")
    lab.write("addresses", "10.0.0.1\n")
    data = {name: {"file": name} for name in ("networks", "addresses")} | {"nets": {"file": "nets.yaml"}}
    lab.write("nets.yaml", "{banned: [10.0.0.0/8], hosts: [10.0.0.1], sites: [{net: 10.0.0.0/8}]}")
    routes = [{"path": path, "require": rule} for path in ("/a", "/b")]
    done = lab.cli("validate", "--config", lab.write("p.yaml", policy(data, routes=routes)))
    output = done.stdout + done.stderr
    assert done.returncode == 0
    assert output.count(said or "warning") == (2 if said else 0), output
