//! The functions that rules can call.

mod catalog;
mod collections;
mod macros;
pub mod network;
pub mod searches;
mod text;
mod time;

use std::sync::{Arc, LazyLock};

use cel::common::functions::Function;
use cel::common::types::{DYN_TYPE, Type};
use cel::common::value::{CowVal, FromVal};
use cel::{Context, DeclarationError, Env, ExecutionError};

pub use catalog::{Cost, cost, is_namespace, names};
pub use collections::KEYS;
pub use text::{CACHED_MATCHES, FORMATTED};
pub use time::{EXACT_DURATION, IN_UTC};

use super::budget::{BUDGET_TYPE, Budget};

/// Takes the budget and a value, and gives the value once a copy of it is paid for.
pub const SPEND: &str = "@spend";
/// The same, but it gives the value only while there is time left.
pub const IN_TIME: &str = "@in_time";

type Arguments<'b, 'v> = Vec<CowVal<'b, 'v>>;
type Outcome<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;
type Declared = Result<(), DeclarationError>;

pub fn environment() -> &'static Arc<Env> {
    static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
        let mut environment = Env::stdlib();
        // It fails only on a name declared twice, which the tests would show as an unknown function.
        let _ = declare(&mut environment);
        Arc::new(environment)
    });
    &ENVIRONMENT
}

pub fn root() -> &'static Context<'static, 'static> {
    static ROOT: LazyLock<Context<'static, 'static>> =
        LazyLock::new(|| Context::with_env(environment().clone()));
    &ROOT
}

fn declare(env: &mut Env) -> Declared {
    cel::extensions::lists(env)?;
    cel::extensions::math(env)?;
    cel::extensions::strings(env)?;
    collections::declare(env)?;
    macros::declare(env)?;
    network::declare(env)?;
    searches::declare(env)?;
    text::declare(env)?;
    time::declare(env)?;
    function(env, IN_TIME, [BUDGET_TYPE, DYN_TYPE], |mut arguments| {
        argument::<Budget>(&arguments, 0)?.note_use()?;
        last(&mut arguments)
    })?;
    function(env, SPEND, [BUDGET_TYPE, DYN_TYPE], |mut arguments| {
        let value = last(&mut arguments)?;
        argument::<Budget>(&arguments, 0)?.spend_on(value.as_ref())?;
        Ok(value)
    })
}

fn function(env: &mut Env, name: &str, takes: impl Into<Vec<Type>>, body: Function) -> Declared {
    let takes = takes.into();
    env.add_overload(name, &overload_id(&takes), takes, body)
}

fn method(env: &mut Env, name: &str, of: Type, takes: impl Into<Vec<Type>>, body: Function) -> Declared {
    let takes = takes.into();
    env.add_member_overload(name, &format!("{}.{}", of.name(), overload_id(&takes)), of, takes, body)
}

fn overload_id(takes: &[Type]) -> String {
    format!("({})", takes.iter().map(Type::name).collect::<Vec<_>>().join(","))
}

/// The overload has checked its type, so only an optional argument can be missing.
fn argument<'a, 'v, T: FromVal<'a, 'v>>(
    arguments: &'a [CowVal<'_, 'v>],
    index: usize,
) -> Result<&'a T, ExecutionError> {
    let found = arguments.get(index).and_then(|argument| argument.downcast_ref());
    found.ok_or_else(ExecutionError::missing_argument_or_target)
}

fn last<'b, 'v>(arguments: &mut Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    arguments.pop().ok_or_else(ExecutionError::missing_argument_or_target)
}

fn truth<'b, 'v>(truth: bool) -> Outcome<'b, 'v> {
    Ok(CowVal::owned(cel::common::types::CelBool::from(truth)))
}
