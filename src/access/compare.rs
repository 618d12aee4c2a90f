//! Whether new terms may let through what the old ones did not. When in doubt, they may.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::policy::members;
use super::terms::Term;

/// To add one of these only refuses more.
const GUARDS: [&str; 5] = ["scopes", "require", "check", "approve", "rate_limit"];
const ANONYMOUS: &str = "anonymous";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    /// Nothing that was refused passes now.
    Changed,
    MayBeWeaker,
}

#[derive(Clone, PartialEq, Serialize)]
pub struct Difference {
    pub effect: Effect,
    pub text: String,
}

impl Difference {
    pub fn new(may_be_weaker: bool, text: impl Into<String>) -> Self {
        Self { effect: if may_be_weaker { Effect::MayBeWeaker } else { Effect::Changed }, text: text.into() }
    }
}

/// `are_apart` says that no credential is good for two of the old authenticators.
pub fn compare(old: &[Term], new: &[Term], are_apart: bool) -> Vec<Difference> {
    let mut added: Vec<&Term> =
        new.iter().filter(|term| !old.iter().any(|known| known.is_same(term))).collect();
    let mut found = Vec::new();
    let mut removed: Vec<&Term> =
        old.iter().filter(|term| !new.iter().any(|known| known.is_same(term))).collect();
    removed.dedup_by(|a, b| a.is_same(b));
    for term in removed {
        let successor = |is_like: fn(&Term, &Term) -> bool| {
            added.iter().position(|new| new.key == term.key && is_like(term, new))
        };
        if let Some(index) = successor(|old, new| new.is_at_least(old)) {
            found.push(Difference::new(
                false,
                format!("{} is now {}", term.title(), added.remove(index).value_shown()),
            ));
        } else if let Some(index) = successor(|old, new| old.value == new.value && old.shadow == new.shadow) {
            let what = what_changed(term, added.remove(index));
            found.push(Difference::new(!term.is_idle(), format!("{}: {what}", term.title())));
        } else {
            let only_shuts_out =
                term.key == "authenticate" && (term.value == ANONYMOUS || (are_apart && !is_anonymous(new)));
            found.push(Difference::new(
                !term.is_idle() && !only_shuts_out,
                format!("removed {}", term.title()),
            ));
        }
    }
    let has = |key: &str| old.iter().any(|term| term.key == key);
    for term in added {
        let is_harmless = match &*term.key {
            "authenticate" | "forward_credentials" | "mcp" => is_open(old),
            // The most specific gate says what approvers are shown.
            "approve" => !has("approve"),
            "check" => !term.sets_headers(),
            // Without a body, a gate refuses more, and a backend decides on less.
            "body" => !has("body") && !has("approve") && !has("check"),
            "respond" => {
                term.written["status"].as_u64().is_some_and(|status| status >= 400)
                    && term.written["body"].is_null()
            }
            key => GUARDS.contains(&key),
        };
        found.push(Difference::new(!is_harmless, format!("added {}", term.title())));
    }
    for (key, what) in [
        ("authenticate", "authenticators are tried"),
        ("mutate", "webhooks patch the body"),
        ("check", "backends set headers"),
    ] {
        let order = |terms: &[Term], others: &[Term]| {
            let matters = |term: &&Term| {
                term.key == key && term.value != ANONYMOUS && (key != "check" || term.sets_headers())
            };
            let kept =
                terms.iter().filter(matters).filter(|term| others.iter().any(|other| other.is_same(term)));
            kept.map(|term| term.value.clone()).collect::<Vec<_>>()
        };
        if order(old, new) != order(new, old) && !(key == "authenticate" && are_apart) {
            found.push(Difference::new(true, format!("the {what} in another order")));
        }
    }
    found
}

fn is_anonymous(terms: &[Term]) -> bool {
    terms.iter().any(|term| term.key == "authenticate" && term.value == ANONYMOUS)
}

/// Every request passes as it is.
pub fn is_open(terms: &[Term]) -> bool {
    terms.iter().all(|term| (term.key == "authenticate" && term.value == ANONYMOUS) || term.is_idle())
}

impl Term {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        (&self.key, &self.value, self.shadow, &self.written, &self.basis)
            == (&other.key, &other.value, other.shadow, &other.written, &other.basis)
            && self.refuses_watches == other.refuses_watches
    }

    /// It refuses nothing and sets nothing.
    fn is_idle(&self) -> bool {
        self.shadow && !self.sets_headers() && !self.refuses_watches
    }

    fn is_at_least(&self, old: &Self) -> bool {
        let without = |written: &Value, keys: &[&str]| -> Value {
            members(written)
                .filter(|(key, _)| !keys.contains(key))
                .map(|(key, value)| (key, value.clone()))
                .collect()
        };
        let is_alike = |keys| without(&self.written, keys) == without(&old.written, keys);
        let keeps_basis = self.basis.iter().all(|(what, value)| old.basis.get(what) == Some(value));
        keeps_basis
            && match &*self.key {
                "rate_limit" => {
                    let is_slower =
                        rate(self).zip(rate(old)).is_some_and(|((burst, per), (old_burst, old_per))| {
                            burst <= old_burst && burst * old_per.as_nanos() <= old_burst * per.as_nanos()
                        });
                    is_slower && is_alike(&["limit", "per"])
                }
                "approve" => self.written["when"].is_null() && is_alike(&["when"]),
                "require" | "check" => {
                    old.shadow && !self.shadow && self.value == old.value && self.written == old.written
                }
                _ => false,
            }
    }

    fn title(&self) -> String {
        format!("{} {}", self.key, self.value_shown())
    }

    fn value_shown(&self) -> String {
        format!("`{}`{}", self.value, if self.shadow { " in shadow mode" } else { "" })
    }
}

fn rate(term: &Term) -> Option<(u128, Duration)> {
    Some((
        term.written["limit"].as_u64()?.into(),
        humantime::parse_duration(term.written["per"].as_str()?).ok()?,
    ))
}

fn what_changed(old: &Term, new: &Term) -> String {
    let names: BTreeSet<&String> = old.basis.keys().chain(new.basis.keys()).collect();
    let changed = names.into_iter().filter_map(|what| {
        let value = |term: &'_ Term| term.basis.get(what).cloned().unwrap_or_default();
        changed_keys(&value(old), &value(new)).map(|keys| format!("{what} changed{keys}"))
    });
    let changed: Vec<_> = changed.collect();
    if changed.is_empty() {
        return format!(
            "its settings changed{}",
            changed_keys(&old.written, &new.written).unwrap_or_default()
        );
    }
    changed.join("; ")
}

/// `None` if they are equal. It names the keys that differ, and never their values, which may be secret.
pub fn changed_keys(old: &Value, new: &Value) -> Option<String> {
    fn gather(old: &Value, new: &Value, prefix: &str, found: &mut Vec<String>) {
        let keys: BTreeSet<&str> = members(old).chain(members(new)).map(|(key, _)| key).collect();
        for key in keys.into_iter().filter(|key| old[key] != new[key] && *key != "value") {
            if old[key].is_object() && new[key].is_object() {
                gather(&old[key], &new[key], &format!("{prefix}{key}."), found);
            } else {
                found.push(format!("{prefix}{key}"));
            }
        }
    }
    let mut found = Vec::new();
    gather(old, new, "", &mut found);
    (old != new).then(|| if found.is_empty() { String::new() } else { format!(" ({})", found.join(", ")) })
}
