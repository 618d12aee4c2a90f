"""The `basic` and `api_key` authenticators, and their files."""

import base64
import hashlib
import json
import subprocess
import time
from datetime import UTC, datetime

import argon2
import bcrypt
import pytest

from support.check import Answer, check_request
from support.identities import host, mistakes, outcome, policy, replace_file, whole_log
from support.programs import program
from support.upstream import echoed
from support.wait import PATIENCE, wait_until

INVALID = "invalid_credentials"
STAFF = {"basic": {"htpasswd_file": "htpasswd", "claims": {"alice": {"groups": ["ops"], "scope": "write"}}}}
ROBOTS = {"api_key": {"keys_file": "keys"}}
SAVED_AS = {
    "plain": lambda lines: "\n".join(lines),
    "windows": lambda lines: "\r\n".join(lines).encode("utf-8-sig"),
    "utf-16": lambda lines: "\r\n".join(lines).encode("utf-16"),
    "annotated": lambda lines: "# who: what\n\n" + "".join(f"  {line} # owner: ops\n \n" for line in lines),
}


def hashed(password: str, cost: int = 4) -> str:
    return bcrypt.hashpw(password.encode(), bcrypt.gensalt(cost)).decode()


def argon2_hashed(password: str, kind=argon2.Type.ID) -> str:
    return argon2.PasswordHasher(time_cost=1, memory_cost=64, parallelism=2, type=kind).hash(password)


def basic(credentials: str) -> dict:
    return {"authorization": f"basic {base64.b64encode(credentials.encode()).decode()}"}


def key_line(key: str, subject: str, **more) -> str:
    return json.dumps(
        {"digest": f"sha256:{hashlib.sha256(key.encode()).hexdigest()}", "subject": subject} | more
    )


def by_password(doorward, credentials, **parts):
    return outcome(doorward.check(host="staff", headers=basic(credentials), **parts))


def by_key(doorward, key):
    return outcome(doorward.check(host="robots", headers={"x-api-key": key}))


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


@pytest.fixture(scope="module")
def made_key(module_lab):
    flags = ["--sub", "ci", "--claim", 'groups=["ops"]', "--claim", "scope=write", "--expires", "90d"]
    module_lab.write("keys", key_line("old-key", "old", expires="2020-01-01T00:00:00Z"))
    return module_lab.cli("key", "new", *flags, "--file", "keys").stdout.strip()


@pytest.fixture(scope="module")
def doorward(module_lab, issuer, made_key):
    users = {
        "alice": hashed("wonderland"),
        "apache": hashed("secret").replace("$2b$", "$2y$"),
        "zoë": hashed("pä:ss wörd"),
        "id": argon2_hashed("secret"),
        "i": argon2_hashed("secret", argon2.Type.I),
        "long": argon2_hashed("x" * 1019),
        "longer": argon2_hashed("x" * 1018),
    }
    authenticators = {
        "corp": issuer.authenticator(),
        "staff": STAFF,
        "robots": ROBOTS,
        "bearer-keys": {"api_key": {"keys_file": "keys", "from": {"header": "authorization"}}},
    }
    rules = {"scopes": ["write"], "require": '"ops" in claims.groups'}
    hosts = [host("any", "corp", "staff", "robots", **rules), host("bearer", "corp", "bearer-keys")]
    files = {
        "htpasswd": "".join(f"{user}:{hash}\n" for user, hash in users.items()),
        "keys": (module_lab.folder / "keys").read_text(),
    }
    return module_lab.doorward(policy(authenticators, *hosts), files=files)


@pytest.mark.parametrize(
    ("credentials", "expected"),
    [
        ("alice:wonderland", "alice"),
        ("apache:secret", "apache"),
        ("id:secret", "id"),
        ("i:secret", "i"),
        ("alice:wonderlan", INVALID),
        ("alice:wonderland\0", INVALID),
        ("alice:", INVALID),
        ("alice", INVALID),
        ("Alice:wonderland", INVALID),
        ("nobody:wonderland", INVALID),
        ("id:wonderland", INVALID),
        ("zoë:pä:ss wörd", "zoë"),
        pytest.param("long:" + "x" * 1019, "long", id="1024 bytes"),
        pytest.param("longer:" + "x" * 1018, INVALID, id="1025 bytes"),
    ],
)
def test_a_password_is_judged_the_same_when_cached(doorward, credentials, expected):
    assert [by_password(doorward, credentials) for _ in range(2)] == [expected] * 2


def test_any_one_authenticator_passes_the_same_rules_and_a_401_offers_each(lab, doorward, issuer, made_key):
    envoy = lab.envoy(doorward)
    token = issuer.token(scope="write", groups=["ops"])
    for name, headers in [
        ("corp", {"authorization": f"Bearer {token}"}),
        ("staff", basic("alice:wonderland")),
        ("robots", {"x-api-key": made_key}),
    ]:
        seen = echoed(envoy.get(host="any", headers=headers)).headers
        assert seen["x-auth-by"] == name
        assert "authorization" not in seen and "x-api-key" not in seen
    assert envoy.get(host="any", headers=basic("id:secret")).status == 403
    assert envoy.get(host="any").headers.all("www-authenticate") == [
        'Bearer realm="any", scope="write"',
        'Basic realm="any", charset="UTF-8"',
        'ApiKey realm="any"',
    ]


def test_keys_and_jwts_can_share_the_bearer_scheme(doorward, issuer, made_key):
    tokens = [made_key, issuer.token(), made_key + "x"]
    assert [outcome(doorward.check(host="bearer", token=token)) for token in tokens] == [
        "ci",
        "alice",
        INVALID,
    ]


def test_only_a_known_and_current_key_passes(doorward, module_lab, made_key):
    stored = (module_lab.folder / "keys").read_text()
    assert made_key not in stored
    digest = json.loads(stored.splitlines()[1])["digest"]
    keys = [made_key, made_key[:-1], "old-key", digest, digest.removeprefix("sha256:"), ""]
    assert [by_key(doorward, key) for key in keys] == ["ci"] + [INVALID] * 5


def test_a_key_expires_while_the_server_runs(lab):
    expiry = time.time() + 1
    line = key_line("k", "ci", expires=datetime.fromtimestamp(expiry, UTC).isoformat())
    doorward = lab.doorward(policy({"robots": ROBOTS}), files={"keys": line})
    by_key(doorward, "k")
    wait_until(lambda: time.time() > expiry)
    assert by_key(doorward, "k") == INVALID


def test_key_new_prints_the_key_and_its_line(lab):
    key, line = lab.cli("key", "new", "--sub", "ci").stdout.splitlines()
    assert json.loads(line) == json.loads(key_line(key, "ci"))


def test_passwords_and_keys_are_not_logged(doorward, made_key):
    for credentials in ["alice:wonderland", "alice:wonderland2", "wonderland:alice"]:
        by_password(doorward, credentials)
    assert [by_key(doorward, key) for key in [made_key, made_key + "x"]] == ["ci", INVALID]
    log = whole_log(doorward)
    assert "wonderland" not in log and made_key not in log


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_reload_however_they_are_saved(lab, save):
    files = {
        "htpasswd": save([f"alice:{hashed('one')}", f"bob:{argon2_hashed('one')}"]),
        "keys": save([key_line("k1", "first"), key_line("k2", "second")]),
    }
    doorward = lab.doorward(policy({"staff": STAFF, "robots": ROBOTS}), files=files)

    def outcomes():
        passwords = [by_password(doorward, each) for each in ["alice:one", "bob:one", "alice:two"]]
        return passwords + [by_key(doorward, key) for key in ["k1", "k2", "k3"]]

    assert outcomes() == ["alice", "bob", INVALID, "first", "second", INVALID]
    replace_file(doorward, "htpasswd", save([f"alice:{hashed('two')}"]))
    replace_file(doorward, "keys", save([key_line("k2", "second"), key_line("k3", "third")]))
    assert outcomes() == [INVALID, INVALID, "alice", INVALID, "second", "third"]


def test_a_broken_file_leaves_the_last_good_one_and_an_empty_one_admits_nobody(lab):
    doorward = lab.doorward(policy({"staff": STAFF}), files={"htpasswd": f"alice:{hashed('one')}"})
    assert "htpasswd:1:" in replace_file(doorward, "htpasswd", "alice:plain", "reload_failed")["error"]
    assert by_password(doorward, "alice:one") == "alice"
    replace_file(doorward, "htpasswd", "")
    assert by_password(doorward, "alice:one") == INVALID


BCRYPT, ARGON2 = hashed("x"), argon2_hashed("x")


@pytest.mark.parametrize(
    ("file", "line", "cause"),
    [
        ("htpasswd", "bob:$apr1$hidden00$aaaaaaaaaaaaaaaaaaaaaa", "not bcrypt or Argon2"),
        ("htpasswd", "bob:{SHA}hiddenhiddenhiddenhiddenhid=", "not bcrypt or Argon2"),
        ("htpasswd", "bob:hidden", "not bcrypt or Argon2"),
        ("htpasswd", "hidden", "not user:hash"),
        ("htpasswd", f"bob:{BCRYPT[:-1]}", "not bcrypt or Argon2"),
        ("htpasswd", f"bob:{ARGON2.replace('argon2id', 'argon2x')}", "not bcrypt or Argon2"),
        ("htpasswd", f"alice:{BCRYPT}", "listed twice"),
        ("htpasswd", f"bob:{BCRYPT.replace('$04$', '$16$')}", None),
        ("htpasswd", f"bob:{BCRYPT.replace('$04$', '$17$')}", "from 4 to 16"),
        ("htpasswd", f"bob:{BCRYPT.replace('$04$', '$03$')}", "from 4 to 16"),
        ("htpasswd", f"bob:{ARGON2.replace('m=64,t=1', 'm=262144,t=16')}", None),
        ("htpasswd", f"bob:{ARGON2.replace('m=64', 'm=262145')}", "at most 256 MiB"),
        ("htpasswd", f"bob:{ARGON2.replace('t=1', 't=17')}", "16 passes"),
        ("keys", "dwk_hidden", "not a JSON object"),
        ("keys", '{"digest": "dwk_hidden", "subject": "ci"}', "64 hex digits"),
        ("keys", key_line("k2", "ci", expiry="2020-01-01T00:00:00Z"), "not a JSON object"),
        ("keys", key_line("k2", "ci") + key_line("k3", "ci"), "not a JSON object"),
        ("keys", key_line("k2", ""), "subject is empty"),
        ("keys", key_line("k1", "other"), "listed twice"),
    ],
    ids=lambda value: value if value and not {"$", "{"} & set(value) else "",
)
def test_a_wrong_line_is_named_and_not_quoted(lab, file, line, cause):
    files = {"htpasswd": f"alice:{BCRYPT}\n", "keys": key_line("k1", "ci") + "\n"}
    files[file] += f"# next\n{line}\n"
    report = mistakes(lab, policy({"staff": STAFF, "robots": ROBOTS}), files)
    assert f"{file}:3:" in report and cause in report if cause else not report
    assert "hidden" not in report


def begin(doorward, **parts):
    return doorward.client.stub.Check.future(check_request(**parts), timeout=PATIENCE)


def test_a_flood_of_wrong_passwords_is_shed_and_stalls_no_other_check(lab, issuer):
    # No password matches this hash, and checking one against it takes seconds.
    users = f"alice:{hashed('wonderland')}\nslow:{BCRYPT.replace('$04$', '$16$')}"
    authenticators = {"staff": STAFF, "corp": issuer.authenticator()}
    doorward = lab.doorward(policy(authenticators), files={"htpasswd": users})
    tokens = [issuer.token(f"user{n}") for n in range(10)]
    assert by_password(doorward, "alice:wonderland") == "alice"

    flood = [begin(doorward, host="staff", headers=basic(f"slow:guess{n}")) for n in range(80)]
    wait_until(lambda: sum(call.done() for call in flood) >= 16, "the checks past the queue's 64")
    assert all(doorward.check(host="corp", token=token).allowed for token in tokens)
    assert by_password(doorward, "alice:wonderland") == "alice"
    finished = [Answer.read(call.result()) for call in flood if call.done()]

    assert len(finished) < len(flood), "the later checks finished before the flood did"
    shed = [answer for answer in finished if answer.error == "overloaded"]
    assert len(shed) >= 16
    assert {(answer.status, answer.headers["retry-after"]) for answer in shed} == {(503, "1")}


def test_64_passwords_may_wait_their_turn(doorward):
    calls = [begin(doorward, host="staff", headers=basic(f"alice:guess{n}")) for n in range(64)]
    assert {Answer.read(call.result()).error for call in calls} == {INVALID}


def test_a_hash_slower_than_the_gateways_deadline_passes_on_a_later_try(lab):
    doorward = lab.doorward(policy({"staff": STAFF}), files={"htpasswd": f"alice:{hashed('one', 13)}"})
    envoy = lab.envoy(doorward, ext_authz={"timeout": "0.1s"})

    def status():
        return envoy.get(host="staff", headers=basic("alice:one")).status

    # 503 is our answer ahead of the deadline, and 403 is Envoy's own if ours comes too late.
    assert status() in (403, 503)
    wait_until(lambda: status() == 200)


def test_another_gateways_hashes_work_by_opting_in(lab):
    def apr1(password):
        command = [program("openssl"), "passwd", "-apr1", password]
        return subprocess.check_output(command, text=True, timeout=PATIENCE).strip()

    passwords = {f"user{size}": ("pässword:" * 9)[:size] for size in (1, 8, 15, 16, 40)}
    lines = [f"{user}:{apr1(password)}" for user, password in passwords.items()]
    lines.append("sha:{SHA}" + base64.b64encode(hashlib.sha1(b"secret").digest()).decode())
    files = {"htpasswd": "\n".join([*lines, f"strong:{hashed('secret')}"])}
    assert "allow_weak_hashes" in mistakes(lab, policy({"staff": STAFF}), files)

    settings = policy({"staff": {"basic": STAFF["basic"] | {"allow_weak_hashes": True}}})
    doorward = lab.doorward(settings, files=files)
    assert doorward.wait_for_log("weak_password_hashes")["users"] == len(lines)
    for user, password in (passwords | {"sha": "secret", "strong": "secret"}).items():
        assert by_password(doorward, f"{user}:{password}") == user
        assert by_password(doorward, f"{user}:{password}x") == by_password(doorward, f"{user}:") == INVALID


def test_a_salt_that_cannot_be_verified_is_a_mistake(lab):
    settings = policy({"staff": {"basic": STAFF["basic"] | {"allow_weak_hashes": True}}})
    assert mistakes(lab, settings, {"htpasswd": "kim:$apr1$a+b$" + "a" * 21 + "."}) != ""
