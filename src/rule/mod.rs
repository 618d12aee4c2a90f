//! CEL rules: compiled and checked at load, evaluated against the attributes of one request.

mod ambiguity;
mod analysis;
mod attributes;
mod calls;
mod duration;
mod error;
mod functions;
mod json_template;
mod oddity;
mod pattern;
mod reads;
mod resolver;
mod selection;
#[cfg(test)]
mod tests;
mod value;
mod variables;

use std::sync::Arc;

use cel::IdedExpr;
use cel::common::types::CelBool;
use cel::common::value::Val;

pub use attributes::{Attributes, McpAttributes, ServiceResponse};
pub use error::{CompileError, EvalError};
pub use json_template::JsonTemplate;
pub use reads::{AvailableVariables, Reads};
pub use variables::Variable;

use crate::load::{ConfigContext, Fingerprint};
use crate::request::MemoKey;

const MAX_SOURCE_BYTES: usize = 8192;
const MAX_NESTING: u16 = 32;
const PARSER_STACK_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Rule(Arc<Compiled>);

#[derive(Default)]
struct Compiled {
    source: String,
    expression: IdedExpr,
    reads: Reads,
    loops: bool,
    /// Present if one caller always gets the same value.
    per_caller: Option<MemoKey>,
}

impl Rule {
    /// Compiles an expression that may give any value.
    pub fn compile(source: &str, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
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
        match error.map_or_else(|| compiled.reads.fit(available), Err) {
            Ok(()) => Some(Self(compiled)),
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
        if analysis::is_never_boolean(&rule.0.expression) {
            return cx.fail(format!("`{source}` does not give true or false"), "write a comparison");
        }
        Some(rule)
    }

    /// Compiles a rule that was checked by an earlier load and then stored.
    pub fn restore(source: &str) -> Result<Self, CompileError> {
        Compiled::parse(source).map(|compiled| Self(Arc::new(compiled)))
    }

    pub fn source(&self) -> &str {
        &self.0.source
    }

    pub fn reads(&self) -> &Reads {
        &self.0.reads
    }

    pub fn holds(&self, attributes: &Attributes) -> Result<bool, EvalError> {
        let memo = attributes.principal.zip(self.0.per_caller);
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
        if let Some(why) = self.0.reads.ambiguity(attributes) {
            return Err(EvalError::Ambiguous(why));
        }
        let resolver = resolver::Resolver::new(attributes, &self.0.reads)?;
        let mut scope = functions::root().new_inner_scope();
        scope.set_variable_resolver(&resolver);
        let result = cel::Value::resolve_val(&self.0.expression, &scope);
        // Checked apart from the result, because `||` and `exists` can swallow an error.
        if resolver.is_exhausted() {
            return Err(EvalError::TooManySteps);
        }
        read(result.map_err(|error| EvalError::new(error, self.source()))?.as_ref())
    }
}

impl Compiled {
    fn parse(source: &str) -> Result<Self, CompileError> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(CompileError::new("the rule is longer than 8 KiB", "split it into a list of rules"));
        }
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
        let parsed = functions::environment().parser().max_recursion_depth(MAX_NESTING).parse(source);
        let mut expression = parsed.map_err(|errors| {
            if errors.errors.iter().any(|error| error.msg.contains("Recursion limit")) {
                return CompileError::new(
                    "the rule nests more than 32 levels",
                    "split it into a list of rules",
                );
            }
            let first = errors.errors.first().map(|error| {
                let message = error.msg.split(" expecting ").next().unwrap_or_default();
                let message = message.trim_start_matches("Syntax error: ");
                let message = ["token recognition error at:", "mismatched input", "extraneous input"]
                    .iter()
                    .fold(message.to_owned(), |message, jargon| message.replace(jargon, "unexpected"));
                format!("{} (character {})", message.replace("'<EOF>'", "end"), error.pos.1)
            });
            CompileError::new(
                format!("the rule is not valid CEL: {}", first.unwrap_or_default()),
                "CEL writes ==, &&, || and \"text\"; put the whole rule in single quotes",
            )
        })?;
        let analysis::Analysis { reads, loops } = analysis::prepare(&mut expression)?;
        let per_caller = reads.only_caller().then(MemoKey::unique);
        Ok(Self { source: source.trim().to_owned(), expression, reads, loops, per_caller })
    }
}
