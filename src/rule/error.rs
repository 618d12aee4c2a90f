//! Why a rule does not load, and why it gives no value.

use cel::ExecutionError;

use super::Rule;
use super::budget::BUDGET;
use super::variables::DATA;
use crate::decision::Cause;
use crate::json::MAX_BUILT_VALUES;

/// A mistake in a rule's text.
#[derive(Clone, Debug)]
pub struct CompileError {
    pub cause: String,
    pub fix: String,
}

impl CompileError {
    pub(super) fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { cause: cause.into(), fix: fix.into() }
    }
}

/// It names types and the rule's own words, never the request's data.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum EvalError {
    #[error("{0}")]
    Ambiguous(&'static str),
    #[error("there is no `{0}`")]
    MissingKey(String),
    /// The key came from the request, so it is not shown.
    #[error("a key is missing")]
    MissingComputedKey,
    #[error(
        "the gateway did not send `{0}`; the connection has none, or the gateway is not set up to send it"
    )]
    NotSent(String),
    #[error("`data.{0}` is not in the policy")]
    NoData(String),
    #[error("{0}")]
    TypeNotInData(String),
    #[error("the lookup `{0}` was not made")]
    NotLookedUp(String),
    #[error("`{function}` does not take ({arguments})")]
    NoOverload { function: String, arguments: String },
    #[error("it got a {got} in place of a {wanted}")]
    UnexpectedType { got: String, wanted: String },
    #[error("a value has the wrong type")]
    WrongType,
    #[error("`{0}` refused its argument")]
    BadArgument(String),
    #[error("an index is out of range")]
    IndexOutOfRange,
    #[error("a number overflowed")]
    Overflow,
    #[error("it divided by zero")]
    DivisionByZero,
    #[error("it took too many steps")]
    TooManySteps,
    #[error("it builds too many values")]
    BuildsTooMuch,
    #[error("it reads over {MAX_BUILT_VALUES} values of the body")]
    TooManyValues,
    #[error("it gave a {0}, not true or false")]
    NotBoolean(String),
    #[error("it gave a {0}, which has no text form")]
    NoTextForm(String),
}

impl EvalError {
    pub(super) fn new(error: ExecutionError, rule: &Rule) -> Self {
        match error {
            ExecutionError::NoSuchKey(key) if rule.reads().is_up_to_gateway(&key) => {
                Self::NotSent(key.to_string())
            }
            ExecutionError::NoSuchKey(key) if rule.source().contains(key.as_str()) => {
                Self::MissingKey(key.to_string())
            }
            ExecutionError::NoSuchKey(_) => Self::MissingComputedKey,
            ExecutionError::NoSuchOverload(overload) => Self::NoOverload {
                function: overload.function().trim_matches(['_', '@']).into(),
                arguments: overload.argument_types().join(", ").replace(&format!("{BUDGET}, "), ""),
            },
            ExecutionError::UnexpectedType { got, want } => Self::UnexpectedType { got, wanted: want },
            ExecutionError::FunctionError { function, message } if function == DATA => {
                Self::TypeNotInData(message)
            }
            ExecutionError::FunctionError { function, .. } => Self::BadArgument(function),
            ExecutionError::IndexOutOfBounds(_) => Self::IndexOutOfRange,
            ExecutionError::Overflow(..) => Self::Overflow,
            ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => Self::DivisionByZero,
            _ => Self::WrongType,
        }
    }

    pub fn cause(&self) -> Option<Cause> {
        matches!(self, Self::MissingKey(_)).then_some(Cause::MissingValue)
    }
}
