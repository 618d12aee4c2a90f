"""Loading a policy. Each file in mistakes/ ends with its expected message, in lines that start `#>`."""

import codecs
from pathlib import Path

import pytest

from support.check import HOST
from support.ports import free_address

MISTAKES = sorted(Path(__file__).with_name("mistakes").glob("*.yaml"))
SHOP = {"name": "shop", "domains": HOST, "authenticate": "anonymous"}
TEXT = f"""\
version: 1
hosts:
  - name: café
    domains: [{HOST}]
    authenticate: [anonymous]
    require: >
      request.method == "GET"
      && request.path != "/é"
"""


def validate(lab, policy, **options):
    lab.write("doorward.yaml", {"version": 1} | policy if isinstance(policy, dict) else policy)
    return lab.cli("validate", **options)


@pytest.mark.parametrize("path", MISTAKES, ids=lambda path: path.stem)
def test_a_mistake_is_reported_with_its_place_its_cause_and_a_fix(lab, path):
    expected = [line.removeprefix("#> ") for line in path.read_text().splitlines() if line.startswith("#> ")]
    result = lab.cli("validate", "--config", path.name, cwd=path.parent)

    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.replace(path.name, "FILE").splitlines() == expected


def test_a_mistake_stops_the_server_with_the_same_message(lab):
    refused = validate(lab, TEXT.replace("require", "requires"))
    served = lab.cli("serve", "--grpc", free_address(), "--admin", free_address())

    assert served.returncode == 1
    assert "doorward.yaml:6:5: unknown key `requires`" in refused.stderr
    assert refused.stderr in served.stderr


def test_a_missing_file_points_to_init(lab):
    result = lab.cli("validate")

    assert result.returncode == 1
    assert result.stderr.startswith("doorward.yaml: cannot read it") and "doorward init" in result.stderr


def test_validate_calls_nothing_and_writes_nothing(lab):
    issuer, webhook = lab.issuer(), lab.backend()
    policy = {
        "authenticators": {"corp": issuer.authenticator()},
        "backends": {"hook": {"url": webhook.url}},
        "approvals": {"authenticate": "corp"},
        "hosts": SHOP | {"authenticate": "corp", "check": "hook"},
    }

    assert validate(lab, policy).stdout.startswith("ok: 1 host, policy ")
    assert issuer.calls == webhook.calls == []
    assert [path.name for path in lab.folder.iterdir()] == ["doorward.yaml"]


SAVED_AS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16 with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a BOM": lambda text: text.encode("utf-16-le"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_every_way_of_saving_gives_the_same_policy_and_the_same_places(lab, save):
    plain = validate(lab, TEXT).stdout
    assert plain.startswith("ok")
    assert validate(lab, save(TEXT)).stdout == plain
    assert validate(lab, save(TEXT + "    colour: blue\n")).stderr.startswith(
        "doorward.yaml:9:5: unknown key"
    )


def test_a_code_page_is_refused_with_its_line(lab):
    assert validate(lab, TEXT.encode("cp1252")).stderr.startswith("doorward.yaml:3:1: this is not UTF-8")


def test_files_and_folders_make_one_policy(lab):
    lab.write("keys/jwks.json", (issuer := lab.issuer()).jwks())
    corp = issuer.authenticator(jwks_file="jwks.json")
    lab.write("keys/corp.yaml", {"version": 1, "authenticators": {"corp": corp}})
    lab.write("hosts/a.yaml", {"version": 1, "hosts": SHOP | {"authenticate": "corp"}})
    lab.write("hosts/b.yml", {"version": 1, "hosts": SHOP | {"name": "b", "domains": "b.test"}})
    for ignored in [".a.yaml", "a.yaml.bak", "a.cases.yaml", "cases.yaml", "README.md", "old/a.yaml"]:
        lab.write(f"hosts/{ignored}", "not: [a policy")

    assert lab.cli("validate", "-c", "hosts", "-c", "keys/corp.yaml").stdout.startswith("ok: 2 hosts")


def test_files_may_not_contradict_each_other(lab):
    for name in "ab":
        shared = {"log": {"decisions": "all"}, "authenticators": {"mesh": {"mtls": {}}}}
        lab.write(f"all/{name}.yaml", {"version": 1, **shared, "hosts": SHOP | {"name": name}})

    assert lab.cli("validate", "-c", "all").stderr.splitlines()[::2] == [
        "all/b.yaml:2:1: `log` is set in an earlier file too",
        "all/b.yaml:5:3: `mesh` is defined in another file too",
        f"all/b.yaml:9:12: {HOST} is already a domain of `a`",
        "3 mistakes",
    ]


def test_an_empty_folder_is_a_mistake(lab):
    assert "this folder has no .yaml file" in lab.cli("validate", "-c", ".").stderr


def test_values_come_from_the_environment_as_text_and_never_as_yaml(lab):
    headers = {"x-a": '"${A}"', "x-b": '"${EMPTY:-fallback} $${A}"'}
    host = SHOP | {"domains": "${DOMAIN}", "allow_encoded_slashes": "${SLASHES}", "headers": headers}
    env = {"DOMAIN": HOST, "A": "x: [y] # ${DOMAIN}", "EMPTY": "", "SLASHES": "true", "CHECKS": "5"}
    answer = lab.doorward({"limits": {"checks": "${CHECKS}"}, "hosts": host}, env=env).check("/a%2Fb")

    assert dict(answer.headers) == {"x-a": "x: [y] # ${DOMAIN}", "x-b": "fallback ${A}"}


@pytest.mark.parametrize("key", ["unmatched", "allow_preflight", "login", "routes"])
def test_a_value_from_the_environment_that_does_not_fit_is_not_shown(lab, key):
    result = validate(lab, {"hosts": SHOP | {key: "${SECRET}"}}, env={"SECRET": "hush"})

    assert "cannot be the value that the environment gives it" in result.stderr
    assert "hush" not in result.stderr


def test_anchors_and_merge_keys_share_settings(lab):
    text = TEXT.replace("- name", "- &shop\n    name") + "  - {<<: *shop, name: b, domains: b.test}\n"

    assert validate(lab, text).stdout.startswith("ok: 2 hosts")


TOO_MUCH = {
    "length": ("true" + " " * 8189, "longer than 8 KiB"),
    "brackets": ("(" * 33 + "true" + ")" * 33, "nests more than 32 levels"),
    "a chain": ("1" + " + 1" * 31 + " == 32", "chains more than 32"),
    "the longest sum": ("1" + "+1" * 4090 + "==1", "chains more than 32"),
    "the longest lookup": ("claims" + "[0]" * 2700, "chains more than 32"),
    "a pattern": (r'claims.sub.matches("\\pL{900}")', "exceeds size limit"),
}


@pytest.mark.parametrize(("rule", "cause"), TOO_MUCH.values(), ids=TOO_MUCH)
def test_a_rule_past_a_limit_is_a_mistake(lab, rule, cause):
    result = validate(lab, {"hosts": SHOP | {"require": rule}})

    assert result.returncode == 1
    assert cause in result.stderr


def test_the_deepest_rule_can_be_loaded_by_a_running_server(lab):
    doorward = lab.doorward({"hosts": SHOP})
    doorward.write_policy({"hosts": SHOP | {"require": "(" * 32 + "false" + ")" * 32}})

    doorward.wait_until(lambda: doorward.check().status == 403, "the new rule")


def test_a_body_limit_may_be_16_mib(lab):
    assert (
        validate(lab, {"hosts": SHOP | {"routes": {"path": "/", "body": {"max_bytes": "16MiB"}}}}).returncode
        == 0
    )


@pytest.mark.parametrize(("count", "last"), [(100, "100 mistakes"), (101, "101 mistakes, with 1 not shown")])
def test_at_most_100_mistakes_are_shown(lab, count, last):
    lines = validate(lab, {"hosts": SHOP | {"public": [f"p{n}" for n in range(count)]}}).stderr.splitlines()

    assert (len(lines), lines[-1]) == (201, last)


@pytest.mark.parametrize(
    ("size", "cause"), [(64 << 20, "is not UTF-8"), ((64 << 20) + 1, "larger than 64 MiB")]
)
def test_a_file_is_read_up_to_64_mib(lab, size, cause):
    with (lab.folder / "doorward.yaml").open("wb") as file:
        file.write(b"\x80\x80")
        file.truncate(size)

    assert cause in lab.cli("validate").stderr


def test_an_alias_means_the_latest_anchor_of_its_name(lab):
    doorward = lab.doorward("""
        version: 1
        hosts:
          - name: shop
            domains: ["*"]
            authenticate: [anonymous]
            routes:
              - {path: /a, require: &rule "true"}
              - {path: /b, require: &rule "false"}
              - {path: /c, require: &other "true"}
              - {path: /d, require: *rule}""")
    assert [doorward.check(path).allowed for path in ("/a", "/b", "/c", "/d")] == [True, False, True, False]
