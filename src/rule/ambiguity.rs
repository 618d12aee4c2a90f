//! The ways in which the upstream might see another value than a rule does.

use std::collections::HashSet;

use super::attributes::Attributes;
use crate::request::{FieldNames, query_pairs};

/// Gives why what a rule reads of a variable is ambiguous, if it is.
pub type Check = fn(&KeysRead, &Attributes) -> Option<&'static str>;

/// What a rule reads of a map.
#[derive(Default)]
pub struct KeysRead {
    pub named: Vec<String>,
    /// It also reads the map by a computed name, or as a whole.
    pub any: bool,
}

pub fn method(_: &KeysRead, attributes: &Attributes) -> Option<&'static str> {
    attributes.request.is_method_overridden().then_some("it reads the method, which a header overrides")
}

/// CGI-style servers read `x_tenant` as `x-tenant`.
pub fn headers(read: &KeysRead, attributes: &Attributes) -> Option<&'static str> {
    let request = attributes.request;
    let has_twins = || {
        let mut seen = HashSet::new();
        request.headers.iter().any(|(name, _)| !seen.insert(name.replace(['_', '.'], "-")))
    };
    let is_ambiguous =
        read.named.iter().any(|name| request.has_other_spelling_of(name)) || (read.any && has_twins());
    is_ambiguous.then_some("it reads a header that is also spelt another way")
}

/// Servers disagree on which of `a=1&a=2` counts, and some split at `;` or read `A` and `a[]` as `a`.
pub fn query(read: &KeysRead, attributes: &Attributes) -> Option<&'static str> {
    let mut seen = FieldNames::default();
    for (position, piece) in attributes.target.query.split('&').flat_map(|pair| pair.split(';').enumerate()) {
        let Some((name, _)) = query_pairs(piece).next() else { continue };
        let mut clashing = read.named.iter().filter(|named| FieldNames::clash(named, &name)).peekable();
        if !read.any && clashing.peek().is_none() {
            continue;
        }
        let follows_semicolon = position > 0;
        if follows_semicolon || clashing.any(|named| *named != name) || !seen.insert(&name) {
            return Some("it reads a query parameter that is repeated, or spelt another way");
        }
    }
    None
}

/// Envoy shows a module no nested value. Left out without a word, one would pass for not set.
pub fn metadata(read: &KeysRead, attributes: &Attributes) -> Option<&'static str> {
    let mut incomplete = attributes.request.metadata.incomplete().iter();
    let is_read = incomplete.any(|namespace| read.any || read.named.iter().any(|name| namespace == name));
    is_read.then_some("it reads a namespace of metadata with a nested value, which the gateway cannot show")
}
