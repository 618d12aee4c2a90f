"""Each library, installed from the checkout into a project of its own, behind a real Doorward."""

import shutil
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.backend_policy import NEVER_OPENS, policy, traced
from support.http_client import request
from support.ports import free_address
from support.programs import NODE_MODULES, ROOT, program
from support.sdk import KEYS, SDK, run, sign

FAULTY = Path(__file__).parent / "faulty"
EXAMPLES = {"python": "example.py", "typescript": "example.mts", "go": "example/main.go"}


def install_python(project: Path):
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=project)
    [packages] = project.glob("venv/lib/*/site-packages")
    run(program("pip"), "install", "--no-build-isolation", "--target", packages, SDK / "python", cwd=project)
    assert (packages / "doorward_webhook/py.typed").is_file()
    python = project / "venv/bin/python"
    return [[python, shutil.copy(file, project)] for file in (SDK / "python/example.py", FAULTY / "hook.py")]


def install_typescript(project: Path):
    (project / "package.json").write_text("{}")
    archive = run(program("npm"), "pack", "--silent", SDK / "typescript", cwd=project).strip()
    run(program("npm"), "install", f"./{archive}", cwd=project)
    shutil.copy(SDK / "typescript/example.mts", project)
    types = ["--types", "node", "--typeRoots", NODE_MODULES / "@types", "--lib", "es2022", "--skipLibCheck"]
    run(program("tsc"), "--strict", "--module", "nodenext", *types, "example.mts", cwd=project)
    return [
        [program("node"), file]
        for file in (project / "example.mjs", shutil.copy(FAULTY / "hook.mjs", project))
    ]


def install_go(project: Path):
    go = program("go")
    shutil.copytree(SDK / "go/example", project / "example")
    shutil.copytree(FAULTY, project / "faulty")
    run(go, "mod", "init", "hooks", cwd=project)
    run(go, "mod", "edit", "-replace", f"doorward/webhook={SDK / 'go'}", cwd=project)
    run(go, "mod", "tidy", cwd=project)
    run(go, "vet", "./faulty", cwd=project)
    run(go, "build", "-buildvcs=false", "-o", "bin/", "./...", cwd=project)
    return [[project / "bin/example"], [project / "bin/faulty"]]


INSTALLERS = {"python": install_python, "typescript": install_typescript, "go": install_go}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module", params=INSTALLERS)
def site(request, module_lab, tmp_path_factory, issuer):
    """`/KEY` asks the example under that key, of which it has two. `/faulty` fails open."""
    command, faulty_command = INSTALLERS[request.param](tmp_path_factory.mktemp(request.param))
    keys = {name: module_lab.write(name, KEYS[name]) for name in ("newline", "binary", "plain")}
    address, faulty_address = free_address(), free_address()
    example = module_lab.process(*command, address, keys["newline"], keys["binary"], listens=address)
    faulty = module_lab.process(*faulty_command, faulty_address, keys["plain"], listens=faulty_address)

    backends = {name: {"url": f"http://{address}/check", "signing_secret_file": keys[name]} for name in keys}
    backends["faulty"] = {
        "url": f"http://{faulty_address}",
        "signing_secret_file": keys["plain"],
        "send": {"query": True, "body": True},
        "on_error": "allow",
        "breaker": NEVER_OPENS,
    }
    upload = {"path": "/upload", "check": "faulty", "body": {"max_bytes": "16MiB"}}
    doorward = module_lab.doorward(policy(backends, [upload], issuer=issuer))
    return SimpleNamespace(
        language=request.param,
        command=command,
        address=address,
        example=example,
        faulty=faulty,
        doorward=doorward,
    )


@pytest.mark.parametrize("language", EXAMPLES)
def test_the_example_has_ten_lines_and_is_the_manuals(language):
    source = (SDK / language / EXAMPLES[language]).read_text()
    assert len([line for line in source.splitlines() if line]) <= 10
    assert f"```{language}\n{source}```" in (ROOT / "docs/webhooks.md").read_text()


def test_the_example_lets_only_admins_delete(site, issuer):
    assert site.doorward.check("/newline").allowed
    assert site.doorward.check("/newline", method="DELETE", token=issuer.token(groups=["admins"])).allowed
    for token in (None, issuer.token(groups=["support"])):
        answer = site.doorward.check("/newline", method="DELETE", token=token)
        told = answer.status, answer.json()["reason"], answer.json()["message"]
        assert told == (403, "admins_only", "Only admins may delete.")


def test_it_takes_either_key_and_no_other(site):
    assert [site.doorward.check(f"/{key}").status for key in ("newline", "binary", "plain")] == [
        200,
        200,
        503,
    ]
    site.example.wait_for_output("refused a call: the signature matches no key")


@pytest.mark.parametrize(
    ("age", "body", "status", "error"),
    [
        (600, b'{"uid":"u1"}', 401, "the timestamp is too far from this clock"),
        (0, b"[]", 400, "the body has no `uid`"),
    ],
)
def test_it_says_why_it_refuses_a_signed_call(site, age, body, status, error):
    timestamp = str(int(time.time()) - age)
    headers = {
        "x-toolhive-timestamp": timestamp,
        "x-toolhive-signature": sign(KEYS["binary"], timestamp, body),
    }
    response = request(site.address, "POST", headers=headers, body=body)
    assert (response.status, response.error) == (status, error)


def test_a_crash_is_logged_and_is_a_failure_not_a_verdict(site):
    for mistake in ["crash", "error"] if site.language == "go" else ["crash"]:
        _, call = traced(site.doorward, f"/faulty?{mistake}")
        assert (call["status"], call["error_class"]) == (500, "server_error")
    site.faulty.wait_for_output("the database is down")
    assert traced(site.doorward, "/faulty")[1]["outcome"] == "allow"


@pytest.mark.parametrize("mistake", ["forget", "unwritable"])
def test_a_forgotten_or_unwritable_answer_refuses_even_where_failures_allow(site, mistake):
    answer, call = traced(site.doorward, f"/faulty?{mistake}")
    assert (answer.allowed, call["status"]) == (False, 200)


def test_a_padded_body_refuses_even_where_failures_allow(site):
    answer, call = traced(site.doorward, "/upload", method="POST", body={"padding": "x" * (12 << 20)})
    assert (answer.allowed, call["status"]) == (False, 413)
    # Also for a caller that reads nothing until it has sent everything.
    assert request(site.address, "POST", body=b"x" * (32 << 20)).status == 413


@pytest.mark.parametrize(
    ("address", "files", "complaint"),
    [
        (None, [], "usage: "),
        (None, ["plain", "blank"], "a key is missing or empty"),
        (None, ["absent"], "absent"),
        ("nowhere", ["plain"], "nowhere"),
    ],
)
def test_a_wrong_command_line_is_named(site, lab, address, files, complaint):
    for name in ("plain", "blank"):
        lab.write(name, KEYS[name])
    process = lab.process(*site.command, address or free_address(), *files)
    assert process.wait_for_exit() == 1
    [line] = process.stderr.splitlines()
    assert complaint in line
