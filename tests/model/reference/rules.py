"""`require`, and the lookups that are made on the way, by docs/rules.md and lookups.md."""

from collections import Counter
from dataclasses import replace
from functools import partial

from ..definitions import LOOKUPS, OUTAGE
from ..expressions import FAILED, evaluate, lookups_in, rule_of
from ..routing import setting
from .actions import Action
from .refusal import Refusal, in_any_order


def twins(fields: dict | None) -> set[str]:
    """The keys that are there in two cases."""
    return {key for key, count in Counter(key.lower() for key in fields or {}).items() if count > 1}


def refuse_oddities(action: Action) -> None:
    is_mcp = "mcp" in action.outer[-1]
    odd = twins(action.facts.arguments if is_mcp else action.facts.body)
    if odd and action.gates:
        raise Refusal("bad_request", "a gate would show an oddity")
    field = "mcp.arguments.amount" if is_mcp else "body.amount"
    if "amount" in odd and any(field in rule_of(rule) for rule in enforced_rules(action)):
        raise Refusal("bad_request", "a rule reads an oddity")


def enforced_rules(action: Action) -> list:
    return [rule for _, rule, is_shadowed in action.items("require") if not is_shadowed]


def require(action: Action) -> None:
    """Leaves the lookups' replies in the action's facts."""
    rules = action.items("require")
    first = next((index for index, (_, rule, _) in enumerate(rules) if lookups_in(rule)), len(rules))
    apply_rules(action, rules[:first], "")
    in_any_order(partial(look_up, action, name, reader) for name, reader in needed_lookups(action).items())
    apply_rules(action, rules[first:], " after the lookups")


def apply_rules(action: Action, rules: list[tuple], when: str) -> None:
    for owner, rule, is_shadowed in rules:
        if not is_shadowed and evaluate(rule_of(rule), action.facts) is not True:
            own = rule if isinstance(rule, dict) else {}
            why = f"the {owner}'s rule refuses {action.about}{when}"
            raise Refusal("policy_denied", why, own.get("status"), own.get("message"))


def needed_lookups(action: Action) -> dict[str, str]:
    """Those whose failure refuses the action, each with a key that reads it."""
    readers = {"require": enforced_rules(action), "approve": action.gates}
    if not action.is_watched:
        readers |= {key: [each.get(key) for each in action.policies] for key in ["headers", "metadata"]}
        # Where the upstream is not called, no token is made for it.
        last = "respond" if "respond" in action.outer[-1] else "upstream_token"
        readers[last] = setting(action.outer, last)
    for_list = lookups_in([entry.get("require") for entry in action.listed])
    return {name: "a list" for name in sorted(for_list) if LOOKUPS[name][1].startswith("claims")} | {
        name: key for key, part in reversed(readers.items()) for name in sorted(lookups_in(part))
    }


def look_up(action: Action, name: str, reader: str) -> None:
    _, expression, replies = LOOKUPS[name]
    if action.is_watched and expression.startswith(("mcp.", "request.body")):
        raise Refusal("policy_denied", "a watch needs a lookup that reads the message")
    if expression == "request.body.amount" and "amount" in twins(action.facts.body):
        raise Refusal("bad_request", "a lookup reads an oddity")
    value = evaluate(expression, action.facts)
    if value is FAILED and reader == "a list":
        # The entries that read it are left out.
        return
    if value is FAILED:
        raise Refusal("backend_unavailable", "a lookup has no value to send")
    reply = replies.get(str(value))
    if reply == OUTAGE:
        raise Refusal("backend_unavailable", f"a lookup is down for {reader} about {action.about}")
    action.facts = replace(action.facts, lookups=action.facts.lookups | {name: reply})
