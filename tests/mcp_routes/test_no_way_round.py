"""No setting of a route and no second method takes a request round an entry's policy."""

from types import SimpleNamespace

import pytest

from support.backend import Reply
from support.mcp_gateway import call, mcp_envoy, policy, refusal, rpc
from support.ports import free_address

PAY, NEWS = "file:///pay", "file:///news"
DENIED = (403, "policy_denied")
NEVER = {"require": "false"}


def keep_payroll_closed(received):
    params = received.json()["mcp_request"]["params"]
    return Reply({"allowed": params.get("uri") != PAY and params.get("taskId") != "pay"})


@pytest.fixture(scope="module")
def site(module_lab):
    issuer, guard = module_lab.issuer(), module_lab.backend(keep_payroll_closed)
    everything = {"resources": {"*": {}}, "methods": {"tasks/get": {}}}
    shadowed = {
        "tools": {"drop": NEVER, "checked": {"check": "no"}, "search": {}},
        "prompts": {"*": NEVER},
        "resources": {"*": NEVER},
        "methods": {"tasks/get": NEVER},
    }
    entries = {
        "resources": {PAY: {"scopes": "pay"}, NEWS: {"rate_limit": {"limit": 2, "per": "24h"}}},
        "methods": {"tasks/get": {"require": 'mcp.name != "pay"'}, "subscriptions/listen": {"scopes": "pay"}},
    }
    routes = [
        {"path": "/shadow", "shadow": True, "mcp": shadowed} | NEVER,
        {"path": "/gated", "approve": {"mode": "retry"}, "mcp": everything},
        {
            "path": "/when",
            "approve": {"mode": "retry", "when": 'mcp.name.endsWith("pay")'},
            "mcp": everything,
        },
        {"path": "/checked", "check": "guard", "mcp": everything},
        {
            "path": "/body",
            "require": '!request.body.params.?uri.orValue("").endsWith("pay")',
            "mcp": everything,
        },
        {"path": "/entries", "mcp": entries},
        {
            "path": "/meta",
            "mcp": {"resources": {"*": {"require": "!request.body.params.?_meta.?other.orValue(false)"}}},
        },
        {"path": "/bare", "mcp": {}},
    ]
    settings = policy(issuer, *routes, guard=guard, no=module_lab.backend(Reply({"allowed": False})))
    settings["authenticators"]["people"] = issuer.authenticator(audience="approvals")
    settings |= {"approvals": {"authenticate": "people"}, "listen": {"approvals": free_address()}}
    doorward = module_lab.doorward(settings)

    def send(path, message, subject="alice", **claims):
        return doorward.check(path, method="POST", token=issuer.token(subject, **claims), body=message)

    return SimpleNamespace(send=send, doorward=doorward, issuer=issuer, guard=guard)


def listen(*uris: str, **more) -> dict:
    return rpc("subscriptions/listen", notifications={"resourceSubscriptions": list(uris)} | more)


@pytest.mark.parametrize(
    "message",
    [
        call("drop"),
        call("checked"),
        rpc("prompts/get", name="greet"),
        rpc("resources/read", uri=PAY),
        rpc("tasks/get", taskId="1"),
        listen(PAY),
    ],
    ids=["tool", "tool's backend", "prompt", "resource", "method", "watch"],
)
def test_a_routes_shadow_leaves_its_entries_in_force(site, message):
    assert refusal(site.send("/shadow", message)) == DENIED
    assert site.send("/shadow", call("search")).allowed


def test_a_routes_shadow_lists_no_tool_that_would_be_refused(lab, site):
    tools = {"jsonrpc": "2.0", "id": 7, "result": {"tools": [{"name": "drop"}, {"name": "search"}]}}
    envoy = mcp_envoy(lab, site.doorward, lab.backend(Reply(tools)).address)
    listed = envoy.post("/shadow", token=site.issuer.token(), body=rpc("tools/list"))
    assert listed.json()["result"]["tools"] == [{"name": "search"}]


@pytest.mark.parametrize("message", [listen(PAY), listen(taskIds=["1"])], ids=["resource", "task"])
def test_what_a_gate_would_hold_cannot_be_watched(site, message):
    assert refusal(site.send("/gated", rpc("resources/subscribe", uri=PAY))) == (403, "approval_pending")
    assert refusal(site.send("/gated", message)) == DENIED
    assert site.send("/gated", listen(toolsListChanged=True)).allowed


@pytest.mark.parametrize("path", ["/when", "/checked", "/body"])
def test_each_watched_resource_is_judged_as_a_subscription_to_it(site, path):
    assert refusal(site.send(path, listen(NEWS, PAY))) == DENIED
    assert site.send(path, listen(NEWS)).allowed


@pytest.mark.parametrize("path", ["/when", "/checked", "/entries"])
def test_each_watched_task_is_judged_as_tasks_get(site, path):
    assert refusal(site.send(path, listen(taskIds=["1", "pay"]))) == DENIED
    assert site.send(path, listen(taskIds=["1"])).allowed


@pytest.mark.parametrize("padding", [0, 5000, 500_000])
def test_a_watch_is_judged_with_the_meta_of_its_message_however_large(site, padding):
    def send(*uris, **meta):
        message = listen(*uris)
        message["params"]["_meta"] = meta | {"pad": "x" * padding}
        return site.send("/meta", message)

    assert send(NEWS).allowed
    assert refusal(send(NEWS, other=True)) == DENIED
    assert send(*[NEWS] * 100).status == (400 if padding > 10_000 else 200)


def test_a_task_cannot_be_watched_without_an_entry_for_tasks_get(site):
    assert refusal(site.send("/bare", listen(taskIds=["1"]))) == DENIED
    assert site.send("/bare", listen(taskIds=[])).allowed


def test_a_backend_is_asked_about_the_message_and_then_each_watch(site):
    site.guard.calls.clear()
    message = listen(NEWS, taskIds=["1"])
    message["params"]["_meta"] = meta = {"progressToken": 1}
    assert site.send("/checked", message).allowed
    asked = [received.json() for received in site.guard.calls]
    assert [each["mcp_request"] for each in asked] == [
        message,
        rpc("resources/subscribe", uri=NEWS, _meta=meta),
        rpc("tasks/get", taskId="1", _meta=meta),
    ]
    assert len({each["uid"] for each in asked}) == 3


def test_a_watch_counts_toward_its_entrys_rate_limit(site):
    assert site.send("/entries", listen(NEWS), "hasty").allowed
    assert site.send("/entries", rpc("resources/read", uri=NEWS), "hasty").allowed
    assert refusal(site.send("/entries", listen(NEWS), "hasty")) == (429, "rate_limited")


def test_a_watch_that_lacks_a_scope_is_told_which(site):
    answer = site.send("/entries", listen(PAY))
    assert (answer.status, answer.error) == (403, "insufficient_scope")
    assert 'scope="pay"' in answer.headers["www-authenticate"]
    assert site.send("/entries", listen(PAY), scope="pay").allowed


def test_an_extensions_notifications_need_an_entry(site):
    assert refusal(site.send("/bare", listen(jobIds=["1"]))) == DENIED
    assert site.send("/bare", listen(jobIds=None, jobsChanged=False)).allowed
    assert site.send("/entries", listen(jobIds=["1"])).error == "insufficient_scope"
    assert site.send("/entries", listen(jobIds=["1"]), scope="pay").allowed


@pytest.mark.parametrize(
    "wanted",
    [{"TaskIds": ["1"]}, {"taskIds": "1"}, {"taskIds": [1]}, {"taskIds": ["1"] * 101}, [[PAY]]],
    ids=["another case", "no list", "no name", "too many", "no object"],
)
def test_watches_that_cannot_be_read_are_refused(site, wanted):
    assert site.send("/entries", rpc("subscriptions/listen", notifications=wanted)).status == 400
    assert site.send("/entries", listen(taskIds=["1"] * 100)).allowed
