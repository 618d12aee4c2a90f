//! Durations and timestamps, where the crate departs from CEL's specification.

use cel::common::types::{CelDuration, CelString, CelTimestamp, DURATION_TYPE, STRING_TYPE, TIMESTAMP_TYPE};
use cel::common::value::CowVal;
use cel::{Env, ExecutionError};

use super::{Declared, argument, function, last};
use crate::rule::duration;

/// Reads the argument of `duration` in its place.
pub const EXACT_DURATION: &str = "@duration";
/// Gives the same instant, without an offset.
pub const IN_UTC: &str = "@utc";

pub fn declare(env: &mut Env) -> Declared {
    function(env, EXACT_DURATION, [DURATION_TYPE], |mut arguments| last(&mut arguments))?;
    function(env, EXACT_DURATION, [STRING_TYPE], |arguments| {
        match duration::parse(argument::<CelString>(&arguments, 0)?) {
            Some(length) => Ok(CowVal::owned(CelDuration::from(length))),
            None => Err(ExecutionError::function_error("duration", "not a duration")),
        }
    })?;
    function(env, IN_UTC, [TIMESTAMP_TYPE], |arguments| {
        let time = argument::<CelTimestamp>(&arguments, 0)?.inner();
        Ok(CowVal::owned(CelTimestamp::from(time.to_utc().fixed_offset())))
    })
}
