//! CEL rules: compiled and checked at load, evaluated against the attributes of one request.

mod ambiguity;
mod analysis;
mod attributes;
mod budget;
mod calls;
mod confined;
mod data;
mod duration;
mod error;
mod headers;
mod json_template;
mod library;
#[cfg(test)]
mod library_tests;
mod meter;
mod oddity;
mod pattern;
mod reads;
mod resolver;
mod selection;
mod syntax;
#[cfg(test)]
mod tests;
mod tree;
mod type_guard;
mod value;
mod variables;
mod warnings;

use std::fmt;
use std::sync::Arc;

use cel::IdedExpr;
use cel::common::types::CelBool;
use cel::common::value::Val;

pub use attributes::{Attributes, McpAttributes, ServiceResponse};
pub use data::{Data, Dataset};
pub use error::{CompileError, EvalError};
pub use json_template::JsonTemplate;
pub use reads::{AvailableVariables, Reads};
pub use variables::Variable;

use crate::load::{ConfigContext, Fingerprint};
use crate::request::MemoKey;
use warnings::Warning;

const PARSER_STACK_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Rule {
    /// Shared by every place and load that has the same text, so it holds nothing of any of them.
    compiled: Arc<Compiled>,
    data: Option<Arc<BoundData>>,
}

/// The data that a rule names, as one load read it.
#[derive(Clone)]
struct BoundData {
    sets: Vec<(String, Arc<Dataset>)>,
    /// Stands in for the rule's own key, so that no result outlives the data.
    per_caller: Option<MemoKey>,
}

#[derive(Default)]
struct Compiled {
    source: String,
    expression: IdedExpr,
    reads: Reads,
    loops: bool,
    /// Present if one caller always gets the same value.
    per_caller: Option<MemoKey>,
    warnings: Vec<Warning>,
}

impl Rule {
    /// Compiles an expression that may give any value.
    pub fn compile(source: &str, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        confined::admit(source, cx)?;
        // Parsing is the slow part of a load, and large policies repeat their rules.
        let mut error = None;
        let compiled = cx.reuse(Fingerprint::of(&source), || {
            Compiled::parse(source).unwrap_or_else(|found| {
                error = Some(found);
                Compiled::default()
            })
        });
        if compiled.loops {
            cx.count_looping_rule();
        }
        for detail in compiled.reads.variables().filter_map(|variable| variable.detail) {
            cx.want(detail);
        }
        let fitted = error.map_or_else(|| compiled.reads.fit(available), Err);
        let rule = Self { compiled, data: None };
        match fitted.and_then(|()| rule.with_data(&Data::at(cx))) {
            Ok(mut rule) => {
                // Places that read the same data share their results for a caller.
                rule.data =
                    rule.data.as_deref().map(|data| cx.reuse(Fingerprint::of(&rule), || data.clone()));
                rule.warn(cx);
                Some(rule)
            }
            Err(error) => cx.fail(error.cause, error.fix),
        }
    }

    /// Compiles an expression that must give true or false.
    pub fn compile_condition(
        source: &str,
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let rule = Self::compile(source, available, cx)?;
        if analysis::is_never_boolean(&rule.compiled.expression) {
            return cx.fail(format!("`{source}` does not give true or false"), "write a comparison");
        }
        Some(rule)
    }

    /// Compiles a rule that was checked by an earlier load and then stored. It fails on `data` until it is given some.
    pub fn restore(source: &str) -> Result<Self, CompileError> {
        Compiled::parse(source).map(|compiled| Self { compiled: Arc::new(compiled), data: None })
    }

    /// The same rule, reading this data.
    pub fn with_data(&self, data: &Data) -> Result<Self, CompileError> {
        let mut sets = Vec::new();
        for name in self.reads().data() {
            sets.extend(data.get(name)?.map(|set| (name.clone(), set.clone())));
        }
        let bound = self.reads().data().next().map(|_| {
            Arc::new(BoundData { sets, per_caller: self.reads().only_caller().then(MemoKey::unique) })
        });
        Ok(Self { compiled: self.compiled.clone(), data: bound })
    }

    pub fn source(&self) -> &str {
        &self.compiled.source
    }

    pub fn reads(&self) -> &Reads {
        &self.compiled.reads
    }

    /// The size of one of the lists and tables that it reads.
    pub fn entries_in(&self, data: &str) -> Option<i64> {
        let (_, set) = self.datasets().iter().find(|(name, _)| name == data)?;
        Some(*set.value.as_sizer()?.size().inner())
    }

    pub fn holds(&self, attributes: &Attributes) -> Result<bool, EvalError> {
        let key = self.data.as_ref().map_or(self.compiled.per_caller, |data| data.per_caller);
        let memo = attributes.principal.zip(key);
        if memo.is_some_and(|(principal, key)| principal.has_passed(key)) {
            return Ok(true);
        }
        let holds = self.evaluate(attributes, |value| match value.downcast_ref::<CelBool>() {
            Some(truth) => Ok(*truth.inner()),
            None => Err(EvalError::NotBoolean(value.get_type().name().into())),
        })?;
        if holds && let Some((principal, key)) = memo {
            principal.note_passed(key);
        }
        Ok(holds)
    }

    pub fn value(&self, attributes: &Attributes) -> Result<serde_json::Value, EvalError> {
        self.evaluate(attributes, value::to_json)
    }

    /// The value as text: a string as it is, anything else as JSON.
    pub fn text(&self, attributes: &Attributes) -> Result<String, EvalError> {
        Ok(match self.value(attributes)? {
            serde_json::Value::String(text) => text,
            other => other.to_string(),
        })
    }

    fn evaluate<T>(
        &self,
        attributes: &Attributes,
        read: impl FnOnce(&dyn Val) -> Result<T, EvalError>,
    ) -> Result<T, EvalError> {
        if let Some(why) = self.reads().ambiguity(attributes) {
            return Err(EvalError::Ambiguous(why));
        }
        let resolver = resolver::Resolver::new(attributes, self.reads(), self.datasets())?;
        let mut scope = library::root().new_inner_scope();
        scope.set_variable_resolver(&resolver);
        let result = cel::Value::resolve_val(&self.compiled.expression, &scope);
        // Checked apart from the result, because `||` and `exists` can swallow an error.
        resolver.budget.check()?;
        read(result.map_err(|error| EvalError::new(error, self))?.as_ref())
    }

    fn datasets(&self) -> &[(String, Arc<Dataset>)] {
        self.data.as_ref().map_or(&[], |data| &data.sets)
    }

    fn warn(&self, cx: &ConfigContext) {
        for warning in &self.compiled.warnings {
            if let Warning::AddressInData(name, path) = warning
                && !self
                    .datasets()
                    .iter()
                    .any(|(known, set)| known == name && data::has_networks(set.value.as_ref(), path))
            {
                continue;
            }
            let (cause, fix) = warning.words();
            cx.warn(cause, fix);
        }
    }
}

/// All that its results depend on besides the request, so that a `Fingerprint` can be made of it.
impl fmt::Debug for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let digests: Vec<_> = self.datasets().iter().map(|(_, set)| set.digest.hex()).collect();
        formatter.debug_tuple("Rule").field(&self.source()).field(&digests).finish()
    }
}

impl Compiled {
    fn parse(source: &str) -> Result<Self, CompileError> {
        syntax::check_length(source)?;
        let openings = source.bytes().filter(|byte| b"([{?".contains(byte));
        if source.len() <= 256 && openings.count() <= 4 {
            return Self::parse_here(source);
        }
        // On a long or nested rule, the parser can need more stack than a reloading thread has.
        std::thread::scope(|scope| {
            let parser = std::thread::Builder::new().stack_size(PARSER_STACK_BYTES);
            parser.spawn_scoped(scope, || Self::parse_here(source)).ok()?.join().ok()
        })
        .unwrap_or_else(|| {
            Err(CompileError::new(
                "the rule's parser could not run",
                "check the limits on threads and memory",
            ))
        })
    }

    fn parse_here(source: &str) -> Result<Self, CompileError> {
        let mut expression = syntax::parse(source)?;
        let analysis::Analysis { reads, loops, needs_meter } = analysis::prepare(&mut expression)?;
        let warnings = warnings::find(&mut expression);
        if reads.data().next().is_some() {
            type_guard::apply(&mut expression)?;
        }
        if needs_meter {
            meter::apply(&mut expression)?;
        }
        let per_caller = reads.only_caller().then(MemoKey::unique);
        Ok(Self { source: source.trim().to_owned(), expression, reads, loops, per_caller, warnings })
    }
}
