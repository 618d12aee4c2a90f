//! Walks a parsed rule once: refuses unknown names, notes what it reads, and bounds its loops.

use std::mem::take;

use cel::IdedExpr;
use cel::common::ast::{CallExpr, ComprehensionExpr, EntryExpr, Expr, LiteralValue, operators};

use super::calls::{check_duration, check_function, use_cached_pattern};
use super::resolver::STEP;
use super::selection::Selection;
use super::variables::{Keys, Variable, Varies};
use super::{CompileError, Reads};
use crate::load::{nearest, suggest};

/// Evaluation recurses this deep on a request's stack.
const MAX_DEPTH: usize = 32;
const TYPES: [&str; 10] =
    ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];

pub struct Analysis {
    pub reads: Reads,
    pub loops: bool,
}

pub fn prepare(expression: &mut IdedExpr) -> Result<Analysis, CompileError> {
    let mut walk = Walk::default();
    walk.visit(expression)?;
    Ok(Analysis { reads: walk.reads, loops: walk.loops })
}

pub fn is_never_boolean(expression: &IdedExpr) -> bool {
    match &expression.expr {
        Expr::Literal(literal) => !matches!(literal, LiteralValue::Boolean(_)),
        other => matches!(other, Expr::List(_) | Expr::Map(_)),
    }
}

#[derive(Default)]
struct Walk {
    reads: Reads,
    /// Innermost last, each with what has been read of it.
    loop_variables: Vec<(String, Selection)>,
    depth: usize,
    loops: bool,
}

impl Walk {
    fn visit(&mut self, expression: &mut IdedExpr) -> Result<(), CompileError> {
        self.visit_for(expression, Selection::Whole)
    }

    /// `used` is what the rest of the rule can observe of this expression's value.
    fn visit_for(&mut self, expression: &mut IdedExpr, used: Selection) -> Result<(), CompileError> {
        if self.depth == MAX_DEPTH {
            let cause = format!("the rule chains more than {MAX_DEPTH} operations");
            return Err(CompileError::new(cause, "split it into a list of rules"));
        }
        self.depth += 1;
        let visited = self.descend(expression, used);
        self.depth -= 1;
        visited
    }

    fn descend(&mut self, expression: &mut IdedExpr, used: Selection) -> Result<(), CompileError> {
        match &mut expression.expr {
            Expr::Literal(_) => Ok(()),
            Expr::Ident(name) => self.variable(name, &used),
            Expr::Select(select) => {
                let used = if select.test { Selection::Presence } else { used };
                if let Some(group) = self.group(&select.operand) {
                    return self.member(group, &select.field, &used);
                }
                match self.keyed_map(&select.operand) {
                    Some(map) => self.entry(map, &mut select.field),
                    None => self.visit_for(&mut select.operand, Selection::member(&select.field, used))?,
                }
                Ok(())
            }
            Expr::Call(call) => self.call(call, used),
            Expr::Comprehension(comprehension) => self.comprehension(comprehension),
            Expr::List(list) => list.elements.iter_mut().try_for_each(|element| self.visit(element)),
            Expr::Map(map) => map.entries.iter_mut().try_for_each(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => {
                    self.visit(&mut entry.key).and_then(|()| self.visit(&mut entry.value))
                }
                EntryExpr::StructField(_) => Err(no_messages()),
            }),
            Expr::Struct(_) | Expr::Unspecified => Err(no_messages()),
        }
    }

    fn variable(&mut self, name: &str, used: &Selection) -> Result<(), CompileError> {
        if let Some((_, read)) = self.loop_variables.iter_mut().rfind(|(local, _)| local == name) {
            read.add(used);
            return Ok(());
        }
        if TYPES.contains(&name) {
            return Ok(());
        }
        let members = Variable::members_of(name).map(|(_, member)| member);
        let variables: Vec<_> = Variable::named(name).into_iter().chain(members).collect();
        if variables.is_empty() {
            return Err(unknown_variable(name));
        }
        for variable in variables {
            // Read whole, such a group would hide from the checks here which parts a rule depends on.
            if variable.name != name && variable.varies != Varies::PerCaller {
                let fix = format!("name a member: `{}`", variable.name);
                return Err(CompileError::new(format!("`{name}` is used as a whole"), fix));
            }
            self.read(variable, used);
        }
        Ok(())
    }

    fn member(&mut self, group: &str, name: &str, used: &Selection) -> Result<(), CompileError> {
        let Some((_, variable)) = Variable::members_of(group).find(|(member, _)| *member == name) else {
            let fix = suggest(name, Variable::members_of(group).map(|(member, _)| member));
            return Err(CompileError::new(format!("`{group}` has no member `{name}`"), fix));
        };
        self.read(variable, used);
        Ok(())
    }

    fn read(&mut self, variable: &'static Variable, used: &Selection) {
        let read = self.reads.of(variable);
        read.selection.add(used);
        read.keys.any = true;
    }

    fn entry(&mut self, map: &'static Variable, name: &mut str) {
        if map.keys == Some(Keys::Headers) {
            name.make_ascii_lowercase();
        }
        self.reads.of(map).keys.named.push(name.to_owned());
    }

    fn call(&mut self, call: &mut CallExpr, used: Selection) -> Result<(), CompileError> {
        let lookup = match (call.func_name.as_str(), call.args.as_mut_slice()) {
            (operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT, [map, key])
            | (operators::IN, [key, map]) => self.keyed_map(map).map(|map| (map, key)),
            _ => None,
        };
        if let Some((map, key)) = lookup {
            return self.lookup(map, key);
        }
        // `optional.of(x)` is one function's name, not a call on a variable.
        let namespaced = matches!(call.target.as_deref(), Some(IdedExpr { expr: Expr::Ident(name), .. }) if name == "optional" || (name == "base64" && call.func_name == "decode"));
        let mut narrowed = narrowed_operand(call, used);
        let target = call.target.as_deref_mut().filter(|_| !namespaced);
        for (position, operand) in target.into_iter().chain(&mut call.args).enumerate() {
            let used = narrowed.take_if(|(narrow, _)| *narrow == position && !namespaced);
            self.visit_for(operand, used.map_or(Selection::Whole, |(_, used)| used))?;
        }
        // A leading dot names the same function, which must not escape the checks below.
        call.func_name = call.func_name.trim_start_matches('.').into();
        if call.func_name == "matches" {
            return use_cached_pattern(call);
        }
        if let ("duration", [text]) = (call.func_name.as_str(), call.args.as_mut_slice()) {
            check_duration(text)?;
        }
        check_function(call, namespaced)
    }

    fn lookup(&mut self, map: &'static Variable, key: &mut IdedExpr) -> Result<(), CompileError> {
        if let Expr::Literal(LiteralValue::String(literal)) = &mut key.expr {
            let mut name = literal.inner().to_owned();
            self.entry(map, &mut name);
            *literal = name.into();
            return Ok(());
        }
        self.visit(key)?;
        if map.keys == Some(Keys::Headers) {
            let target = Some(Box::new(take(key)));
            key.expr = Expr::Call(CallExpr { func_name: "lowerAscii".into(), target, args: Vec::new() });
        }
        self.read(map, &Selection::Whole);
        Ok(())
    }

    fn comprehension(&mut self, comprehension: &mut ComprehensionExpr) -> Result<(), CompileError> {
        self.loops = true;
        self.visit(&mut comprehension.accu_init)?;
        let outer = self.loop_variables.len();
        let names =
            [&comprehension.iter_var, &comprehension.accu_var].into_iter().chain(&comprehension.iter_var2);
        self.loop_variables.extend(names.map(|name| (name.clone(), Selection::Presence)));
        self.visit(&mut comprehension.loop_cond)?;
        self.visit(&mut comprehension.loop_step)?;
        self.visit(&mut comprehension.result)?;
        let mut of_items = Selection::Presence;
        for (name, read) in self.loop_variables.drain(outer..) {
            if name != comprehension.accu_var {
                of_items.add(&read);
            }
        }
        self.visit_for(&mut comprehension.iter_range, Selection::each(of_items))?;

        // `map` and `filter` are linear only while their step keeps its shape, so they count inside it.
        let fixed_condition = matches!(comprehension.loop_cond.expr, Expr::Literal(_));
        let counted = match &mut comprehension.loop_step.expr {
            Expr::Call(call) if fixed_condition => {
                match (call.func_name.as_str(), call.args.as_mut_slice()) {
                    (operators::CONDITIONAL, [guard, _, _]) => Some(guard),
                    (operators::ADD, [_, IdedExpr { expr: Expr::List(items), .. }]) => {
                        items.elements.first_mut()
                    }
                    _ => None,
                }
            }
            _ => None,
        };
        count_step(counted.unwrap_or(&mut comprehension.loop_cond));
        Ok(())
    }

    /// The group of variables that an expression names, unless a loop shadows it.
    fn group<'e>(&self, expression: &'e IdedExpr) -> Option<&'e str> {
        let Expr::Ident(name) = &expression.expr else { return None };
        let is_shadowed = self.loop_variables.iter().any(|(local, _)| local == name);
        (!is_shadowed && Variable::members_of(name).next().is_some()).then_some(name)
    }

    fn keyed_map(&self, expression: &IdedExpr) -> Option<&'static Variable> {
        let Expr::Select(select) = &expression.expr else { return None };
        let mut members = Variable::members_of(self.group(&select.operand)?);
        let (_, variable) = members.find(|(member, _)| *member == select.field)?;
        (!select.test && variable.keys.is_some()).then_some(variable)
    }
}

fn unknown_variable(name: &str) -> CompileError {
    let roots = Variable::roots();
    let fix = match nearest(name, &roots) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => format!("use {}, or for text write '\"{name}\"'", roots.join(", ")),
    };
    CompileError::new(format!("unknown variable `{name}`"), fix)
}

/// The operand, counted from the target, of which a call observes less than the whole.
fn narrowed_operand(call: &CallExpr, used: Selection) -> Option<(usize, Selection)> {
    let name = |key: &IdedExpr| match &key.expr {
        Expr::Literal(LiteralValue::String(name)) => Some(name.inner().to_owned()),
        _ => None,
    };
    Some(match (call.func_name.as_str(), &call.target, call.args.as_slice()) {
        (operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT, None, [_, key]) => {
            match name(key) {
                Some(name) => (0, Selection::member(&name, used)),
                None => (0, Selection::each(used)),
            }
        }
        (operators::IN, None, [key, _]) => (1, Selection::member(&name(key)?, Selection::Presence)),
        ("size", None, [_]) | ("size", Some(_), []) => (0, Selection::each(Selection::Presence)),
        ("orValue", Some(_), [_]) => (0, used),
        _ => return None,
    })
}

/// Turns `x` into `@step ? x : false`, which fails once the budget is spent.
fn count_step(expression: &mut IdedExpr) {
    let node = |expr| IdedExpr { id: 0, expr };
    let never = node(Expr::Literal(LiteralValue::Boolean(false.into())));
    let args = vec![node(Expr::Ident(STEP.into())), take(expression), never];
    expression.expr = Expr::Call(CallExpr { func_name: operators::CONDITIONAL.into(), target: None, args });
}

fn no_messages() -> CompileError {
    CompileError::new("rules cannot build protobuf messages", "use a map: {\"name\": value}")
}
