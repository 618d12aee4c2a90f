//! Gives one evaluation its variables, each only when it asks, and counts its loops.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use cel::common::types::{CelBool, CelNull};
use cel::common::value::CowVal;
use cel::context::VariableResolver;

use super::attributes::Attributes;
use super::error::EvalError;
use super::oddity;
use super::reads::Reads;
use super::value::{self, Boxed};
use super::variables::{Source, Variable};
use crate::json::{Document, MAX_BUILT_VALUES};

/// A variable that each turn of a loop reads. It is true until the rule has used up its budget.
pub const STEP: &str = "@step";
const MAX_STEPS: u32 = 100_000;
/// One step can scan a whole body, so steps alone do not bound the time.
const MAX_LOOP_TIME: Duration = Duration::from_millis(250);

pub struct Resolver<'a> {
    attributes: &'a Attributes<'a>,
    /// What the rule reads of JSON that is kept as text, by variable.
    built: Vec<(&'static str, Boxed<'a>)>,
    steps: AtomicU32,
    first_step: OnceLock<Instant>,
}

impl<'a> Resolver<'a> {
    /// What it builds of the body goes when it does, so a check that waits holds only text.
    pub fn new(attributes: &'a Attributes<'a>, reads: &Reads) -> Result<Self, EvalError> {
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
                _ => continue,
            };
            built.push((read.variable.name, value));
        }
        Ok(Self { attributes, built, steps: AtomicU32::new(0), first_step: OnceLock::new() })
    }

    pub fn is_exhausted(&self) -> bool {
        self.steps.load(Ordering::Relaxed) > MAX_STEPS
    }

    fn step(&self) -> bool {
        let steps = self.steps.fetch_add(1, Ordering::Relaxed);
        if steps % 16 == 15 && self.first_step.get_or_init(Instant::now).elapsed() > MAX_LOOP_TIME {
            self.steps.store(MAX_STEPS + 1, Ordering::Relaxed);
        }
        !self.is_exhausted()
    }

    fn value(&self, variable: &Variable) -> Option<CowVal<'_, '_>> {
        match variable.source {
            Source::Computed(compute) => compute(self.attributes).map(CowVal::Owned),
            Source::Caller(compute) => compute(self.attributes.principal).map(CowVal::Owned),
            Source::Object(find) => {
                let members = find(self.attributes.principal).into_iter().flatten();
                Some(CowVal::Owned(value::map(members.map(|(name, member)| (name, value::borrow(member))))))
            }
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
        let Source::Object(find) = Variable::named(name)?.source else { return None };
        let mut names = path.split('.');
        let top = find(self.attributes.principal)?.get(names.next()?)?;
        let part = names.try_fold(top, |value, name| value.as_object()?.get(name))?;
        Some(CowVal::Owned(value::borrow(part)))
    }

    fn group(&self, name: &str) -> Option<CowVal<'_, '_>> {
        let mut members = Variable::members_of(name).peekable();
        members.peek()?;
        let values =
            members.filter_map(|(member, variable)| Some((member, self.value(variable)?.into_owned())));
        Some(CowVal::Owned(value::map(values)))
    }
}

impl VariableResolver for Resolver<'_> {
    /// CEL asks for `a.b.c`, then `a.b`, then `a`. Answering the longest spares building the rest.
    fn resolve<'b>(&'b self, name: &str) -> Option<CowVal<'b, 'b>> {
        if name == STEP {
            return self.step().then(|| CowVal::owned(CelBool::from(true)));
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
