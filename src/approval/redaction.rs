//! `redact`: the fields that an approver is not shown. It must hide no other, or they would approve blind.

use std::cell::RefCell;
use std::collections::HashSet;

use crate::json::{Filter, Member, fold};
use crate::request::{field_path, query_pairs};
use crate::rule::Attributes;

/// The names under `redact`, each folded whole and as a field's path.
pub struct Secrets(Vec<(String, Vec<String>)>);

impl Secrets {
    pub fn new<'a>(names: impl Iterator<Item = &'a String>) -> Self {
        Self(names.map(|name| (fold(name), field_path(name))).collect())
    }

    fn hide(&self, name: &str, nests: bool) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let (folded, path) = (fold(name), if nests { field_path(name) } else { Vec::new() });
        self.0.iter().any(|(whole, secret)| {
            *whole == folded
                || (!secret.is_empty() && path.windows(secret.len()).any(|names| names == secret))
        })
    }
}

/// Which names are paths. In a form or query, `number` and `card` each hide `card[number]`. In JSON a key is
/// one name, so `token` does not hide `token.py`.
#[derive(Clone, Copy)]
pub enum Nesting<'a> {
    Always,
    Never,
    Only(&'a HashSet<String>),
}

#[derive(Clone, Copy)]
pub struct Redaction<'a> {
    pub secrets: &'a Secrets,
    pub nesting: Nesting<'a>,
    /// Members of the outermost object that are left out.
    pub shown_apart: &'a [&'a str],
}

impl<'a> Redaction<'a> {
    pub fn new(secrets: &'a Secrets, nesting: Nesting<'a>) -> Self {
        Self { secrets, nesting, shown_apart: &[] }
    }
}

impl Filter for Redaction<'_> {
    fn member(&self, name: &str) -> Member<Self> {
        if self.shown_apart.contains(&name) {
            return Member::Drop;
        }
        let nests = match self.nesting {
            Nesting::Always => true,
            Nesting::Never => false,
            Nesting::Only(names) => names.contains(name),
        };
        if self.secrets.hide(name, nests) {
            return Member::Replace("[redacted]");
        }
        Member::Keep(Self { shown_apart: &[], ..*self })
    }
}

/// A `payload` rule can mix the query with a JSON body. These names in its result can only be the query's.
pub fn names_only_in_query(attributes: &Attributes) -> HashSet<String> {
    let names: HashSet<String> =
        query_pairs(&attributes.target.query).map(|(name, _)| name.into_owned()).collect();
    let Some(body) = attributes.body.filter(|_| !names.is_empty()) else { return names };
    let names = RefCell::new(names);
    body.json().filtered(&StrikeKeys(&names));
    names.into_inner()
}

/// Takes every key of a document out of a set, in one pass.
struct StrikeKeys<'a>(&'a RefCell<HashSet<String>>);

impl Filter for StrikeKeys<'_> {
    fn member(&self, name: &str) -> Member<Self> {
        self.0.borrow_mut().remove(name);
        Member::Keep(Self(self.0))
    }
}
