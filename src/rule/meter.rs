//! Makes a rule pay for what it builds. A value that has a name can be doubled at each level of nesting.

use std::mem::take;

use cel::IdedExpr;
use cel::common::ast::{Expr, operators};

use super::budget::BUDGET;
use super::library::{self, Cost, IN_TIME, SPEND};
use super::tree::{ACCUMULATOR, call, children, ident, is_binding, name_of};
use super::{CompileError, syntax};

/// Payments nest too, and evaluation recurses this deep on a request's stack.
const MAX_DEPTH: usize = 40;

pub fn apply(expression: &mut IdedExpr) -> Result<(), CompileError> {
    add_payments(expression);
    check_depth(expression)
}

pub fn check_depth(expression: &mut IdedExpr) -> Result<(), CompileError> {
    if depth(expression) > MAX_DEPTH {
        return Err(CompileError::new(
            "the rule chains too many operations that build values",
            syntax::SPLIT,
        ));
    }
    Ok(())
}

fn depth(expression: &mut IdedExpr) -> usize {
    1 + children(expression).into_iter().map(depth).max().unwrap_or(0)
}

fn add_payments(expression: &mut IdedExpr) {
    let (copies_operands, builds) = match &expression.expr {
        Expr::List(_) | Expr::Map(_) => (true, false),
        // A loop appends in place, as long as its step keeps this shape.
        Expr::Call(call) if call.func_name == operators::ADD => {
            (call.args.first().and_then(name_of) != Some(ACCUMULATOR), false)
        }
        Expr::Call(call) => (false, library::cost(&call.func_name) == Some(Cost::Builds)),
        _ => (false, false),
    };
    for operand in children(expression) {
        add_payments(operand);
        if copies_operands {
            pay_for(operand);
        }
    }
    // The names that macros make up are each used a fixed number of times.
    if let Expr::Comprehension(binding) = &mut expression.expr
        && is_binding(binding)
        && !binding.accu_var.starts_with('@')
    {
        time_uses(&mut binding.result, &binding.accu_var);
    }
    if builds {
        pay_for(expression);
    }
}

fn time_uses(expression: &mut IdedExpr, name: &str) {
    match &expression.expr {
        Expr::Ident(used) if used == name => *expression = call(IN_TIME, [ident(BUDGET), take(expression)]),
        Expr::Call(call) if call.func_name == IN_TIME => {}
        _ => children(expression).into_iter().for_each(|child| time_uses(child, name)),
    }
}

fn pay_for(expression: &mut IdedExpr) {
    let is_paid = match &expression.expr {
        Expr::List(_) | Expr::Map(_) => true,
        // A sum is no larger than its operands, which are paid for.
        Expr::Call(call) => call.func_name == SPEND || call.func_name == operators::ADD,
        _ => false,
    };
    if !is_paid {
        *expression = call(SPEND, [ident(BUDGET), take(expression)]);
    }
}
