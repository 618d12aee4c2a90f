//! Patterns, base64, and the functions of text whose result can be far larger than their arguments.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use cel::common::types::{
    BYTES_TYPE, CelBytes, CelInt, CelList, CelString, DYN_TYPE, INT_TYPE, LIST_TYPE, STRING_TYPE,
};
use cel::common::value::CowVal;
use cel::{Env, ExecutionError};

use super::{Arguments, Declared, Outcome, argument, function, last, truth};
use crate::rule::budget::{BUDGET_TYPE, Budget, VALUE_BYTES};
use crate::rule::{pattern, value};

/// Stands in for `matches`, which would compile its pattern at every call, and not read it as RE2 does.
pub const CACHED_MATCHES: &str = "@matches";
/// Takes the budget and the arguments of `format`, and gives them once their text is paid for.
pub const FORMATTED: &str = "@formatted";

pub fn declare(env: &mut Env) -> Declared {
    function(env, CACHED_MATCHES, [STRING_TYPE, STRING_TYPE], matches)?;
    function(env, "base64.decode", [STRING_TYPE], decode_base64)?;
    function(env, "base64.encode", [BYTES_TYPE], |arguments| {
        Ok(value::string(BASE64_STANDARD.encode(argument::<CelBytes>(&arguments, 0)?.inner())).into())
    })?;
    function(env, FORMATTED, [BUDGET_TYPE, DYN_TYPE], |mut arguments| {
        let values = last(&mut arguments)?;
        argument::<Budget>(&arguments, 0)?.spend_on_text_of(values.as_ref())?;
        Ok(values)
    })?;
    function(env, "@join", [BUDGET_TYPE, LIST_TYPE], join)?;
    function(env, "@join", [BUDGET_TYPE, LIST_TYPE, STRING_TYPE], join)?;
    function(env, "@replace", [BUDGET_TYPE, STRING_TYPE, STRING_TYPE, STRING_TYPE], replace)?;
    function(env, "@replace", [BUDGET_TYPE, STRING_TYPE, STRING_TYPE, STRING_TYPE, INT_TYPE], replace)?;
    function(env, "@split", [BUDGET_TYPE, STRING_TYPE, STRING_TYPE], split)?;
    function(env, "@split", [BUDGET_TYPE, STRING_TYPE, STRING_TYPE, INT_TYPE], split)
}

fn matches<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let pattern = pattern::compile(text(&arguments, 1)?);
    let pattern = pattern.map_err(|error| ExecutionError::function_error("matches", error))?;
    truth(pattern.is_match(text(&arguments, 0)?))
}

/// Takes either alphabet, with or without padding.
fn decode_base64<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let digits = text(&arguments, 0)?.trim_end_matches('=').replace('+', "-").replace('/', "_");
    match BASE64_URL_SAFE_NO_PAD.decode(digits) {
        Ok(bytes) => Ok(CowVal::owned(CelBytes::from(bytes))),
        Err(_) => Err(ExecutionError::function_error("base64.decode", "not base64")),
    }
}

fn join<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let items = argument::<CelList>(&arguments, 1)?.inner();
    let separator = if arguments.len() > 2 { text(&arguments, 2)? } else { "" };
    let mut parts = Vec::with_capacity(items.len());
    for item in items {
        let part = item.downcast_ref::<CelString>().ok_or_else(|| ExecutionError::UnexpectedType {
            got: item.get_type().name().into(),
            want: "string".into(),
        })?;
        parts.push(part.inner());
    }
    let bytes = parts.iter().fold(0, |sum: usize, part| sum.saturating_add(part.len() + separator.len()));
    argument::<Budget>(&arguments, 0)?.spend(bytes / VALUE_BYTES)?;
    Ok(value::string(parts.join(separator)).into())
}

fn replace<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let (whole, from, to) = (text(&arguments, 1)?, text(&arguments, 2)?, text(&arguments, 3)?);
    let most = limit(&arguments, 4);
    if to.len() > from.len() {
        let growth = whole.matches(from).take(most).count().saturating_mul(to.len() - from.len());
        argument::<Budget>(&arguments, 0)?.spend(growth / VALUE_BYTES)?;
    }
    Ok(value::string(whole.replacen(from, to, most)).into())
}

fn split<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let (whole, separator) = (text(&arguments, 1)?, text(&arguments, 2)?);
    // Rust finds the empty separator at both ends too, and CEL only between characters.
    let most = limit(&arguments, 3);
    let most = most.saturating_add((separator.is_empty() && most > 0).into());
    let (budget, mut parts) = (argument::<Budget>(&arguments, 0)?, Vec::new());
    for part in whole.splitn(most, separator).filter(|part| !(part.is_empty() && separator.is_empty())) {
        budget.spend(1)?;
        parts.push(value::string(part.to_owned()));
    }
    Ok(CowVal::owned(CelList::from(parts)))
}

fn text<'a>(arguments: &'a [CowVal], index: usize) -> Result<&'a str, ExecutionError> {
    argument::<CelString>(arguments, index).map(CelString::inner)
}

/// A count that is left out or negative sets no limit.
fn limit(arguments: &[CowVal], index: usize) -> usize {
    let given = arguments.get(index).and_then(|count| count.downcast_ref::<CelInt>());
    given.and_then(|count| usize::try_from(*count.inner()).ok()).unwrap_or(usize::MAX)
}
