"""`doorward diff`, on edits whose effect is known. tests/model holds it to generated ones."""

import copy
import json
import re

import pytest

from support.programs import ROOT

ADMINS = '"admins" in claims.groups'
FILES = {"staff.txt": "alice\n", "revoked.txt": "sub eve\n", "keys.jsonl": ""}
OLD = {
    "version": 1,
    "revocation_file": "revoked.txt",
    "authenticators": {
        "corp": {"jwt": {"issuer": "https://idp.example.com", "audience": "shop"}},
        "robots": {"api_key": {"keys_file": "keys.jsonl"}},
    },
    "approvals": {"authenticate": "corp"},
    "data": {"staff": {"file": "staff.txt"}},
    "lookups": {
        "account": {"url": "https://billing.internal/{id}?key=hunter2", "params": {"id": "claims.org"}}
    },
    "backends": {"quota": {"url": "https://quota.internal"}},
    "hosts": [
        {
            "name": "shop",
            "domains": ["shop.example.com", "pay.example.com"],
            "authenticate": ["corp", "robots"],
            "public": ["/logo.png"],
            "headers": {"x-tenant": "claims.org"},
            "routes": [
                {"path": "/admin/*", "require": ADMINS},
                {
                    "name": "order",
                    "path": "/orders",
                    "methods": ["POST", "PUT"],
                    "scopes": ["write"],
                    "check": "quota",
                },
                {"path": "/users/{id}/{tab}", "require": "request.params.id == claims.sub"},
                {"path": "/staff", "require": ["claims.sub in data.staff", "lookups.account.ok"]},
                {"path": "/search", "rate_limit": {"limit": 10, "per": "1m"}},
                {"path": "/refund", "approve": {"when": 'request.query.big == "1"'}},
                {"path": "/internal/*", "respond": {"status": 404}},
                {"path": "/mcp", "mcp": {"tools": {"drop": {"scopes": "admin"}, "query": {}, "*": {}}}},
            ],
        },
        {"name": "rest", "domains": "*.example.com", "authenticate": "anonymous"},
    ],
}


def put(path: str, value):
    """An edit that sets the value at a dotted path, or with None removes it. `shop` is the first host."""

    def edit(policy, files):
        *parents, last = (
            int(step) if step.isdigit() else step for step in path.replace("shop", "hosts.0").split(".")
        )
        for step in parents:
            policy = policy[step]
        if value is None:
            del policy[last]
        else:
            policy[last] = value

    return edit


def add_route(**route):
    return lambda policy, files: policy["hosts"][0]["routes"].append(route)


def save(name, content):
    return lambda policy, files: files.update({name: content})


# The edit, and part of what is said about it.
WEAKER = {
    "a rule goes": (put("shop.routes.0.require", None), f"removed require `{ADMINS}`"),
    "a rule is reworded": (put("shop.routes.0.require", f"{ADMINS} || true"), "removed require"),
    "a rule is shadowed": (put("shop.routes.0.shadow", True), "in shadow mode"),
    "a narrower route": (add_route(path="/admin/export"), "GET https://shop.example.com/admin/export"),
    "a narrower suffix": (add_route(path="/admin/{a}.csv"), "/admin/x2.csv"),
    "a public path": (put("shop.public", ["/logo.png", "/{any}/open"]), "is now public"),
    "a method drops out": (put("shop.routes.1.methods", "POST"), "PUT https://shop.example.com/orders"),
    "a prefix becomes exact": (put("shop.routes.0.path", "/admin"), "/admin/x2"),
    "parameters swap": (put("shop.routes.2.path", "/users/{tab}/{id}"), "the segment that `{id}` stands for"),
    "a domain falls to a wider host": (put("shop.domains", "shop.example.com"), "https://pay.example.com/"),
    "a new domain": (put("hosts.1.domains", "*"), "was refused, and now can pass"),
    "anonymous callers": (
        put("shop.routes.4.authenticate", ["corp", "anonymous"]),
        "added authenticate `anonymous`",
    ),
    "another audience": (put("authenticators.corp.jwt.audience", ["shop", "wiki"]), "changed (jwt.audience)"),
    "mapped claims": (
        put("authenticators.corp.map_claims", {"groups": '["admins"]'}),
        "changed (map_claims)",
    ),
    "a backend fails open": (
        put("backends.quota.on_error", "allow"),
        "the backend `quota` changed (on_error)",
    ),
    "a lookup moves": (
        put("lookups.account.url", "https://other.internal/{id}"),
        "the lookup `account` changed (url)",
    ),
    "a data file grows": (save("staff.txt", "alice\nmallory\n"), "the data `staff` changed"),
    "a revocation goes": (save("revoked.txt", ""), "`revocation_file` changed"),
    "proxies are trusted": (put("trusted_proxies", "0.0.0.0/0"), "`trusted_proxies` changed"),
    "a limit rises": (put("shop.routes.4.rate_limit.per", "1s"), "removed rate_limit `10 per 1m`"),
    "a gate asks less": (put("shop.routes.5.approve.when", "false"), "removed approve"),
    "other approvers": (put("approvals.authenticate", "robots"), "`approvals` changed (authenticate)"),
    "respond goes": (put("shop.routes.6", None), "removed respond"),
    "a header can be forged": (put("shop.headers", None), "clients can send the header `x-tenant`"),
    "a prefix can be forged": (
        put("shop.managed_prefixes", "x-auth-"),
        "clients can send the header `x-user-*`",
    ),
    "a header says more": (put("shop.headers.x-tenant", '"all"'), "added headers"),
    "the credential goes on": (put("shop.forward_credentials", True), "added forward_credentials"),
    "preflights pass": (put("shop.allow_preflight", True), "`allow_preflight` is on"),
    "a tool falls to the wildcard": (put("shop.routes.7.mcp.tools.drop", None), 'naming "drop"'),
    "a tool's other spellings pass": (put("shop.routes.7.mcp.tools.query", None), 'naming "QUERY"'),
    "a prompt is listed": (put("shop.routes.7.mcp.prompts", {"a": {}}), "prompts: a"),
    "an open path sets a header": (
        put("hosts.1.headers", {"x-auth-user": "request.query.u"}),
        "added headers",
    ),
    "clients are sent elsewhere": (
        put("shop.routes.7.mcp.authorization_servers", "https://a.example.com"),
        "added mcp",
    ),
    "messages go unread": (put("shop.routes.7.mcp", None), "removed mcp"),
}
STRICTER = {
    "a rule": put("shop.require", "claims.email_verified"),
    "a scope": put("shop.routes.1.scopes", ["write", "orders"]),
    "a route that inherits": add_route(
        path="/admin/export", inherit=True, rate_limit={"limit": 5, "per": "1m"}
    ),
    "a route with a body rule": add_route(path="/upload", body={}, require="request.body.size < 5"),
    "a lower limit": put("shop.routes.4.rate_limit.limit", 5),
    "a gate that always asks": put("shop.routes.5.approve.when", None),
    "fewer authenticators": put("shop.authenticate", "corp"),
    "no public path": put("shop.public", None),
    "unmatched requests are refused": put("shop.unmatched", "deny"),
    "no wildcard tool": put("shop.routes.7.mcp.tools.*", None),
    "an open host is closed": put(
        "hosts.1", {"name": "rest", "domains": "*.example.com", "authenticate": "corp"}
    ),
    "a revocation": save("revoked.txt", "sub mallory\nsub eve\n"),
}
SAME = {
    "nothing": lambda policy, files: None,
    "the order of routes": lambda policy, files: policy["hosts"][0]["routes"].reverse(),
    "a list of one": put("shop.routes.0.require", [ADMINS]),
    "a message": put("shop.routes.0.require", {"rule": ADMINS, "status": 404}),
    "a route's name": put("shop.routes.0.name", "admin"),
    "a page": put("shop.denials", {"default": {"status": 404}}),
    "the log": put("log", {"decisions": "denials"}),
}


@pytest.fixture
def diff(lab):
    def run(edit, *flags):
        new, files = copy.deepcopy(OLD), dict(FILES)
        edit(new, files)
        for folder, policy, contents in [("old", OLD, FILES), ("new", new, files)]:
            for name, content in (contents | {"doorward.yaml": policy}).items():
                lab.write(f"{folder}/{name}", content)
        done = lab.cli("diff", "old", "new", *flags)
        assert done.stderr == "" and "hunter2" not in done.stdout
        return done

    return run


@pytest.mark.parametrize(("edit", "said"), WEAKER.values(), ids=WEAKER)
def test_a_weakening_is_marked(diff, edit, said):
    done = diff(edit, "--fail-on-weaker")
    assert done.returncode == 1 and "WEAKER" in done.stdout and said in done.stdout


@pytest.mark.parametrize("edit", STRICTER.values(), ids=STRICTER)
def test_a_plain_restriction_is_listed_and_passes(diff, edit):
    done = diff(edit, "--fail-on-weaker")
    assert done.returncode == 0 and done.stdout.startswith("changed"), done.stdout


@pytest.mark.parametrize("edit", SAME.values(), ids=SAME)
def test_an_edit_that_protects_nothing_is_not_listed(diff, edit):
    assert diff(edit).stdout == "no change in protection\n"


def test_only_the_requests_that_changed_are_listed(diff):
    done = diff(put("shop.routes.1.methods", "POST"), "--json")
    [change] = json.loads(done.stdout)["changes"]
    assert (done.returncode, change["effect"], change["methods"]) == (0, "may_be_weaker", ["PUT"])
    assert (change["old_route"], change["example"]) == ("/orders", "PUT https://shop.example.com/orders")
    assert [each["text"] for each in change["differences"]] == [
        "removed scopes `write`",
        "removed check `quota`",
    ]


def test_a_policy_that_does_not_load_fails_the_guard(lab):
    broken = lab.write("broken.yaml", "version: 1\nhosts: [{name: a}]\n")
    done = lab.cli("diff", ROOT / "policies/mcp/policy.yaml", broken)
    assert done.returncode == 1 and "broken.yaml:2" in done.stderr


def test_a_changed_toolhive_hook_is_marked(lab):
    def hooks(name, policy):
        hook = {"name": "a", "url": "https://hooks.internal", "failure_policy": policy}
        return lab.write(f"{name}.yaml", {"validating": [hook]})

    policy, old = ROOT / "policies/mcp/policy.yaml", ["--old-webhook-config", hooks("old", "fail")]
    for flags, weaker in [
        (["--new-webhook-config", hooks("same", "fail")], 0),
        (["--new-webhook-config", hooks("new", "ignore")], 1),
        ([], 1),
    ]:
        assert lab.cli("diff", policy, policy, "--fail-on-weaker", *old, *flags).returncode == weaker


def test_the_manuals_output_is_the_real_one(lab):
    [shown] = re.findall(r"\$ doorward diff .*?\n(.*?)```", (ROOT / "docs/review.md").read_text(), re.DOTALL)
    old = ROOT / "policies/plans/policy.yaml"
    new = lab.write("new.yaml", old.read_text().replace("inherit: true", "inherit: false"))
    assert lab.cli("diff", old, new).stdout == shown


def test_resources_are_compared_within_their_own_namespace(lab):
    def folder(name, audiences):
        given = {team: {"domains": f"{team}.example.com"} for team in audiences}
        lab.write(f"{name}/platform.yaml", {"version": 1, "kubernetes": {"namespaces": given}})
        for team, audience in audiences.items():
            spec = {
                "authenticators": {
                    "corp": {"jwt": {"issuer": "https://idp.example.com", "audience": audience}}
                },
                "hosts": [{"name": "app", "domains": [f"{team}.example.com"], "authenticate": ["corp"]}],
            }
            head = {"apiVersion": "doorward.io/v1alpha1", "kind": "AccessPolicy"}
            lab.write(
                f"{name}/{team}.yaml", head | {"metadata": {"name": "app", "namespace": team}, "spec": spec}
            )
        return name

    done = lab.cli(
        "diff", folder("old", {"a": "one", "b": "two"}), folder("new", {"a": "one", "b": "one"}), "--json"
    )
    assert [change["domain"] for change in json.loads(done.stdout)["changes"]] == ["b.example.com"]
    hosts = json.loads(lab.cli("routes", "--config", "new", "--json").stdout)["hosts"]
    assert [host["name"] for host in hosts] == ["a/app", "b/app"]


def between(lab, old: dict, new: dict, **options):
    for name, keys in [("old.yaml", old), ("new.yaml", new)]:
        host = {"name": "a", "domains": "a.example.com", "authenticate": "anonymous"} | keys
        lab.write(name, {"version": 1, "signing": {"key_files": "absent.pem"}, "hosts": [host]})
    return lab.cli("diff", "old.yaml", "new.yaml", "--fail-on-weaker", "--skip-missing-secrets", **options)


@pytest.mark.parametrize("takes_slashes", [False, True])
def test_a_route_that_goes_no_longer_guards_its_encoded_spelling(lab, takes_slashes):
    routes = [{"path": "/p/{id}"}, {"path": "/p/{id}/secrets", "require": "false"}]
    host = {"unmatched": "deny", "allow_encoded_slashes": takes_slashes}
    done = between(lab, host | {"routes": routes}, host | {"routes": routes[:1]})
    assert "is now refused" in done.stdout and done.returncode == takes_slashes


def test_a_hosts_name_is_its_tokens_audience(lab):
    done = between(lab, {"upstream_token": {}}, {"upstream_token": {}, "name": "payments"})
    assert done.returncode == 1 and "its audience" in done.stdout


def test_the_environments_values_are_not_shown(lab):
    secret = {"require": 'request.query.key == "${KEY}"', "headers": {"x-key": '"${KEY}"'}}
    env = {"KEY": "hunter2"}
    shown = between(lab, secret, {}, env=env).stdout
    shown += lab.cli("routes", "--config", "old.yaml", "--skip-missing-secrets", env=env).stdout
    assert shown.count("${KEY}") == 4 and "hunter2" not in shown
