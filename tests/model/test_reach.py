"""The run exercises all that it generates. A short one, or an unlucky seed, can fail these alone."""

import json

import pytest

from model.definitions import AUTHENTICATORS, BACKENDS, LOOKUPS, PAGE
from model.expressions import EXPRESSIONS, RULES, lookups_in
from model.outcome import ANSWERED, OK
from model.policies import SHARED_KEYS, lineages
from model.protocols import PROTOCOLS
from model.reference import expect
from model.restrictions import RESTRICTIONS
from model.shrink import parts, without
from model.traffic import CALLERS, MESSAGES
from model.vocabulary import PATTERNS

CODES = {
    OK,
    ANSWERED,
    "bad_request",
    "missing_credentials",
    "invalid_credentials",
    "insufficient_scope",
    "policy_denied",
    "approval_pending",
    "rate_limited",
    "backend_unavailable",
    "keys_unavailable",
}
REPLACING_KEYS = ["forward_credentials", "login", "upstream_token", "denials", "shadow"]
KEYS = {
    *((place, key) for place in ["host", "route", *PATTERNS] for key in SHARED_KEYS),
    *((place, key) for place in ["host", "route"] for key in REPLACING_KEYS),
    *(("host", key) for key in ["public", "unmatched"]),
    *(("route", key) for key in ["methods", "authenticate", "body", "inherit", "respond"]),
    *(("require", key) for key in ["status", "message"]),
    *(("denials", key) for key in ["status", "headers", "body", "page_file", "redirect"]),
    *(("respond", key) for key in ["status", "headers", "body"]),
    ("upstream_token", "claims"),
}


@pytest.fixture(scope="module")
def expected(trials):
    return [each for trial in trials for host in trial.hosts for each in expect(host, trial.case)]


def exchanges(trials) -> list[tuple]:
    return [pair for trial in trials for each in trial.answers for pair in zip(trial.case, each, strict=True)]


def test_each_protocol_gives_each_code(trials):
    reached = {(request.protocol, answer.code) for request, answer in exchanges(trials)}
    assert reached == {(protocol, code) for protocol in PROTOCOLS for code in CODES}


def test_each_mcp_method_is_both_allowed_and_refused(trials):
    sent = [(request, answer) for request, answer in exchanges(trials) if request.mcp_method]
    reached = {(request.mcp_method, answer.code == OK) for request, answer in sent}
    assert reached == {(method, is_allowed) for method in MESSAGES for is_allowed in (True, False)}


def test_each_caller_is_both_allowed_and_refused(trials):
    reached = {(request.caller, answer.code == OK) for request, answer in exchanges(trials)}
    assert reached == {(caller, is_allowed) for caller in CALLERS for is_allowed in (True, False)}


def test_each_restriction_turns_an_allow_into_a_refusal(trials):
    reached = {
        trial.restriction
        for trial in trials
        for before, after in zip(*trial.answers, strict=True)
        if before.passes and not after.passes
    }
    assert reached == set(RESTRICTIONS)


def test_each_step_refuses_something_watched(expected):
    reached = {each.why for each in expected}
    refusers = ["route's rule", "entry's rule", "host's backend", "route's backend"]
    assert reached >= {f"the {refuser} refuses something watched" for refuser in refusers}
    assert reached >= {"a gate would ask about something watched", "a watched entry has a backend or a gate"}


def test_an_oddity_passes_and_each_reader_refuses_one(trials):
    reached = {
        each.why
        for trial in trials
        for host in trial.hosts
        for request, each in zip(trial.case, expect(host, trial.case), strict=True)
        if "Amount" in str(request.body) or "Note" in str(request.body)
    }
    readers = ["a rule reads", "a gate would show", "a backend would be sent", "a lookup reads"]
    assert reached >= {"nothing refuses it", *(f"{reader} an oddity" for reader in readers)}


def place_and_key(path: tuple) -> tuple | None:
    match path:
        case (key,):
            return "host", key
        case ("routes", _, key):
            return "route", key
        case ("routes", _, "mcp", kind, _, key):
            return kind, key
        case (*_, "require" | "denials" as place, _, key) | (*_, "respond" | "upstream_token" as place, key):
            return place, key
    return None


def test_each_key_decides_an_answer(trials):
    """Without the key the model would have expected another, so a server that ignored it would fail."""
    idle = set(KEYS)
    for trial in trials:
        host = trial.hosts[0]
        for path in parts(host):
            if place_and_key(path) in idle and outcomes(without(host, path), trial) != outcomes(host, trial):
                idle.remove(place_and_key(path))
    assert not idle


def test_each_setting_of_a_backend_decides_an_answer(trials, monkeypatch):
    expected = [outcomes(trial.hosts[0], trial) for trial in trials]
    for key in {key for _, settings in BACKENDS.values() for key in settings}:
        with monkeypatch.context() as patch:
            for _, settings in BACKENDS.values():
                patch.delitem(settings, key, raising=False)
            assert [outcomes(trial.hosts[0], trial) for trial in trials] != expected, key


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("mapped", ["map_claims", "groups"]),
        ("mapped", ["map_claims", "scope"]),
        ("mapped", ["map_claims", "team"]),
        ("wide", ["jwt", "any_audience"]),
        ("legacy", ["jwt", "from"]),
        ("guarded", ["failure_limit"]),
    ],
)
def test_each_setting_of_an_authenticator_decides_an_answer(trials, name, path):
    assert matters(trials, f'"{name}"', AUTHENTICATORS, name, without(AUTHENTICATORS[name], tuple(path)))


def test_the_session_service_decides_an_answer(trials):
    assert matters(trials, '"sessions"', AUTHENTICATORS, "sessions", AUTHENTICATORS["corp"])


def test_each_rule_decides_an_answer(trials):
    def opposite(meaning):
        return lambda facts: not meaning(facts)

    idle = [
        rule
        for rule in RULES
        if not matters(trials, json.dumps(rule), EXPRESSIONS, rule, opposite(RULES[rule]))
    ]
    assert not idle


def test_each_lookup_decides_an_answer(trials):
    """Both by what it finds, and by a 404."""
    for name, (place, value, _) in LOOKUPS.items():
        assert matters(trials, f"lookups.{name}", LOOKUPS, name, (place, value, {})), name
    place, value, replies = LOOKUPS["account"]
    found = replies | dict.fromkeys(["guest", "outsider"], replies["admin"])
    assert matters(trials, "lookups.account", LOOKUPS, "account", (place, value, found))


def test_a_failed_lookup_refuses_for_each_reader(expected):
    readers = ["require", "approve", "headers", "metadata", "upstream_token", "respond"]
    assert {each.why for each in expected} >= {
        *(f"a lookup is down for {reader} about it" for reader in readers),
        "a lookup is down for require about something watched",
        "a lookup has no value to send",
        "a watch needs a lookup that reads the message",
    }


def test_a_rule_refuses_before_a_lookup_and_after_one(expected):
    with_lookups = {each.why for each in expected if lookups_in(each.policies[0].get("require"))}
    assert with_lookups >= {"the host's rule refuses it", "the host's rule refuses it after the lookups"}


def test_each_protocol_carries_each_kind_of_answer(trials):
    pairs = [(request.protocol, answer) for request, answer in exchanges(trials) if answer.code != OK]
    page = PAGE.partition("{")[0]
    kinds = {
        "a page": lambda answer: str(answer.body).startswith(page),
        "a body": lambda answer: answer.code != ANSWERED and isinstance(answer.body, dict),
        "a redirect": lambda answer: "help" in answer.headers.get("location", ""),
        "a sign-in": lambda answer: "login" in answer.headers.get("location", ""),
        "a rule's status": lambda answer: answer.status == 402,
        "a response with 3xx": lambda answer: answer.code == ANSWERED and answer.status == 308,
        "a response with 4xx": lambda answer: answer.code == ANSWERED and answer.status == 410,
    }
    reached = {(protocol, kind) for protocol, answer in pairs for kind in kinds if kinds[kind](answer)}
    assert reached == {(protocol, kind) for protocol in PROTOCOLS for kind in kinds}
    assert {protocol for protocol, answer in pairs if answer.code == ANSWERED and answer.status < 300} == {
        "ext_authz",
        "ext_proc",
    }


def test_each_rare_refusal_is_met(expected):
    assert {each.why for each in expected} >= {
        "the gateway would take the response for an allow",
        "the gateway cannot carry metadata",
        "a response's body has no value",
        "the literal after a parameter is encoded",
        "a claim's mapping fails",
    }


def test_each_literal_after_a_parameter_takes_a_request(expected):
    reached = {
        each.policies[-2].get("path") for each in expected if each.outcome.passes and each.policies[1:]
    }
    assert reached >= {"/a/{job}:cancel", "/a/{kind}-all:cancel"}


def test_a_parent_refuses_through_a_chain_and_by_method(expected):
    kinds = set()
    for each in expected:
        if each.why.startswith("the parent's"):
            host, *routes = (policy for policy in each.policies if "path" in policy or "routes" in policy)
            parents = {lineage[-2]["path"] for lineage in lineages(host, routes[-1])}
            kinds |= {("chain", len(routes) > 2), ("by method", len(parents) > 1)}
    assert kinds >= {("chain", True), ("by method", True)}


def matters(trials, mention: str, table: dict, key: str, other) -> bool:
    """Whether the model would expect another answer, of a host with that text, if the table held `other`."""
    for trial in trials:
        host = trial.hosts[0]
        if mention in json.dumps(host):
            before = outcomes(host, trial)
            with pytest.MonkeyPatch.context() as patch:
                patch.setitem(table, key, other)
                if outcomes(host, trial) != before:
                    return True
    return False


def outcomes(host: dict, trial) -> list:
    return [each.outcome for each in expect(host, trial.case)]
