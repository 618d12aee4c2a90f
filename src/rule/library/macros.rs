//! `cel.bind`, and the macros of two variables. Each expands to bindings and loops of one variable, so the
//! budget and the analysis of what a rule reads hold for it as they do for those.

use std::mem::take;

use cel::common::ast::{
    ComprehensionExpr, EntryExpr, Expr, IdedEntryExpr, MapEntryExpr, MapExpr, operators as op,
};
use cel::parser::{Macro, MacroExprHelper};
use cel::{Env, IdedExpr, ParseError};

use super::Declared;
use super::collections::{KEYS, MERGE};
use crate::rule::tree::{ACCUMULATOR, bind, boolean, call, ident, integer, list, name_of, node};

/// The list or map of the innermost loop, which is evaluated once.
const RANGE: &str = "@range";

#[derive(Clone, Copy)]
enum Fold {
    All,
    Exists,
    ExistsOne,
    List,
    Map,
    MapEntries,
}

pub fn declare(env: &mut Env) -> Declared {
    env.add_macro(Macro::receiver("bind", 3, expand_bind))?;
    for (name, fold, counts) in [
        ("all", Fold::All, 3..=3),
        ("exists", Fold::Exists, 3..=3),
        ("exists_one", Fold::ExistsOne, 3..=3),
        ("existsOne", Fold::ExistsOne, 3..=3),
        ("transformList", Fold::List, 3..=4),
        ("transformMap", Fold::Map, 3..=4),
        ("transformMapEntry", Fold::MapEntries, 3..=4),
    ] {
        for count in counts {
            env.add_macro(Macro::receiver(name, count, move |helper, target, arguments| {
                expand_loop(fold, helper, target.take().unwrap_or_default(), take(arguments)).map(Some)
            }))?;
        }
    }
    Ok(())
}

fn expand_bind(
    helper: &mut MacroExprHelper,
    target: &mut Option<IdedExpr>,
    arguments: &mut Vec<IdedExpr>,
) -> Result<Option<IdedExpr>, ParseError> {
    match (target.as_ref().and_then(name_of), arguments.as_mut_slice()) {
        (Some("cel"), [name, value, result]) => {
            Ok(Some(bind(variable(helper, name)?, take(value), take(result))))
        }
        _ => Ok(None),
    }
}

/// `arguments` are the two variables, perhaps a filter, and the body.
fn expand_loop(
    fold: Fold,
    helper: &mut MacroExprHelper,
    range: IdedExpr,
    arguments: Vec<IdedExpr>,
) -> Result<IdedExpr, ParseError> {
    let mut arguments = arguments.into_iter();
    let (first, second) = (arguments.next().unwrap_or_default(), arguments.next().unwrap_or_default());
    let (key, item) = (variable(helper, &first)?, variable(helper, &second)?);
    if key == item {
        return Err(helper.new_error(second.id, "the two variables have the same name"));
    }
    let with_item = |inner| bind(item, call(op::INDEX, [ident(RANGE), ident(key)]), inner);
    let body = with_item(arguments.next_back().unwrap_or_default());
    let filter = arguments.next().map(with_item);

    let so_far = || ident(ACCUMULATOR);
    let add_if = |condition: Option<IdedExpr>, addend| {
        let sum = call(op::ADD, [so_far(), addend]);
        match condition {
            Some(condition) => call(op::CONDITIONAL, [condition, sum, so_far()]),
            None => sum,
        }
    };
    let unless_false = |truth| call(op::NOT_STRICTLY_FALSE, [truth]);
    let (accu_init, loop_cond, loop_step) = match fold {
        Fold::All => (boolean(true), unless_false(so_far()), call(op::LOGICAL_AND, [so_far(), body])),
        Fold::Exists => {
            let is_open = unless_false(call(op::LOGICAL_NOT, [so_far()]));
            (boolean(false), is_open, call(op::LOGICAL_OR, [so_far(), body]))
        }
        Fold::ExistsOne => (integer(0), boolean(true), add_if(Some(body), integer(1))),
        Fold::List | Fold::MapEntries => (list([]), boolean(true), add_if(filter, list([body]))),
        Fold::Map => (list([]), boolean(true), add_if(filter, list([map_of(ident(key), body)]))),
    };
    let folded = node(Expr::Comprehension(Box::new(ComprehensionExpr {
        iter_range: call(KEYS, [ident(RANGE)]),
        iter_var: key.into(),
        iter_var2: None,
        accu_var: ACCUMULATOR.into(),
        accu_init,
        loop_cond,
        loop_step,
        result: so_far(),
    })));
    let result = match fold {
        Fold::All | Fold::Exists | Fold::List => folded,
        Fold::ExistsOne => call(op::EQUALS, [folded, integer(1)]),
        Fold::Map | Fold::MapEntries => call(MERGE, [folded]),
    };
    Ok(bind(RANGE, range, result))
}

fn map_of(key: IdedExpr, value: IdedExpr) -> IdedExpr {
    let expr = EntryExpr::MapEntry(MapEntryExpr { key, value, optional: false });
    node(Expr::Map(MapExpr { entries: vec![IdedEntryExpr { id: 0, expr }] }))
}

fn variable<'e>(helper: &MacroExprHelper, argument: &'e IdedExpr) -> Result<&'e str, ParseError> {
    let name = name_of(argument).filter(|name| !name.starts_with('.'));
    name.ok_or_else(|| helper.new_error(argument.id, "argument must be a simple name"))
}
