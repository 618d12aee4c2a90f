//! The variables that one rule reads, and what follows from that.

use super::ambiguity::KeysRead;
use super::attributes::Attributes;
use super::error::CompileError;
use super::oddity;
use super::selection::Selection;
use super::variables::{Keys, Needs, Source, Variable, Varies};
use crate::load::suggest;
use crate::request::CERTIFICATE_MEMBERS;

/// Which variables have a value where a rule stands.
#[derive(Clone, Copy, Default)]
pub struct AvailableVariables<'a> {
    pub request: bool,
    pub body: bool,
    pub mcp: bool,
    /// The route's path parameters; `None` on a host, whose routes differ.
    pub params: Option<&'a [String]>,
    /// The names of the policy's lookups; `None` where none has been made yet.
    pub lookups: Option<&'a [String]>,
    pub response: bool,
    pub denial: bool,
}

#[derive(Default)]
pub struct Reads(pub(super) Vec<Read>);

pub struct Read {
    pub variable: &'static Variable,
    pub selection: Selection,
    pub keys: KeysRead,
}

impl Reads {
    pub fn variables(&self) -> impl Iterator<Item = &'static Variable> {
        self.0.iter().map(|read| read.variable)
    }

    /// The same caller always gets the same value.
    pub fn only_caller(&self) -> bool {
        self.variables().all(|variable| variable.varies == Varies::PerCaller)
    }

    /// The value cannot be known until a tool is called. A map counts only where a key of it is named.
    pub fn the_call(&self) -> bool {
        let counts = |read: &&Read| read.variable.keys.is_none() || !read.keys.named.is_empty();
        self.0.iter().filter(counts).any(|read| read.variable.varies == Varies::PerCall)
    }

    /// It reads a part of the body that parsers disagree on.
    pub fn an_oddity(&self, attributes: &Attributes) -> bool {
        self.0.iter().any(|read| match read.variable.source {
            Source::Text(find) => {
                find(attributes).is_some_and(|document| oddity::is_selected(document.json(), &read.selection))
            }
            _ => false,
        })
    }

    pub fn headers(&self) -> impl Iterator<Item = &String> {
        self.named(Keys::Headers)
    }

    /// It reads the body, or the method, name or arguments of an MCP message.
    pub fn the_message(&self) -> bool {
        self.variables().any(|variable| matches!(variable.needs, Needs::Mcp | Needs::Body))
    }

    pub fn the_param(&self, name: &str) -> bool {
        self.reads_every(Keys::PathParameters) || self.named(Keys::PathParameters).any(|read| read == name)
    }

    /// It reads the headers as a whole, or by a computed name.
    pub fn every_header(&self) -> bool {
        self.reads_every(Keys::Headers)
    }

    fn reads_every(&self, keys: Keys) -> bool {
        self.0.iter().any(|read| read.variable.keys == Some(keys) && read.keys.any)
    }

    pub fn the_lookup(&self, name: &str) -> bool {
        self.lookups().any(|read| read == name)
    }

    /// The names of the data that it reads.
    pub fn data(&self) -> impl Iterator<Item = &String> {
        self.named(Keys::Data)
    }

    /// Whether a missing key is a variable, or a part of one, that a gateway may or may not send.
    pub(super) fn is_up_to_gateway(&self, key: &str) -> bool {
        let mut optional = self.variables().filter(|variable| variable.detail.is_some());
        optional.any(|variable| match variable.name.strip_prefix("request.") {
            Some("certificate") if CERTIFICATE_MEMBERS.contains(&key) => true,
            member => member == Some(key),
        })
    }

    /// The names of the lookups that it reads.
    pub fn lookups(&self) -> impl Iterator<Item = &String> {
        let named = |read| match read {
            &Read { variable, selection: Selection::Inside { ref members, .. }, .. }
                if variable.needs == Needs::Lookups =>
            {
                Some(members.keys())
            }
            _ => None,
        };
        self.0.iter().filter_map(named).flatten()
    }

    pub(super) fn of(&mut self, variable: &'static Variable) -> &mut Read {
        let known = self.0.iter().position(|read| read.variable.name == variable.name);
        let index = known.unwrap_or_else(|| {
            self.0.push(Read { variable, selection: Selection::default(), keys: KeysRead::default() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    pub fn fit(&self, available: AvailableVariables) -> Result<(), CompileError> {
        let needs = |need| self.variables().any(|variable| variable.needs == need);
        if (needs(Needs::Request) || needs(Needs::Body)) && !available.request {
            return Err(CompileError::new("`request` has no value here", "use `claims` or `identity`"));
        }
        if needs(Needs::Body) && !available.body {
            return Err(CompileError::new(
                "`request.body` has no value here",
                "put the rule on a route that has `body: {}`",
            ));
        }
        if needs(Needs::Mcp) && !available.mcp {
            return Err(CompileError::new(
                "`mcp` has no value here",
                "put the rule on a route that has `mcp`",
            ));
        }
        if needs(Needs::Response) && !available.response {
            return Err(CompileError::new(
                "`response` has no value here",
                "only a `remote` authenticator has one",
            ));
        }
        if needs(Needs::Denial) && !available.denial {
            return Err(CompileError::new("`denial` has no value here", "use it under `denials`"));
        }
        if let Some(read) = self.0.iter().find(|read| read.variable.needs == Needs::Lookups) {
            self.fit_lookups(&read.selection, available.lookups)?;
        }
        if let Some(params) = available.params
            && let Some(name) = self.named(Keys::PathParameters).find(|name| !params.contains(name))
        {
            return Err(CompileError::new(
                format!("the route's path has no `{{{name}}}`"),
                suggest(name, params),
            ));
        }
        Ok(())
    }

    fn fit_lookups(&self, selection: &Selection, defined: Option<&[String]>) -> Result<(), CompileError> {
        let Some(defined) = defined else {
            let fix = "read it in `require`, `headers`, `metadata`, `approve`, `respond` or `upstream_token`";
            return Err(CompileError::new("`lookups` has no value here", fix));
        };
        // Only the lookups that a rule names are made.
        if selection.has_every_member() {
            return Err(CompileError::new("`lookups` is used as a whole", "name one: `lookups.NAME`"));
        }
        match self.lookups().find(|name| !defined.contains(name)) {
            Some(name) => {
                Err(CompileError::new(format!("there is no lookup `{name}`"), suggest(name, defined)))
            }
            None => Ok(()),
        }
    }

    /// Why the upstream might see another value than the rule would.
    pub(super) fn ambiguity(&self, attributes: &Attributes) -> Option<&'static str> {
        self.0.iter().find_map(|read| read.variable.ambiguity?(&read.keys, attributes))
    }

    fn named(&self, keys: Keys) -> impl Iterator<Item = &String> {
        self.0.iter().filter(move |read| read.variable.keys == Some(keys)).flat_map(|read| &read.keys.named)
    }
}
