//! Makes a search of data for a type that it lacks fail where the data itself cannot: behind a `?`, which
//! takes any failure for a missing key, and in a list that was computed from data.

use std::mem::{replace, take};

use cel::IdedExpr;
use cel::common::ast::{Expr, operators};

use super::library::searches::{FOR_ITEM, FOR_ITEMS, FOR_KEY};
use super::tree::{bind, call, children, ident, is_binding, name_of, path_of, text_of};
use super::variables::DATA;
use super::{CompileError, meter};

/// What is searched for, so that it is evaluated once.
const SOUGHT: &str = "@sought";

pub fn apply(expression: &mut IdedExpr) -> Result<(), CompileError> {
    let mut walk = Walk::default();
    walk.visit(expression);
    if walk.has_guarded { meter::check_depth(expression) } else { Ok(()) }
}

#[derive(Default)]
struct Walk {
    /// Innermost last, each with whether its value comes from data.
    locals: Vec<(String, bool)>,
    has_guarded: bool,
}

impl Walk {
    /// Gives whether the value may come from data.
    fn visit(&mut self, expression: &mut IdedExpr) -> bool {
        match &mut expression.expr {
            Expr::Ident(name) => self.local(name).unwrap_or(name == DATA),
            Expr::Comprehension(it) => {
                let (of_items, at_first) = (self.visit(&mut it.iter_range), self.visit(&mut it.accu_init));
                let outer = self.locals.len();
                self.locals.extend([(it.iter_var.clone(), of_items), (it.accu_var.clone(), at_first)]);
                self.visit(&mut it.loop_cond);
                let collected = !is_binding(it) && self.visit(&mut it.loop_step);
                let result = self.visit(&mut it.result);
                self.locals.truncate(outer);
                collected || result
            }
            _ => {
                let operands: Vec<bool> = children(expression).into_iter().map(|it| self.visit(it)).collect();
                self.guard(expression, &operands)
            }
        }
    }

    /// `operands` says which of them come from data. Gives whether the result does.
    fn guard(&mut self, expression: &mut IdedExpr, operands: &[bool]) -> bool {
        let Expr::Call(search) = &mut expression.expr else { return operands.contains(&true) };
        let is_computed = |position: usize| operands[position] && !self.is_file(&search.args[position]);
        let (check, data, sought) = match (search.func_name.as_str(), search.args.as_slice()) {
            (operators::CONDITIONAL, _) => return operands[1..].contains(&true),
            (operators::INDEX | operators::OPT_INDEX, [table, key]) => {
                // A macro looks up only the keys that it found there.
                let is_macros = name_of(table).is_some_and(|name| name.starts_with('@'));
                if !operands[0] || is_macros || text_of(key).is_some() {
                    return operands[0];
                }
                (FOR_KEY, 0, 1)
            }
            (operators::IN, [_, _]) if is_computed(1) => (FOR_ITEM, 1, 0),
            ("@sets.contains" | "@sets.intersects", [_, _, _]) if is_computed(1) => (FOR_ITEMS, 1, 2),
            ("@sets.intersects", [_, _, _]) if is_computed(2) => (FOR_ITEMS, 2, 1),
            _ => return operands.contains(&true),
        };
        let sought = replace(&mut search.args[sought], ident(SOUGHT));
        search.args[data] = call(check, [take(&mut search.args[data]), ident(SOUGHT)]);
        *expression = bind(SOUGHT, sought, take(expression));
        self.has_guarded = true;
        check == FOR_KEY
    }

    /// A file, or a part of one, checks its own searches.
    fn is_file(&self, expression: &IdedExpr) -> bool {
        self.local(DATA).is_none()
            && path_of(expression).is_some_and(|path| path.split('.').next() == Some(DATA))
    }

    fn local(&self, name: &str) -> Option<bool> {
        self.locals.iter().rfind(|(local, _)| local == name).map(|(_, is_data)| *is_data)
    }
}
