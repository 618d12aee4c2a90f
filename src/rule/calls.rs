//! Checks a rule's function calls when it is loaded, and routes some to our own functions.

use std::mem::take;

use cel::common::ast::{CallExpr, Expr, LiteralValue};
use cel::{ExecutionError, IdedExpr};

use super::{CompileError, duration, functions, pattern};
use crate::load::suggest;

pub fn use_cached_pattern(call: &mut CallExpr) -> Result<(), CompileError> {
    call.args.splice(0..0, call.target.take().map(|target| *target));
    call.func_name = functions::CACHED_MATCHES.into();
    let Some(Expr::Literal(LiteralValue::String(source))) = call.args.last().map(|source| &source.expr)
    else {
        return Ok(());
    };
    match pattern::compile(source.inner()) {
        Ok(_) => Ok(()),
        Err(error) => Err(CompileError::new(format!("the pattern is not valid: {error}"), error.fix())),
    }
}

pub fn check_duration(text: &mut IdedExpr) -> Result<(), CompileError> {
    match &text.expr {
        Expr::Literal(LiteralValue::String(literal)) if duration::parse(literal.inner()).is_some() => {}
        Expr::Literal(_) => {
            return Err(CompileError::new(
                "this is not a duration",
                "write it like \"1h30m\"; the largest unit is `h`",
            ));
        }
        _ => {}
    }
    text.expr = Expr::Call(apply(functions::EXACT_DURATION, take(text)));
    Ok(())
}

pub fn check_function(call: &mut CallExpr, namespaced: bool) -> Result<(), CompileError> {
    check_declared(call, namespaced)?;
    // The crate keeps the offset that a timestamp was written with, and its accessors count from that.
    if call.func_name == "timestamp" {
        *call = apply(functions::IN_UTC, IdedExpr { id: 0, expr: Expr::Call(take(call)) });
    }
    Ok(())
}

fn apply(function: &str, argument: IdedExpr) -> CallExpr {
    CallExpr { func_name: function.into(), target: None, args: vec![argument] }
}

/// The crate offers no list of its functions, but calling one with nulls tells if it exists.
fn check_declared(call: &CallExpr, namespaced: bool) -> Result<(), CompileError> {
    let null = || IdedExpr { id: 0, expr: Expr::Literal(LiteralValue::Null) };
    let probe = CallExpr {
        func_name: call.func_name.clone(),
        target: call.target.as_ref().map(|target| if namespaced { target.clone() } else { Box::new(null()) }),
        args: call.args.iter().map(|_| null()).collect(),
    };
    match functions::root().resolve(&IdedExpr { id: 0, expr: Expr::Call(probe) }) {
        Err(ExecutionError::UndeclaredReference(_)) => {
            let common = [
                "contains",
                "startsWith",
                "endsWith",
                "matches",
                "size",
                "has",
                "exists",
                "all",
                "lowerAscii",
            ];
            Err(CompileError::new(
                format!("unknown function `{}`", call.func_name),
                suggest(&call.func_name, common),
            ))
        }
        _ => Ok(()),
    }
}
