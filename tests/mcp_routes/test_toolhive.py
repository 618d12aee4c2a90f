"""ToolHive's webhook files, its envelope and its table of outcomes."""

import hmac
import json
import re
from types import SimpleNamespace

import pytest
import yaml

from support.backend import Reply
from support.mcp_gateway import call, mcp_envoy, patch, policy, refusal, set_argument
from support.upstream import echoed
from support.wait import PATIENCE

TOOLS = {"tools": {"*": {}}}
ROUTES = [{"path": "/mcp", "mcp": TOOLS}, {"path": "/status", "mcp": TOOLS | {"denials": "status"}}]
COLUMNS = [(kind, on_failure) for kind in ("validating", "mutating") for on_failure in ("fail", "ignore")]
ALLOW = Reply({"allowed": True})
PASSES = "passes unchanged"

DENIES = (403, 403, 403, 403)
FAILS = (403, PASSES, 500, PASSES)
BAD_PATCH = (PASSES, PASSES, 500, PASSES)
ALWAYS_FAILS = (403, 403, 500, 500)
NO_MESSAGE = (PASSES, PASSES, 500, 500)
OUTCOMES = {
    "allowed": (ALLOW, (PASSES,) * 4),
    "another uid": (Reply({"allowed": True, "uid": "x", "version": "v9"}), (PASSES,) * 4),
    "denied": (Reply({"allowed": False, "code": 429}), DENIES),
    "no verdict": (Reply({}), DENIES),
    "422": (Reply(ALLOW.body, 422), (403, 403, 422, 422)),
    "204": (Reply(status=204), FAILS),
    **{str(status): (Reply(ALLOW.body, status), FAILS) for status in (400, 401, 403, 408, 413, 500)},
    "timeout": (Reply(ALLOW.body, delay=PATIENCE), FAILS),
    "network error": (Reply(hang_up=True), FAILS),
    "bad JSON": (Reply("{"), FAILS),
    "largest reply": (Reply('{"allowed": false}'.ljust(1 << 20)), DENIES),
    "reply too large": (Reply('{"allowed": false}'.ljust((1 << 20) + 1)), FAILS),
    "a verdict that is text": (Reply({"allowed": "false"}), ALWAYS_FAILS),
    "a redirect to nowhere": (Reply(ALLOW.body, 307), ALWAYS_FAILS),
    "no patch type": (patch(set_argument("a", 1), patch_type=None), (PASSES,) * 4),
    "unknown patch type": (patch(set_argument("a", 1), patch_type="merge_patch"), BAD_PATCH),
    "malformed patch": (patch(patch={"op": "add"}), BAD_PATCH),
    "patch out of scope": (patch({"op": "add", "path": "/principal/sub", "value": "root"}), BAD_PATCH),
    "failing patch": (patch(set_argument("a", 1), {"op": "remove", "path": "/mcp_request/x"}), BAD_PATCH),
    "patched into no message": (patch({"op": "remove", "path": "/mcp_request/jsonrpc"}), NO_MESSAGE),
    "patched into a batch": (patch({"op": "replace", "path": "/mcp_request", "value": []}), BAD_PATCH),
}


def entry(name: str, url: str, on_failure: str = "fail", **more) -> dict:
    plain = {"insecure_skip_verify": True}
    return {"name": name, "url": url, "failure_policy": on_failure, "tls_config": plain} | more


@pytest.fixture(scope="module")
def issuer(module_lab):
    return module_lab.issuer()


def serve(lab, issuer, *files, args=()):
    flags = [flag for file in files for flag in ("--webhook-config", file)]
    doorward = lab.doorward(policy(issuer, *ROUTES), args=[*flags, *args])
    envoy, token = mcp_envoy(lab, doorward), issuer.token(email="alice@example.com", groups=["a"])
    return lambda path, body: envoy.post(path, token=token, body=body)


@pytest.fixture(scope="module")
def table(module_lab, issuer):
    """A hook for each column. The call's arguments say which one is to misbehave, and how."""

    def answer(call):
        arguments = call.json()["mcp_request"]["params"]["arguments"]
        return OUTCOMES[arguments["outcome"]][0] if call.path == arguments["hook"] else ALLOW

    hook = module_lab.backend(answer)

    def start(timeout, columns):
        hooks = {"validating": [], "mutating": []}
        for kind, on_failure in columns:
            url = f"{hook.url}/{kind}/{on_failure}"
            hooks[kind].append(entry(f"{kind}-{on_failure}", url, on_failure, timeout=timeout))
        return serve(module_lab, issuer, module_lab.write(f"{kind}-{on_failure}-{timeout}.yaml", hooks))

    # A hook with a short timeout runs alone, so that a slow machine cannot fail its neighbours.
    hasty = {column: start("1s", [column]) for column in COLUMNS}
    return SimpleNamespace(patient=start("30s", COLUMNS), hasty=hasty, hook=hook)


@pytest.mark.parametrize("column", COLUMNS, ids="-".join)
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_the_table_of_outcomes(table, outcome, column):
    post = table.hasty[column] if outcome == "timeout" else table.patient
    message = call("query", outcome=outcome, hook="/{}/{}".format(*column))
    in_band, with_status = post("/mcp", message), post("/status", message)
    expected = OUTCOMES[outcome][1][COLUMNS.index(column)]
    if expected == PASSES:
        assert echoed(in_band).json() == echoed(with_status).json() == message
    else:
        assert refusal(in_band)[0] == with_status.status == expected
        code = -32603 if expected == 500 else 403
        assert in_band.json()["error"]["code"] == with_status.json()["error"]["code"] == code


def test_a_run_of_failures_does_not_get_a_hook_skipped(table):
    for _ in range(10):
        table.patient("/mcp", call("query", outcome="500", hook="/validating/ignore"))
    assert (
        refusal(table.patient("/mcp", call("query", outcome="denied", hook="/validating/ignore")))[0] == 403
    )


def test_hooks_get_toolhives_envelope_in_toolhives_order(table):
    table.hook.calls.clear()
    message = call("query", outcome="allowed", hook="")
    table.patient("/mcp", message)
    order = ["/mutating/fail", "/mutating/ignore", "/validating/fail", "/validating/ignore"]
    assert [each.path for each in table.hook.calls] == order
    envelopes = [each.json() for each in table.hook.calls]
    uids = [each["uid"] for each in envelopes]
    assert len(set(uids)) == 3 and uids[2] == uids[3]
    for envelope in envelopes:
        assert set(envelope) == {"version", "uid", "timestamp", "principal", "context", "mcp_request"}
        assert (envelope["version"], envelope["mcp_request"]) == ("v0.1.0", message)
        assert envelope["principal"].pop("claims")["groups"] == ["a"]
        assert envelope["principal"] == {"sub": "alice", "email": "alice@example.com", "groups": ["a"]}
        assert re.fullmatch(r"127\.0\.0\.1:\d+", envelope["context"].pop("source_ip"))
        assert envelope["context"] == {"server_name": "tools", "transport": "streamable-http"}


def test_hooks_see_neither_responses_nor_other_routes(table):
    table.hook.calls.clear()
    echoed(table.patient("/mcp", {"jsonrpc": "2.0", "id": 1, "result": {}}))
    echoed(table.patient("/plain", call("query")))
    assert table.hook.calls == []


@pytest.fixture(scope="module")
def moved(module_lab, issuer):
    """A signed hook under `ignore` at `/check`, and another server."""
    hook, key = module_lab.backend(), module_lab.write("moved.key", "secret")
    hooks = {"validating": [entry("a", f"{hook.url}/check", "ignore", timeout="30s", hmac_secret_ref=key)]}
    post = serve(module_lab, issuer, module_lab.write("moved.yaml", hooks))

    def status(script):
        hook.calls.clear()
        hook.reply = script
        return post("/status", call("query")).status

    return SimpleNamespace(status=status, hook=hook, other=module_lab.backend())


def redirect(status: int, location: str, then: Reply):
    return lambda call: (
        Reply(status=status, headers={"location": location}) if call.path == "/check" else then
    )


@pytest.mark.parametrize("allowed", [False, True])
@pytest.mark.parametrize(("status", "location"), [(307, "{url}/check/?v=2"), (308, "check/?v=2")])
def test_a_hook_that_has_moved_gets_the_same_call_again(moved, status, location, allowed):
    script = redirect(status, location.format(url=moved.hook.url), Reply({"allowed": allowed}))
    assert moved.status(script) == (200 if allowed else 403)
    first, second = moved.hook.calls
    assert (second.method, second.path, second.body) == ("POST", "/check/?v=2", first.body)
    signed = f"{second.headers['x-toolhive-timestamp']}.".encode() + second.body
    assert (
        second.headers["x-toolhive-signature"] == f"sha256={hmac.digest(b'secret', signed, 'sha256').hex()}"
    )


@pytest.mark.parametrize(
    ("status", "location"),
    [
        *[(status, "/check/") for status in (300, 301, 302, 303)],
        (307, "http://{other}/check/"),
        (307, "//{other}/check/"),
        (308, "https://{own}/check/"),
        (307, "http://["),
    ],
)
def test_a_redirect_that_is_not_followed_refuses_even_under_ignore(moved, status, location):
    location = location.format(own=moved.hook.address, other=moved.other.address)
    assert moved.status(redirect(status, location, ALLOW)) == 403
    assert (len(moved.hook.calls), moved.other.calls) == (1, [])


@pytest.mark.parametrize(("redirects", "status"), [(5, 200), (6, 403)])
def test_five_redirects_are_followed(moved, redirects, status):
    again = Reply(status=307, headers={"location": "/check"})
    assert moved.status(lambda _: again if len(moved.hook.calls) <= redirects else ALLOW) == status
    assert len(moved.hook.calls) == 6


def own_format(url, secrets):
    files = {"ca_bundle_path": "ca.crt", "client_cert_path": "tls.crt", "client_key_path": "tls.key"}
    tls = {key: str(secrets / "hook" / name) for key, name in files.items()}
    hook = entry("a", url, tls_config=tls, hmac_secret_ref=str(secrets / "hook/hmac"), timeout="30s")
    return "hooks.yaml", {"validating": [hook], "mutating": [hook], "comment": "ignored"}


def own_format_as_json(url, secrets):
    hook = own_format(url, secrets)[1]["mutating"][0] | {"timeout": 30 * 10**9}
    return "hooks.json", {"validating": [hook], "mutating": [hook]}


def rfc_spelling(url, secrets):
    files = {"ca_bundle": "ca.crt", "client_cert": "tls.crt", "client_key": "tls.key"}
    hook = {"name": "a", "url": url, "failure_policy": "fail", "signing_secret_ref": "hook/hmac"}
    hook |= {key: (secrets / "hook" / name).read_text() for key, name in files.items()}
    return "hooks.yaml", {"validating_webhooks": [hook], "mutating_webhooks": [hook]}


def manifest(url, _):
    files = {"caSecretRef": "ca.crt", "clientCertSecretRef": "tls.crt", "clientKeySecretRef": "tls.key"}
    tls = {key: {"name": "hook", "key": name} for key, name in files.items()}
    hook = {"name": "a", "url": url, "tlsConfig": tls, "hmacSecretRef": {"name": "hook", "key": "hmac"}}
    head = {"apiVersion": "toolhive.stacklok.dev/v1beta1", "kind": "MCPWebhookConfig"}
    documents = [head | {"spec": {kind: [hook]}} for kind in ("validating", "mutating")]
    return "hooks.yaml", yaml.safe_dump_all([{"apiVersion": "v1", "kind": "Namespace"}, *documents])


def rfc_paths(url, secrets):
    files = {"ca_bundle": "ca.crt", "client_cert": "tls.crt", "client_key": "tls.key"}
    hook = rfc_spelling(url, secrets)[1]["mutating_webhooks"][0]
    hook |= {key: str(secrets / "hook" / name) for key, name in files.items()}
    return "hooks.yaml", {"validating_webhooks": [hook], "mutating_webhooks": [hook]}


def rfc_manifest(url, secrets):
    spec = {
        "url": url,
        "failure_policy": "fail",
        "timeout": "30s",
        "signing_secret_ref": {"secret_name": "hook", "key": "hmac"},
        "client_cert_ref": {"secret_name": "hook", "cert_key": "tls.crt", "key_key": "tls.key"},
        "ca_bundle": (secrets / "hook/ca.crt").read_text(),
    }
    kinds = ("validating", "mutating")
    return "hooks.yaml", yaml.safe_dump_all([resource(kind, spec | {"type": kind}) for kind in kinds])


def resource(name: str, spec: dict) -> dict:
    return {"kind": "MCPWebhookConfig", "metadata": {"name": name}, "spec": spec}


@pytest.mark.parametrize(
    "write", [own_format, own_format_as_json, rfc_spelling, rfc_paths, manifest, rfc_manifest]
)
def test_each_format_gives_signed_calls_over_mutual_tls(lab, issuer, write):
    authority = lab.authority()
    client, key = authority.client("doorward"), b"the newline counts\n"
    files = {"ca.crt": authority.cert_file, "tls.crt": client.cert_file, "tls.key": client.key_file}
    for name, path in files.items():
        lab.write(f"secrets/hook/{name}", path.read_bytes())
    secrets = lab.write("secrets/hook/hmac", key).parents[1]
    hook = lab.backend(patch(set_argument("a", 1)), tls=authority.server_context(mutual=True))
    post = serve(lab, issuer, lab.write(*write(hook.url, secrets)), args=["--webhook-secrets", secrets])

    assert echoed(post("/mcp", call("query"))).json() == call("query", a=1)
    assert [each.json()["mcp_request"] for each in hook.calls] == [call("query"), call("query", a=1)]
    for each in hook.calls:
        signed = f"{each.headers['x-toolhive-timestamp']}.".encode() + each.body
        assert each.headers["x-toolhive-signature"] == f"sha256={hmac.digest(key, signed, 'sha256').hex()}"
        assert each.peer_certificate["subjectAltName"] == (("DNS", "doorward"),)


@pytest.mark.parametrize("skip", [True, False])
def test_an_unknown_certificate_is_accepted_only_with_insecure_skip_verify(lab, issuer, skip):
    hook = lab.backend(tls=lab.authority().server_context())
    hooks = {"validating": [entry("a", hook.url, tls_config={"insecure_skip_verify": skip})]}
    response = serve(lab, issuer, lab.write("hooks.yaml", hooks))("/status", call("query"))
    assert (response.status, len(hook.calls)) == ((200, 1) if skip else (403, 0))


def test_a_later_file_replaces_a_hook_in_its_place(lab, issuer):
    hook = lab.backend()
    first = {"validating": [entry("a", f"{hook.url}/old"), entry("b", f"{hook.url}/b")]}
    second = {"validating": [entry("c", f"{hook.url}/c"), entry("a", f"{hook.url}/new")]}
    serve(lab, issuer, lab.write("1.yaml", first), lab.write("2.yaml", second))("/mcp", call("query"))
    assert [each.path for each in hook.calls] == ["/new", "/b", "/c"]


def test_a_route_chooses_its_hooks_by_their_name_or_their_resources(lab, issuer):
    hook = lab.backend()
    documents = [
        {"validating": [entry("a", f"{hook.url}/a"), entry("b", f"{hook.url}/b")]},
        resource("first", {"validating": [entry("same", f"{hook.url}/first")]}),
        resource("second", {"validating": [entry("same", f"{hook.url}/second")]}),
    ]
    choices = {"/all": None, "/none": [], "/some": ["b", "a", "b"], "/first": ["first"]}
    routes = [
        {"path": path, "mcp": TOOLS | ({} if names is None else {"webhooks": names})}
        for path, names in choices.items()
    ]
    flags = ["--webhook-config", lab.write("hooks.yaml", yaml.safe_dump_all(documents))]
    doorward = lab.doorward(policy(issuer, *routes), args=flags)

    def asked(path):
        hook.calls.clear()
        assert doorward.check(path, method="POST", token=issuer.token(), body=call("query")).allowed
        return [each.path for each in hook.calls]

    assert list(map(asked, choices)) == [["/a", "/b", "/second"], [], ["/b", "/a"], ["/first"]]

    routes[0]["mcp"]["webhooks"] = ["frist"]
    config = lab.write("doorward.yaml", {"version": 1} | policy(issuer, *routes))
    for given, fix in [(flags, "did you mean `first`"), ([], "--webhook-config")]:
        result = lab.cli("validate", "--config", config, *given)
        assert (result.returncode, fix in result.stdout + result.stderr) == (1, True)


def test_a_later_file_replaces_a_resources_hook_and_one_file_cannot_repeat_it(lab, issuer):
    hook = lab.backend()
    plain = {"type": "validating", "tls_config": {"insecure_skip_verify": True}}
    old, new = (resource("audit", plain | {"url": f"{hook.url}/{path}"}) for path in ("old", "new"))
    settings = policy(issuer, {"path": "/mcp", "mcp": TOOLS | {"webhooks": ["audit"]}})
    flags = ["--webhook-config", lab.write("old.yaml", old), "--webhook-config", lab.write("new.yaml", new)]
    doorward = lab.doorward(settings, args=flags)
    assert doorward.check("/mcp", method="POST", token=issuer.token(), body=call("query")).allowed
    assert [each.path for each in hook.calls] == ["/new"]

    config = lab.write("doorward.yaml", {"version": 1} | settings)
    both = lab.write("both.yaml", yaml.safe_dump_all([old, new]))
    result = lab.cli("validate", "--config", config, "--webhook-config", both)
    assert "two hooks named `audit`" in result.stdout + result.stderr


def test_a_hook_gets_its_token_and_the_routes_context_and_the_log_has_no_secret(lab, issuer):
    hook, context = lab.backend(), {"namespace": "shop", "backend_server": "orders"}
    token = str(lab.write("token", "hidden-token\n"))
    hooks = {"validating": [entry("a", f"{hook.url}/check?key=hidden", bearer_token_ref=token)]}
    settings = policy(issuer, {"path": "/mcp", "mcp": TOOLS | {"context": context}})
    doorward = lab.doorward(settings, args=["--webhook-config", lab.write("hooks.yaml", hooks)])
    caller = issuer.token(groups=["a", 1])
    assert doorward.check("/mcp", method="POST", token=caller, body=call("query")).allowed
    [seen] = hook.calls
    assert seen.headers["authorization"] == "Bearer hidden-token"
    assert context.items() <= seen.json()["context"].items()
    assert "groups" not in seen.json()["principal"]
    line = doorward.wait_for_log("webhook_invocation")
    assert (line["url"], line["mcp_method"], line["mcp_name"]) == (f"{hook.url}/check", "tools/call", "query")
    assert "hidden" not in doorward.output


def one(**changes) -> dict:
    return {"validating": [entry("a", "https://127.0.0.1/check") | changes]}


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (one(timeout="1s"), None),
        (one(timeout="30s"), None),
        (one(timeout="1.5s"), None),
        (one(timeout="0m30s"), None),
        (one(timeout="999ms"), "1s to 30s"),
        (one(timeout="30001ms"), "1s to 30s"),
        ("", "yields no hooks"),
        ({"webhooks": one()["validating"]}, "yields no hooks"),
        ({"validating": []}, "yields no hooks"),
        ({"kind": "ConfigMap"}, "yields no hooks"),
        (one() | {"mutatng": []}, "`mutating`"),
        (one(hmac_secret_reff="key"), "`hmac_secret_ref`"),
        (one(failure_policy=None), "failure policy"),
        (one(url=None), "`url` is missing"),
        (one(url="http://127.0.0.1/check", tls_config={}), "https"),
        (one(hmac_secret_ref="../outside"), "does not name a secret"),
        (one(hmac_secret_ref="absent"), "absent"),
        (one(client_cert="a certificate"), "needs its key"),
        (one(client_cert="/absent.pem"), "/absent.pem"),
        (one(client_cert_ref={"cert_key": "tls.crt"}), "does not name a secret"),
        (one(bearer_token_reff="token"), "`bearer_token_ref`"),
        (resource("a", {"url": "https://127.0.0.1/check"}), "type is missing"),
    ],
    ids=lambda value: json.dumps(value)[-50:],
)
def test_validate_reads_webhook_files(lab, issuer, content, complaint):
    config = lab.write("doorward.yaml", {"version": 1} | policy(issuer, *ROUTES))
    flags = ["--webhook-config", lab.write("hooks.yaml", content), "--webhook-secrets", lab.folder]
    result = lab.cli("validate", "--config", config, *flags)
    output = result.stdout + result.stderr
    assert result.returncode == (1 if complaint else 0), output
    assert complaint is None or (complaint in output and "hooks.yaml" in output), output
