"""The run exercises all that it generates. A short one, or an unlucky seed, can fail these alone."""

from model.policies import SHARED_KEYS
from model.protocols import OK, PROTOCOLS
from model.reference import expect
from model.restrictions import RESTRICTIONS
from model.shrink import parts, without
from model.traffic import CALLERS, MESSAGES
from model.vocabulary import BACKENDS, PATTERNS

CODES = {
    OK,
    "bad_request",
    "missing_credentials",
    "invalid_credentials",
    "insufficient_scope",
    "policy_denied",
    "approval_pending",
    "rate_limited",
    "backend_unavailable",
}
KEYS = {
    *((place, key) for place in ["host", "route", *PATTERNS] for key in SHARED_KEYS),
    *(("host", key) for key in ["public", "unmatched", "forward_credentials"]),
    *(("route", key) for key in ["methods", "authenticate", "body", "shadow", "forward_credentials"]),
}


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
        if before.code == OK and after.code != OK
    }
    assert reached == set(RESTRICTIONS)


def test_each_step_refuses_something_watched(trials):
    reached = {each.why for trial in trials for each in expect(trial.hosts[0], trial.case)}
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
    readers = ["a rule reads", "a gate would show", "a backend would be sent"]
    assert reached >= {"nothing refuses it", *(f"{reader} an oddity" for reader in readers)}


def place_and_key(path: tuple) -> tuple | None:
    match path:
        case (key,):
            return "host", key
        case ("routes", _, key):
            return "route", key
        case ("routes", _, "mcp", kind, _, key):
            return kind, key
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


def outcomes(host: dict, trial) -> list:
    return [each.outcome for each in expect(host, trial.case)]
