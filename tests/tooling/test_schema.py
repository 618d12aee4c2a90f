"""`doorward schema` and `doorward completions`."""

import copy
import json
import re
import subprocess

import pytest
import yaml
from jsonschema import Draft202012Validator

from support.programs import ROOT, program

SHIPPED = [*ROOT.glob("policies/*/policy.yaml"), ROOT / "src/cli/init.yaml"]
SHIPPED += [
    path for path in ROOT.glob("deploy/kubernetes/*/*.yaml") if "\nversion: 1\n" in f"\n{path.read_text()}"
]
POLICY = {
    "version": 1,
    "listen": {"grpc": {"address": "127.0.0.1:9191"}},
    "authenticators": {"corp": {"jwt": {"issuer": "https://idp.example.com", "audience": ["api"]}}},
    "backends": {"hook": {"url": "https://hook.example.com", "cache": {"allow_ttl": "1s"}}},
    "hosts": [{"name": "a", "domains": "*", "authenticate": "corp", "routes": [{"path": "/a", "body": {}}]}],
}


@pytest.fixture(scope="module")
def schema(module_lab):
    return json.loads(module_lab.cli("schema").stdout)


def test_the_schema_is_json_schema(schema):
    assert schema["$schema"] == Draft202012Validator.META_SCHEMA["$id"]
    Draft202012Validator.check_schema(schema)


@pytest.mark.parametrize("path", sorted(SHIPPED), ids=lambda path: str(path.relative_to(ROOT)))
def test_it_accepts_a_shipped_policy(schema, path):
    Draft202012Validator(schema).validate(yaml.safe_load(path.read_text()))


def test_every_map_with_fixed_keys_is_closed(schema):
    maps = {name: each for name, each in (schema["$defs"] | {"top": schema}).items() if "properties" in each}
    assert "HostSettings" in maps
    assert [name for name, each in maps.items() if each.get("additionalProperties") is not False] == []


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["host"], []),
        (["version"], 2),
        (["listen", "grpc", "tsl"], {}),
        (["authenticators", "corp", "jwt", "audiences"], "api"),
        (["backends", "hook", "cache", "ttl"], "1s"),
        (["backends", "hook", "on_error"], "ignore"),
        (["hosts", 0, "routes", 0, "requires"], "true"),
        (["hosts", 0, "routes", 0, "require"], None),
        (["hosts", 0, "routes", 0, "approve"], None),
    ],
    ids=str,
)
def test_it_refuses_what_validate_refuses(lab, schema, path, value):
    parent = wrong = copy.deepcopy(POLICY)
    for step in path[:-1]:
        parent = parent[step]
    parent[path[-1]] = value
    for policy, is_valid in [(POLICY, True), (wrong, False)]:
        assert Draft202012Validator(schema).is_valid(policy) == is_valid
        assert (
            lab.cli("validate", "--config", lab.write("doorward.yaml", policy)).returncode == 0
        ) == is_valid


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "elvish", "powershell"])
def test_completions_know_every_command(lab, shell):
    commands = re.findall(r"^  ([a-z]+) ", lab.cli("--help").stdout, re.MULTILINE)
    script = lab.cli("completions", shell).stdout
    assert "explain" in commands
    assert [command for command in commands if command not in script] == []


def test_bash_completes_a_flag(lab):
    ask = "COMP_WORDS=(doorward explain --cl); COMP_CWORD=2;"
    ask += ' _doorward doorward --cl explain; echo "${COMPREPLY[@]}"'
    script = lab.cli("completions", "bash").stdout + ask
    assert (
        subprocess.run([program("bash")], input=script, capture_output=True, text=True).stdout == "--claims\n"
    )


def test_every_command_and_flag_is_documented(lab):
    page = "".join((ROOT / "docs" / name).read_text() for name in ("commands.md", "review.md"))

    def undocumented(*command):
        text = lab.cli(*command, "--help").stdout
        flags = set(re.findall(r"^ +(?:-\w, )?(--[a-z-]+)", text, re.MULTILINE)) - {"--help"}
        lacking = [flag for flag in flags if flag not in page]
        listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
        for name in set(re.findall(r"^  ([a-z]+) ", listed, re.MULTILINE)) - {"help"}:
            lacking += undocumented(*command, name) if " ".join([*command, name]) in page else [name]
        return lacking

    assert undocumented() == []
