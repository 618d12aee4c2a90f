"""The filter's settings, and how a wrong one fails."""

import json
import re
import subprocess

import pytest

from support import envoy_config
from support.backend import Reply
from support.check import HOST
from support.envoy_module import manager_of, module_filter, module_of
from support.mcp_gateway import call
from support.ports import accepts_connections, free_address
from support.programs import module_library, program
from support.serving import metrics, policy
from support.upstream import echoed

OPEN = policy(host={"routes": [{"name": "admin", "path": "/admin", "require": "false"}]})


def with_filter(make):
    """An edit that gives the filter other settings, made from the policy's path."""

    def edit(config):
        module = module_of(config)
        [path] = module["typed_config"]["filter_config"]["value"]["config"]
        module.update(module_filter(make(path)))

    return edit


@pytest.mark.parametrize(
    "make",
    [str, lambda path: {"config": path}, lambda path: json.dumps({"config": [path]})],
    ids=["a path", "a Struct", "JSON in a string, as from Envoy Gateway"],
)
def test_each_form_names_the_policy_and_opens_no_port(lab, make):
    listen = {role: free_address() for role in ("grpc", "admin", "http", "forward_auth")}
    envoy = lab.module(OPEN | {"listen": listen}, edit=with_filter(make), ready=False)
    envoy.wait_for_port(envoy.address)
    assert [envoy.request("GET", path).status for path in ("/", "/admin")] == [200, 403]
    assert not any(map(accepts_connections, listen.values()))


@pytest.mark.parametrize("mode", ["serve", "validate"])
def test_envoy_rejects_a_policy_with_a_mistake_and_shows_it(lab, mode):
    wrong = policy(host={"require": "claim.sub == 'a'"})
    envoy = lab.module(wrong, ready=False, flags=["--mode", mode, "--disable-hot-restart"])
    assert envoy.wait_for_exit() == 1
    assert re.search(r"doorward\.yaml:\d+:\d+", envoy.stderr) and "did you mean `claims`?" in envoy.stderr


def test_validation_starts_nothing(lab):
    issuer, store = lab.issuer(), lab.folder / "approvals.db"
    settings = policy(issuer, approvals={"authenticate": "corp", "store": f"sqlite:{store}"})
    envoy = lab.module(settings, ready=False, flags=["--mode", "validate"])
    assert envoy.wait_for_exit() == 0
    assert (issuer.calls, store.exists()) == ([], False)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda _: "", "names no policy"),
        (lambda _: {"admin": "127.0.0.1:1"}, "names no policy"),
        (lambda path: path + ".absent", "doorward.yaml.absent"),
        (lambda path: {"config": path, "metdata": True}, "unknown field `metdata`"),
        (lambda _: {"config": 1}, "take a path, or a list"),
        (lambda path: {"config": path, "admin": "9192"}, "cannot open the port of `admin`"),
        (lambda path: {"config": path, "admin": f"unix:{path}.d/socket"}, "cannot open the port of `admin`"),
    ],
)
def test_envoy_rejects_wrong_settings_and_shows_why(lab, make, cause):
    envoy = lab.module(OPEN, edit=with_filter(make), ready=False)
    assert envoy.wait_for_exit() == 1
    assert cause in envoy.stderr


def test_the_log_and_the_metrics_are_the_servers(lab):
    envoy = lab.module(OPEN)
    refusal = envoy.request("GET", "/admin").json()
    line = envoy.wait_for_log("decision", request_id=refusal["request_id"])
    assert (line["why"], line["source_ip"]) == ("the rule `false` is false", "127.0.0.1")
    assert (
        metrics(envoy)['decisions_total{host="shop",route="admin",outcome="deny",code="policy_denied"}'] == 1
    )


def test_a_changed_policy_comes_into_force_and_a_broken_one_does_not(lab):
    envoy = lab.module(OPEN)
    envoy.write_policy(policy(host={"require": "request.path == '/admin'"}))
    envoy.wait_for_log("reloaded")
    envoy.write_policy("hosts: [")
    envoy.wait_for_log("reload_failed")
    assert [envoy.request("GET", path).status for path in ("/", "/admin")] == [403, 200]


@pytest.mark.parametrize(("settings", "shown"), [({"metadata": True}, "admin policy_denied"), ({}, "- -")])
def test_envoys_access_log_gets_metadata_only_when_it_is_asked_for(lab, settings, shown):
    def log(config):
        fields = (
            "%RESPONSE_CODE_DETAILS% %DYNAMIC_METADATA(doorward:route)% %DYNAMIC_METADATA(doorward:code)%\n"
        )
        options = {
            "path": lab.folder / "access.log",
            "log_format": {"text_format_source": {"inline_string": fields}},
        }
        kind = envoy_config.typed("access_loggers.file.v3.FileAccessLog", **options)
        manager_of(config)["access_log"] = [{"name": "file", "typed_config": kind}]

    flags = ["--disable-hot-restart", "--file-flush-interval-msec", "10"]
    envoy = lab.module(OPEN, settings=settings, edit=log, flags=flags)
    envoy.request("GET", "/admin")
    written = envoy.wait_until((lab.folder / "access.log").read_text, "a line")
    assert written == f"doorward_policy_denied {shown}\n"


def test_the_context_can_pick_the_host_and_reaches_rules(lab):
    context = {"doorward.host": "shop", "zone": "inner"}
    envoy = lab.module(
        policy(host={"headers": {"x-auth-zone": "request.context.zone"}}), settings={"context": context}
    )
    assert echoed(envoy.request(host=f"not-{HOST}")).headers["x-auth-zone"] == "inner"


@pytest.mark.parametrize(("is_set", "status"), [(True, 200), (False, 204)])
def test_clear_route_cache_keeps_a_forged_header_from_choosing_the_route(lab, is_set, status):
    def route_admins(config):
        match = {"prefix": "/", "headers": [{"name": "x-auth-user", "string_match": {"exact": "admin"}}]}
        routes = manager_of(config)["route_config"]["virtual_hosts"][0]["routes"]
        routes.insert(0, {"match": match, "direct_response": {"status": 204}})

    envoy = lab.module(OPEN, settings={"clear_route_cache": is_set}, edit=route_admins)
    assert envoy.request(headers={"x-auth-user": "admin"}).status == status


def test_toolhive_hooks_are_loaded(lab):
    hook = lab.backend(Reply({"allowed": False}))
    plain = {"tls_config": {"insecure_skip_verify": True}}
    hooks = {"validating": [{"name": "no", "url": hook.url, "failure_policy": "fail"} | plain]}
    tools = policy(host={"routes": [{"path": "/mcp", "mcp": {"tools": {"*": {}}}}]})
    envoy = lab.module(tools, settings={"webhook_config": lab.write("hooks.yaml", hooks)})
    assert "error" in envoy.request("POST", "/mcp", body=call("search")).json()
    assert (len(hook.calls), lab.upstream.calls) == (1, [])


def test_the_library_exports_only_envoys_hooks():
    command = [program("nm"), "--dynamic", "--defined-only", "--just-symbols", module_library()]
    names = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert names and [name for name in names if not name.startswith("envoy_dynamic_module_on_")] == []
