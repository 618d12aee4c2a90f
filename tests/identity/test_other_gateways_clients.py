"""What clients already send: their keys, their schemes, and tokens with no audience."""

import pytest

from support.identities import mistakes, outcome, policy

KEY = "ndyBreulkRm2oC0qGkJ1aq3sXyW7"
INVALID, MISSING = "invalid_credentials", "missing_credentials"


def robots(**place):
    return {"api_key": {"keys_file": "keys", "from": {"header": "authorization"} | place}}


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer("ES256")


@pytest.fixture(scope="module")
def doorward(module_lab, issuer):
    line = module_lab.cli("key", "import", "--sub", "ci", stdin=f"{KEY}\n").stdout
    authenticators = {
        "named": robots(scheme="APIKEY"),
        "bare": robots(scheme="none"),
        "own-header": robots(header="x-key", scheme="Key"),
        "jwt": issuer.authenticator(**{"from": {"header": "authorization", "scheme": "JWT"}}),
        "any": issuer.authenticator(audience=None, any_audience=True),
    }
    return module_lab.doorward(policy(authenticators), files={"keys": line})


@pytest.mark.parametrize(
    ("name", "header", "value", "expected"),
    [
        ("named", "authorization", f"APIKEY {KEY}", "ci"),
        ("named", "authorization", f"apikey  {KEY}", "ci"),
        ("named", "authorization", f"Bearer {KEY}", MISSING),
        ("named", "authorization", KEY, MISSING),
        ("named", "authorization", "APIKEY", INVALID),
        ("named", "authorization", f"APIKEY {KEY}, Bearer other", INVALID),
        ("bare", "authorization", KEY, "ci"),
        ("bare", "authorization", f"Bearer {KEY}", INVALID),
        ("own-header", "x-key", f"Key {KEY}", "ci"),
        ("own-header", "x-key", KEY, MISSING),
    ],
)
def test_an_imported_key_passes_under_its_scheme_alone(doorward, name, header, value, expected):
    answer = doorward.check(host=name, headers={header: value})
    assert outcome(answer) == expected
    assert (header in answer.removed) == answer.allowed


def test_a_401_names_the_scheme(doorward, issuer):
    assert outcome(doorward.check(host="jwt", headers={"authorization": f"JWT {issuer.token()}"})) == "alice"
    challenges = [doorward.check(host=name).headers["www-authenticate"] for name in ("named", "jwt")]
    assert challenges == ['APIKEY realm="named"', 'JWT realm="jwt"']


def test_any_audience_waives_the_audience_and_nothing_else(doorward, issuer):
    tokens = [{"aud": None}, {"aud": "other"}, {"iss": "https://other.example.com"}, {"ttl": -600}]
    outcomes = [outcome(doorward.check(host="any", token=issuer.token(**claims))) for claims in tokens]
    assert outcomes == ["alice", "alice", INVALID, INVALID]
    assert "any other application" in doorward.wait_for_log("policy_warning")["why"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"any_audience": True}, "exactly one of"),
        ({"any_audience": True, "audience": None, "audience_claim": "azp"}, "no audience is checked"),
        ({"from": {"cookie": "a", "scheme": "Token"}}, "only a header has a scheme"),
        ({"from": {"header": "authorization", "scheme": "Token "}}, "is not a scheme"),
        ({"from": {"header": "authorization", "scheme": "JWT"}, "dpop": "optional"}, "a scheme of its own"),
    ],
)
def test_settings_that_contradict_each_other_are_mistakes(lab, issuer, settings, cause):
    assert cause in mistakes(lab, policy({"corp": issuer.authenticator(**settings)}))


def test_a_key_is_imported_from_a_file_once(lab):
    lab.write("key.txt", f"{KEY}\r\n".encode("utf-16"))
    flags = ["key", "import", "--sub", "ci", "--claim", "team=a", "--file", "keys"]
    first, again = lab.cli(*flags, "--key-file", "key.txt"), lab.cli(*flags, stdin=KEY)

    assert (first.returncode, first.stdout, first.stderr) == (0, "", "")
    assert (again.returncode, again.stderr) == (1, "cannot add to keys: line 1 has this key already\n")
    assert KEY not in (lab.folder / "keys").read_text()
    assert (lab.folder / "keys").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("\n", "is empty"),
        (f"{KEY}\n{KEY}", "one key at a time"),
        (f"Bearer {KEY}", "has a space"),
        (f"{KEY},ci", "has a comma"),
        (f"{KEY}\u200b", "visible ASCII"),
        (KEY * 3000, "longer than 16 KiB"),
        (KEY[:19], "--allow-weak"),
        ("abc123" * 10, "--allow-weak"),
    ],
    ids=lambda value: value[:12],
)
def test_a_key_that_could_not_work_or_could_be_guessed_is_refused(lab, key, cause):
    result = lab.cli("key", "import", "--sub", "ci", "--file", "keys", stdin=key)
    assert (result.returncode, cause in result.stderr, KEY[:8] in result.stderr) == (1, True, False)
    assert not (lab.folder / "keys").exists()


def test_a_weak_key_can_be_imported_with_a_warning(lab):
    result = lab.cli("key", "import", "--sub", "ci", "--allow-weak", stdin="hunter2")
    assert (result.returncode, result.stderr[:8], '"subject":"ci"' in result.stdout) == (0, "warning:", True)
