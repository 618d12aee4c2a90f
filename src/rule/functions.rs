//! The functions that rules can call.

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use cel::common::types::{
    CelBool, CelBytes, CelDuration, CelString, CelTimestamp, DURATION_TYPE, STRING_TYPE, TIMESTAMP_TYPE,
};
use cel::common::value::CowVal;
use cel::{Context, Env, ExecutionError};

use super::{duration, pattern};

/// Stands in for `matches`, which would compile its pattern at every call, and not read it as RE2 does.
pub const CACHED_MATCHES: &str = "@matches";
/// Reads the argument of `duration` in its place.
pub const EXACT_DURATION: &str = "@duration";
/// Gives the same instant, without an offset.
pub const IN_UTC: &str = "@utc";

pub fn environment() -> &'static Arc<Env> {
    static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
        let mut environment = Env::stdlib();
        // These fail only on a name declared twice, which the tests would show as an unknown function.
        let _ = environment.add_extension(cel::extensions::strings);
        let _ =
            environment.add_overload(CACHED_MATCHES, CACHED_MATCHES, vec![STRING_TYPE, STRING_TYPE], matches);
        for (id, argument) in [("@duration_of_string", STRING_TYPE), ("@duration_of_duration", DURATION_TYPE)]
        {
            let _ = environment.add_overload(EXACT_DURATION, id, vec![argument], exact_duration);
        }
        let _ = environment.add_overload(IN_UTC, IN_UTC, vec![TIMESTAMP_TYPE], in_utc);
        let _ = environment.add_overload("base64.decode", "base64_decode", vec![STRING_TYPE], decode_base64);
        Arc::new(environment)
    });
    &ENVIRONMENT
}

pub fn root() -> &'static Context<'static, 'static> {
    static ROOT: LazyLock<Context<'static, 'static>> =
        LazyLock::new(|| Context::with_env(environment().clone()));
    &ROOT
}

fn matches<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let string = |index: usize| arguments.get(index)?.downcast_ref::<CelString>().map(CelString::inner);
    let (text, source) = string(0).zip(string(1)).ok_or_else(ExecutionError::missing_argument_or_target)?;
    let pattern =
        pattern::compile(source).map_err(|error| ExecutionError::function_error("matches", error))?;
    Ok(CowVal::owned(CelBool::from(pattern.is_match(text))))
}

fn exact_duration<'b, 'v>(mut arguments: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let argument = arguments.pop().ok_or_else(ExecutionError::missing_argument_or_target)?;
    let Some(text) = argument.downcast_ref::<CelString>() else { return Ok(argument) };
    match duration::parse(text.inner()) {
        Some(length) => Ok(CowVal::owned(CelDuration::from(length))),
        None => Err(ExecutionError::function_error("duration", "not a duration")),
    }
}

/// Takes either alphabet, with or without padding.
fn decode_base64<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let text = arguments.first().and_then(|text| text.downcast_ref::<CelString>());
    let text = text.ok_or_else(ExecutionError::missing_argument_or_target)?.inner();
    match BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")) {
        Ok(bytes) => Ok(CowVal::owned(CelBytes::from(bytes))),
        Err(_) => Err(ExecutionError::function_error("base64.decode", "not base64")),
    }
}

fn in_utc<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let time = arguments.first().and_then(|time| time.downcast_ref::<CelTimestamp>());
    let time = time.ok_or_else(ExecutionError::missing_argument_or_target)?;
    Ok(CowVal::owned(CelTimestamp::from(time.inner().to_utc().fixed_offset())))
}
