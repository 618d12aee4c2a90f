"""Policies and cases that load and mislead, and policies whose secrets are elsewhere."""

import json

import pytest

from support.identities import host, policy, replace_file
from support.issuer import Key

CORP = {"issuer": "https://idp.example.com", "audience": "api"}
SITE = host("site", "anonymous")
MISLEADING = """\
version: 1
hosts:
  - name: site
    domains: [site]
    authenticate: [anonymous]
    public: [/ready, "/health$"]
"""


def validate(lab, content, *flags):
    lab.write(
        "doorward.yaml", {"version": 1, "hosts": SITE} | content if isinstance(content, dict) else content
    )
    return lab.cli("validate", *flags)


def test_a_warning_has_a_place_and_a_fix_and_fails_only_when_strict(lab):
    plain, strict = validate(lab, MISLEADING), validate(lab, MISLEADING, "--strict")

    assert (plain.returncode, plain.stdout[:3], strict.returncode, strict.stdout) == (0, "ok:", 1, "")
    cause, fix, count = plain.stderr.splitlines()
    assert cause.startswith('doorward.yaml:6:22: warning: "/health$" looks like a regular expression')
    assert (fix[:7], count, strict.stderr) == ("  fix: ", "1 warning", plain.stderr)


def test_a_server_logs_warnings_at_each_load(lab):
    doorward = lab.doorward(MISLEADING)
    replace_file(doorward, "doorward.yaml", "\n" + MISLEADING)

    places = [line["at"] for line in doorward.logs("policy_warning", level="warn")]
    assert places == [f"{doorward.config}:{line}:22" for line in (6, 7)]


def backend(url):
    return {"backends": {"hook": {"url": f"https://hooks.example.com{url}"}}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (backend("/check?ip={request.source_ip}"), "placeholder"),
        (backend("/users/{{ .Subject.ID }}"), "placeholder"),
        (backend("/check?path=%REQ(:path)%"), "placeholder"),
        ({"hosts": SITE | {"login": {"url": "https://a.example.com/in?rd=$request_uri"}}}, "placeholder"),
        (
            {"authenticators": {"a": {"jwt": CORP | {"issuer": "https://a.example.com/{tenantid}"}}}},
            "placeholder",
        ),
        ({"authenticators": {"a": {"jwt": CORP | {"audience": "*"}}}}, "no wildcard"),
        ({"hosts": SITE | {"routes": {"path": "/admin/.+", "require": "false"}}}, "regular expression"),
        ({"hosts": SITE | {"routes": {"path": "/(admin)/*", "require": "false"}}}, "regular expression"),
    ],
)
def test_another_products_syntax_draws_a_warning(lab, content, cause):
    result = validate(lab, content)
    assert (result.returncode, cause in result.stderr, result.stderr[-10:]) == (0, True, "1 warning\n")


def test_text_that_only_resembles_it_draws_none(lab):
    public = ["/odata/$metadata", "/Items(1)", "/c++", "/price%24", "/a.b"]
    content = backend('/a%2Fb/%C3%A9%C3%AB?$select=id&filter={"a":1}') | {"hosts": SITE | {"public": public}}
    result = validate(lab, content, "--strict")
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"audeince": "a"}, "did you mean `audience`?"),
        ({"jwksUri": "https://a.example.com"}, "did you mean `jwks_url`?"),
        ({"bearer_token": "hush"}, "did you mean `bearer_token_file`?"),
        ({"audience_required": False}, "use one of: "),
        ({"jwks_timeout": "1s"}, "use one of: "),
        ({"secret_file": {"name": "a"}}, "write a string"),
    ],
)
def test_a_fix_is_offered_only_when_it_is_likely_right(lab, settings, fix):
    result = validate(lab, {"authenticators": {"corp": {"jwt": CORP | settings}}})
    _, offered, count = result.stderr.splitlines()
    assert (offered[7 : 7 + len(fix)], count) == (fix, "1 mistake")


def test_missing_secrets_can_be_skipped_and_are_listed(lab):
    tls = {"ca_file": "gone/ca", "cert_file": "gone/cert", "key_file": "gone/key"}
    oidc = {"issuer": CORP["issuer"], "client_id": "a", "client_key_file": "gone/client"}
    hook = {"bearer_token_file": "gone/bearer", "signing_secret_file": "gone/hook", "tls": tls}
    content = policy(
        {
            "corp": {"jwt": CORP | {"secret_file": "gone/hmac"}},
            "web": {"oidc": oidc | {"cookie_secret_files": ["gone/cookie"]}},
            "staff": {"basic": {"htpasswd_file": "gone/htpasswd"}},
            "robots": {"api_key": {"keys_file": "gone/keys"}},
        },
        backends={"hook": {"url": "https://hooks.example.com"} | hook},
        signing={"key_files": ["gone/signing"]},
        rate_limits={"store": {"url": "redis://a", "password_file": "gone/redis"}, "on_error": "deny"},
        approvals={
            "authenticate": "staff",
            "url": "https://a.example.com",
            "notify": [{"format": "slack", "url_file": "gone/slack"}],
        },
        listen={"grpc": {"address": "127.0.0.1:1", "tls": {"cert_file": "gone/c", "key_file": "gone/k"}}},
    )
    files = sorted(word for word in json.dumps(content).split('"') if word.startswith("gone/"))
    assert validate(lab, content).returncode == 1

    skipped = validate(lab, content, "--skip-missing-secrets", "--strict")
    assert skipped.stderr.splitlines() == [f"skipped the missing secret {name}" for name in files]
    lab.write("cases.yaml", {"cases": [{"name": "a", "request": "corp/", "claims": {}, "expect": "allow"}]})
    tested = lab.cli("test", "--skip-missing-secrets", "cases.yaml")
    explained = lab.cli("explain", "--skip-missing-secrets", "--claims", "{}", "corp/")
    served = lab.cli("serve", "--skip-missing-secrets")
    assert [each.returncode for each in (skipped, tested, explained, served)] == [0, 0, 0, 2]


def test_what_is_no_secret_or_is_there_is_still_checked(lab):
    lab.write("short", "short")
    content = {"revocation_file": "gone", "authenticators": {"a": {"jwt": CORP | {"secret_file": "short"}}}}
    result = validate(lab, content, "--skip-missing-secrets")
    assert (result.returncode, result.stderr[-11:], "skipped" in result.stderr) == (1, "2 mistakes\n", False)


@pytest.fixture
def run_case(lab):
    keys = {"jwks_file": lab.write("jwks.json", {"keys": [Key("ES256").jwk]})}
    authenticators = {"corp": {"jwt": CORP | keys}, "admin": {"jwt": CORP | keys | {"audience": "admin"}}}
    hours = {"path": "/hours", "require": "now.getHours() >= 9 && now.getHours() < 17"}
    lab.write("doorward.yaml", policy(authenticators, host("corp", "corp", "admin", routes=[hours])))

    def run_case(*flags, **case):
        case = {"name": "a", "request": "corp/", "claims": {}, "expect": "allow"} | case
        return lab.cli("test", *flags, lab.write("cases.yaml", {"cases": [case]}))

    return run_case


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"aud": "other"}, '`aud` is "other", wanted "api"'),
        ({"iss": "https://idp.example.com/"}, "`iss` is"),
        ({"exp": 1000}, "expired"),
        ({"nbf": 9e9}, "not valid for another"),
    ],
)
def test_claims_that_no_real_token_could_have_draw_a_warning(lab, run_case, claims, cause):
    plain, strict = run_case(claims=claims), run_case("--strict", claims=claims)
    explained = lab.cli("explain", "--claims", json.dumps(claims), "corp/")

    assert (plain.returncode, strict.returncode, explained.returncode) == (0, 1, 0)
    for output in (plain.stdout, strict.stdout, explained.stdout):
        assert "warning: `corp` would refuse a real token with these claims: " in output
        assert cause in output


def test_claims_that_one_could_have_draw_none(run_case):
    second = {"claims": {"iss": CORP["issuer"], "aud": ["admin"]}, "upstream_headers": {"x-auth-by": "admin"}}
    for case in [{}, second, {"claims": {"exp": 1000}, "now": "1970-01-01T00:01:00Z"}]:
        assert run_case("--strict", **case).returncode == 0


def test_a_case_and_an_explanation_set_the_clock(lab, run_case):
    for now, expected in [("2020-06-01T09:00:00Z", "allow"), ("2020-06-01T10:00:00+02:00", "policy_denied")]:
        assert run_case(request="corp/hours", now=now, expect=expected).returncode == 0
        explained = lab.cli("explain", "--claims", "{}", "--now", now, "corp/hours")
        assert explained.returncode == (expected != "allow")
    assert "a time with its offset" in run_case(now="2020-06-01T09:00:00").stderr
    assert lab.cli("explain", "--now", "noon", "corp/").returncode == 2
