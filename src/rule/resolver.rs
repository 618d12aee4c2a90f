//! Gives one evaluation its variables, each only when it asks.

use std::sync::Arc;

use cel::common::types::{CelBool, CelNull};
use cel::common::value::CowVal;
use cel::context::VariableResolver;

use super::attributes::Attributes;
use super::budget::{BUDGET, Budget, STEP};
use super::data::Dataset;
use super::error::EvalError;
use super::oddity;
use super::reads::Reads;
use super::value::{self, Boxed};
use super::variables::{DATA, Source, Variable};
use crate::json::{Document, MAX_BUILT_VALUES};

pub struct Resolver<'a> {
    attributes: &'a Attributes<'a>,
    /// What the rule reads of JSON that is kept as text, by variable.
    built: Vec<(&'static str, Boxed<'a>)>,
    reads: &'a Reads,
    data: &'a [(String, Arc<Dataset>)],
    pub budget: Budget,
}

impl<'a> Resolver<'a> {
    /// What it builds of the body goes when it does, so a check that waits holds only text.
    pub fn new(
        attributes: &'a Attributes<'a>,
        reads: &'a Reads,
        data: &'a [(String, Arc<Dataset>)],
    ) -> Result<Self, EvalError> {
        let (mut built, mut budget) = (Vec::new(), MAX_BUILT_VALUES);
        for read in &reads.0 {
            let mut select = |document: &'a Document, selection| {
                value::select(document.json(), selection, &mut budget).ok_or(EvalError::TooManyValues)
            };
            let value = match read.variable.source {
                Source::Text(find) | Source::Reply(find) => {
                    let Some(document) = find(attributes) else { continue };
                    let is_clients = matches!(read.variable.source, Source::Text(_));
                    if is_clients && oddity::is_selected(document.json(), &read.selection) {
                        return Err(EvalError::Ambiguous(oddity::WHY));
                    }
                    select(document, &read.selection)?
                }
                Source::Lookups => {
                    let mut replies = Vec::new();
                    for name in reads.lookups() {
                        // Never a missing key, which `has` or `orValue` would get past.
                        let reply =
                            attributes.lookup(name).ok_or_else(|| EvalError::NotLookedUp(name.clone()))?;
                        let selection = read.selection.of_member(name).unwrap_or(&read.selection);
                        replies.push((name.clone(), select(reply, selection)?));
                    }
                    value::map(replies.into_iter())
                }
                // Never a failure that `||` or `exists` would get past.
                Source::Data => match reads.data().find(|name| !data.iter().any(|(known, _)| known == *name))
                {
                    Some(name) => return Err(EvalError::NoData(name.clone())),
                    None => continue,
                },
                _ => continue,
            };
            built.push((read.variable.name, value));
        }
        Ok(Self { attributes, built, reads, data, budget: Budget::default() })
    }

    fn value(&self, variable: &Variable) -> Option<CowVal<'_, '_>> {
        match variable.source {
            Source::Computed(compute) => compute(self.attributes).map(CowVal::Owned),
            Source::Caller(compute) => compute(self.attributes.principal).map(CowVal::Owned),
            Source::Object(find) => {
                let members = find(self.attributes.principal).into_iter().flatten();
                Some(CowVal::Owned(value::map(members.map(|(name, member)| (name, value::borrow(member))))))
            }
            Source::Data => None,
            Source::Text(_) | Source::Reply(_) | Source::Lookups => {
                match self.built.iter().find(|(name, _)| *name == variable.name) {
                    Some((_, value)) => Some(CowVal::Borrowed(value.as_ref())),
                    None => Some(CowVal::owned(CelNull)),
                }
            }
        }
    }

    /// A part of an object, such as `claims.realm.roles`, without the rest of it.
    fn part(&self, name: &str, path: &str) -> Option<CowVal<'_, '_>> {
        if name == DATA {
            let (_, set) = self.data.iter().find(|(known, _)| known == path)?;
            return Some(CowVal::Borrowed(set.value.as_ref()));
        }
        let Source::Object(find) = Variable::named(name)?.source else { return None };
        let mut names = path.split('.');
        let top = find(self.attributes.principal)?.get(names.next()?)?;
        let part = names.try_fold(top, |value, name| value.as_object()?.get(name))?;
        Some(CowVal::Owned(value::borrow(part)))
    }

    /// With only the members that the rule reads, since some take work to decode.
    fn group(&self, name: &str) -> Option<CowVal<'_, '_>> {
        let mut members = Variable::members_of(name).peekable();
        members.peek()?;
        let is_read = |variable: &Variable| self.reads.variables().any(|read| read.name == variable.name);
        let values = members
            .filter(|(_, variable)| is_read(variable))
            .filter_map(|(member, variable)| Some((member, self.value(variable)?.into_owned())));
        Some(CowVal::Owned(value::map(values)))
    }
}

impl VariableResolver for Resolver<'_> {
    /// CEL asks for `a.b.c`, then `a.b`, then `a`. Answering the longest spares building the rest.
    fn resolve<'b>(&'b self, name: &str) -> Option<CowVal<'b, 'b>> {
        if name == STEP {
            return self.budget.step().ok().map(|()| CowVal::Borrowed(&CelBool::TRUE));
        }
        if name == BUDGET {
            return Some(CowVal::Borrowed(&self.budget));
        }
        if let Some(variable) = Variable::named(name) {
            return self.value(variable);
        }
        match name.split_once('.') {
            Some((root, path)) => self.part(root, path),
            None => self.group(name),
        }
    }
}
