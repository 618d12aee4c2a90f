//! What a rule depends on, and whether a request shows that in only one way.

use std::collections::HashSet;

use super::selection::Selection;
use super::{Attributes, AvailableVariables, CompileError};
use crate::load::suggest;
use crate::request::{FieldNames, query_pairs};

/// What a rule depends on besides the caller.
#[derive(Default)]
pub struct Reads {
    pub(super) request: bool,
    pub(super) body: Option<Selection>,
    pub(super) mcp: bool,
    pub(super) clock: bool,
    pub(super) arguments: Option<Selection>,
    pub(super) method: bool,
    pub headers: Vec<String>,
    /// It reads the headers by a computed name, or as a whole.
    pub(super) whole_headers: bool,
    pub(super) params: Vec<String>,
    pub(super) query: Vec<String>,
    /// It reads the query by a computed name, or as a whole.
    pub(super) whole_query: bool,
}

impl Reads {
    /// The same caller always gets the same value.
    pub fn only_caller(&self) -> bool {
        !(self.request || self.mcp || self.clock)
    }

    /// The value cannot be known until a tool is called.
    pub fn the_call(&self) -> bool {
        self.arguments.is_some() || self.body.is_some() || !self.headers.is_empty()
    }

    pub(super) fn fit(&self, available: AvailableVariables) -> Result<(), CompileError> {
        if self.request && !available.request {
            return Err(CompileError::new("`request` has no value here", "use `claims` or `identity`"));
        }
        if self.body.is_some() && !available.body {
            return Err(CompileError::new(
                "`request.body` has no value here",
                "put the rule on a route that has `body: {}`",
            ));
        }
        if self.mcp && !available.mcp {
            return Err(CompileError::new(
                "`mcp` has no value here",
                "put the rule on a route that has `mcp`",
            ));
        }
        let Some(params) = available.params else { return Ok(()) };
        match self.params.iter().find(|name| !params.contains(name)) {
            Some(name) => {
                Err(CompileError::new(format!("the route's path has no `{{{name}}}`"), suggest(name, params)))
            }
            None => Ok(()),
        }
    }

    /// Why the upstream might see another value than the rule would.
    pub(super) fn ambiguity(&self, attributes: &Attributes) -> Option<&'static str> {
        if self.method && attributes.request.is_method_overridden() {
            return Some("it reads the method, which a header overrides");
        }
        if self.sees_ambiguous_header(attributes) {
            return Some("it reads a header that is also spelt another way");
        }
        self.sees_ambiguous_parameter(attributes)
            .then_some("it reads a query parameter that is repeated, or spelt another way")
    }

    /// CGI-style servers read `x_tenant` as `x-tenant`.
    fn sees_ambiguous_header(&self, attributes: &Attributes) -> bool {
        let has_twins = || {
            let mut seen = HashSet::new();
            attributes.request.headers.iter().any(|(name, _)| !seen.insert(name.replace(['_', '.'], "-")))
        };
        self.headers.iter().any(|read| attributes.request.has_other_spelling_of(read))
            || (self.whole_headers && has_twins())
    }

    /// Servers disagree on which of `a=1&a=2` counts, and some split at `;` or read `A` and `a[]` as `a`.
    fn sees_ambiguous_parameter(&self, attributes: &Attributes) -> bool {
        if self.query.is_empty() && !self.whole_query {
            return false;
        }
        let mut names = FieldNames::default();
        let pieces = attributes.target.query.split('&').flat_map(|pair| pair.split(';').enumerate());
        pieces.flat_map(|(nth, piece)| query_pairs(piece).map(move |(name, _)| (nth > 0, name))).any(
            |(follows_semicolon, name)| {
                let mut read = self.query.iter().filter(|read| FieldNames::clash(read, &name)).peekable();
                let is_read = self.whole_query || read.peek().is_some();
                is_read && (follows_semicolon || read.any(|read| *read != name) || !names.insert(&name))
            },
        )
    }
}
