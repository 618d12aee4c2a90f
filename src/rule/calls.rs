//! Checks a rule's function calls when it is loaded, and routes some to our own functions.

use std::mem::take;

use cel::common::ast::{CallExpr, Expr, LiteralValue};
use cel::{ExecutionError, IdedExpr};

use super::budget::BUDGET;
use super::library::{self, Cost, network};
use super::tree::{self, ident, node, text_of};
use super::{CompileError, duration, pattern};
use crate::load::nearest;

pub fn prepare(call: &mut CallExpr) -> Result<(), CompileError> {
    let cost = library::cost(&call.func_name);
    // A function has a namespace or a target, and never both.
    if matches!(cost, Some(Cost::Grows | Cost::Loops))
        && call.target.is_some() != call.func_name.contains('.')
    {
        make_global(call, format!("@{}", call.func_name));
        call.args.insert(0, ident(BUDGET));
        return Ok(());
    }
    check_declared(call, cost.is_some())?;
    match (call.func_name.as_str(), call.args.as_mut_slice()) {
        ("matches", _) => use_cached_pattern(call)?,
        ("format", [values]) => *values = tree::call(library::FORMATTED, [ident(BUDGET), take(values)]),
        ("duration", [text]) => check_duration(text)?,
        // The crate keeps the offset that a timestamp was written with, and its accessors count from that.
        ("timestamp", _) => {
            let args = vec![node(Expr::Call(take(call)))];
            *call = CallExpr { func_name: library::IN_UTC.into(), target: None, args };
        }
        (function, [argument]) => text_of(argument).map_or(Ok(()), |text| check_address(function, text))?,
        _ => {}
    }
    Ok(())
}

fn make_global(call: &mut CallExpr, name: String) {
    call.args.splice(0..0, call.target.take().map(|target| *target));
    call.func_name = name;
}

fn use_cached_pattern(call: &mut CallExpr) -> Result<(), CompileError> {
    make_global(call, library::CACHED_MATCHES.into());
    match call.args.last().and_then(text_of).map(pattern::compile) {
        Some(Err(error)) => Err(CompileError::new(format!("the pattern is not valid: {error}"), error.fix())),
        _ => Ok(()),
    }
}

fn check_duration(text: &mut IdedExpr) -> Result<(), CompileError> {
    if matches!(text.expr, Expr::Literal(_)) && text_of(text).and_then(duration::parse).is_none() {
        return Err(CompileError::new(
            "this is not a duration",
            "write it like \"1h30m\"; the largest unit is `h`",
        ));
    }
    *text = tree::call(library::EXACT_DURATION, [take(text)]);
    Ok(())
}

fn check_address(function: &str, text: &str) -> Result<(), CompileError> {
    let (is_valid, wanted) = match function {
        "ip" | "ip.isCanonical" => (network::parse_ip(text).is_some(), "an address"),
        "containsIP" => (network::parse_any_ip(text).is_some(), "an address"),
        "cidr" | "containsCIDR" => (network::parse_cidr(text).is_some(), "a network"),
        _ => return Ok(()),
    };
    let fix = match wanted {
        _ if is_valid => return Ok(()),
        _ if text.to_ascii_lowercase().starts_with("::ffff:") => "write it as IPv4, without `::ffff:`",
        "an address" if network::parse_cidr(text).is_some() => "for a network, use `cidr` or `containsCIDR`",
        "an address" => "write it like \"10.0.0.1\" or \"2001:db8::1\"",
        _ => "write it like \"10.0.0.0/8\"; one address ends in /32, or /128 for IPv6",
    };
    Err(CompileError::new(format!("{text:?} is not {wanted}"), fix))
}

/// The crate offers no list of its functions, but calling one with nulls tells if it is called that way.
fn check_declared(call: &CallExpr, is_listed: bool) -> Result<(), CompileError> {
    let name = &call.func_name;
    let null = || node(Expr::Literal(LiteralValue::Null));
    let probe = CallExpr {
        func_name: name.clone(),
        target: call.target.as_ref().map(|_| Box::new(null())),
        args: call.args.iter().map(|_| null()).collect(),
    };
    let result = library::root().resolve(&node(Expr::Call(probe)));
    // An operator, or a part of a macro.
    let is_internal = name.contains('@') || !name.starts_with(char::is_alphabetic);
    if (is_listed || is_internal) && !matches!(result, Err(ExecutionError::UndeclaredReference(_))) {
        return Ok(());
    }
    if is_listed {
        let cause = format!("`{name}` is not called this way");
        return Err(CompileError::new(cause, "docs/functions.md has an example of it"));
    }
    let fix = match nearest(name, library::names()) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => "docs/functions.md lists them all".into(),
    };
    Err(CompileError::new(format!("unknown function `{name}`"), fix))
}
