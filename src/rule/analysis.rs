//! Walks a parsed rule once: refuses unknown names, notes what it reads, and bounds its loops.

use std::mem::take;

use cel::IdedExpr;
use cel::common::ast::{CallExpr, ComprehensionExpr, EntryExpr, Expr, LiteralValue, SelectExpr, operators};

use super::budget::STEP;
use super::library::{self, Cost};
use super::selection::Selection;
use super::tree::{self, ACCUMULATOR, is_binding, name_of, text_of};
use super::variables::{DATA, Keys, Source, Variable, Varies};
use super::{CompileError, Reads, calls, syntax};
use crate::load::{nearest, suggest};

/// Evaluation recurses this deep on a request's stack.
const MAX_DEPTH: usize = 32;
/// So few copies of a variable cannot multiply a value by much.
const MAX_FREE_COPIES: usize = 8;
const TYPES: [&str; 11] =
    ["bool", "bytes", "double", "int", "list", "map", "null_type", "optional_type", "string", "type", "uint"];
const QUALIFIED_TYPES: [&str; 4] =
    ["google.protobuf.Duration", "google.protobuf.Timestamp", "net.CIDR", "net.IP"];

pub struct Analysis {
    pub reads: Reads,
    pub loops: bool,
    /// It could build far more than it is given.
    pub needs_meter: bool,
}

pub fn prepare(expression: &mut IdedExpr) -> Result<Analysis, CompileError> {
    let mut walk = Walk::default();
    walk.visit(expression)?;
    let needs_meter = walk.builds || (walk.binds && walk.grows) || walk.copies > MAX_FREE_COPIES;
    Ok(Analysis { reads: walk.reads, loops: walk.loops || needs_meter, needs_meter })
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
    /// Innermost last.
    locals: Vec<Local>,
    depth: usize,
    loops: bool,
    binds: bool,
    builds: bool,
    grows: bool,
    /// The walk is inside a list, a map or a sum.
    is_copying: bool,
    /// Uses there of local variables, and of those that can be large.
    copies: usize,
}

/// A variable of a loop or a binding.
#[derive(Default)]
struct Local {
    name: String,
    read: Selection,
    /// The map whose keys are noted, if it is another name for one.
    map: Option<&'static Variable>,
    /// The text that it is bound to, if that is constant.
    text: Option<String>,
}

impl Walk {
    fn visit(&mut self, expression: &mut IdedExpr) -> Result<(), CompileError> {
        self.visit_for(expression, Selection::Whole)
    }

    /// `used` is what the rest of the rule can observe of this expression's value.
    fn visit_for(&mut self, expression: &mut IdedExpr, used: Selection) -> Result<(), CompileError> {
        if self.depth == MAX_DEPTH {
            let cause = format!("the rule chains more than {MAX_DEPTH} operations");
            return Err(CompileError::new(cause, syntax::SPLIT));
        }
        let outer = (self.depth, self.is_copying);
        self.depth += 1;
        self.is_copying |= match &expression.expr {
            Expr::Call(call) => call.func_name == operators::ADD,
            other => matches!(other, Expr::List(_) | Expr::Map(_)),
        };
        let visited = self.descend(expression, used);
        (self.depth, self.is_copying) = outer;
        visited
    }

    fn descend(&mut self, expression: &mut IdedExpr, used: Selection) -> Result<(), CompileError> {
        if self.is_qualified_type(expression) {
            return Ok(());
        }
        match &mut expression.expr {
            Expr::Literal(_) => Ok(()),
            Expr::Ident(name) => self.variable(name, &used),
            Expr::Select(select) => self.select(select, used),
            Expr::Call(call) => self.call(call, used),
            Expr::Comprehension(binding) if is_binding(binding) => self.binding(binding, used),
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
        if let Some(local) = self.locals.iter_mut().rfind(|local| local.name == name) {
            local.read.add(used);
            self.copies += usize::from(self.is_copying && name != ACCUMULATOR);
            if let Some(map) = local.map {
                self.read(map, used);
            }
            return Ok(());
        }
        if TYPES.contains(&name) {
            return Ok(());
        }
        if name == DATA {
            return Err(CompileError::new("`data` is used as a whole", "name one of its files: `data.NAME`"));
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

    fn select(&mut self, select: &mut SelectExpr, used: Selection) -> Result<(), CompileError> {
        let used = if select.test { Selection::Presence } else { used };
        if let Some(group) = self.group(&select.operand) {
            return member(group, &select.field).map(|variable| self.read(variable, &used));
        }
        let is_data = !select.test && self.global(&select.operand) == Some(DATA);
        match if is_data { Variable::named(DATA) } else { self.keyed_map(&select.operand) } {
            Some(map) => self.entry(map, &mut select.field),
            None => self.visit_for(&mut select.operand, Selection::member(&select.field, used))?,
        }
        // The crate joins names with dots, and so would read claims.`a.b` as claims.a.b.
        if select.field.contains('.') {
            *select.operand = tree::call("dyn", [take(&mut *select.operand)]);
        }
        Ok(())
    }

    fn read(&mut self, variable: &'static Variable, used: &Selection) {
        let is_large = matches!(variable.source, Source::Text(_) | Source::Reply(_) | Source::Lookups);
        self.copies += usize::from(self.is_copying && is_large);
        let read = self.reads.of(variable);
        read.selection.add(used);
        read.keys.any = true;
    }

    fn entry(&mut self, map: &'static Variable, name: &mut str) {
        if map.keys == Some(Keys::Headers) {
            name.make_ascii_lowercase();
        }
        self.copies += usize::from(self.is_copying && map.keys == Some(Keys::Data));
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
        if let Some((group, name)) = self.optional_member(call) {
            let variable = member(group, name)?;
            // Wrapped in an optional, the map would hide which keys are read.
            if variable.keys.is_some_and(|keys| keys != Keys::Namespaces) {
                return Err(CompileError::new(
                    format!("`{}` is never missing", variable.name),
                    "remove the `?`",
                ));
            }
            self.read(variable, &used);
            return Ok(());
        }
        self.settle_name(call);
        let mut narrowed = narrowed_operand(call, used);
        for (position, operand) in call.target.as_deref_mut().into_iter().chain(&mut call.args).enumerate() {
            let used = narrowed.take_if(|(narrow, _)| *narrow == position);
            self.visit_for(operand, used.map_or(Selection::Whole, |(_, used)| used))?;
        }
        let cost = library::cost(&call.func_name);
        self.builds |= cost == Some(Cost::Builds);
        self.builds |= cost == Some(Cost::Formats) && self.is_copying;
        self.grows |= matches!(cost, Some(Cost::Grows | Cost::Formats));
        self.loops |= cost == Some(Cost::Loops);
        calls::prepare(call)
    }

    fn settle_name(&self, call: &mut CallExpr) {
        // A leading dot names the same function, which must not escape the checks on it.
        call.func_name = call.func_name.trim_start_matches('.').into();
        // `math.abs(x)` is one function's name, not a call on a variable.
        let Some(word) = call.target.as_deref().and_then(name_of) else { return };
        let name = format!("{word}.{}", call.func_name);
        if library::cost(&name).is_some() || (library::is_namespace(word) && self.local(word).is_none()) {
            (call.func_name, call.target) = (name, None);
        }
    }

    fn lookup(&mut self, map: &'static Variable, key: &mut IdedExpr) -> Result<(), CompileError> {
        if let Some(mut name) = self.constant(key) {
            self.entry(map, &mut name);
            key.expr = Expr::Literal(LiteralValue::String(name.into()));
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

    /// What is read of the name is read of its value.
    fn binding(&mut self, binding: &mut ComprehensionExpr, used: Selection) -> Result<(), CompileError> {
        self.binds = true;
        let (map, text) = (self.keyed_map(&binding.accu_init), self.constant(&binding.accu_init));
        self.locals.push(Local { name: binding.accu_var.clone(), map, text, ..Local::default() });
        self.visit_for(&mut binding.result, used)?;
        let read = self.locals.pop().unwrap_or_default().read;
        let Some(map) = map else {
            let was_copying = std::mem::replace(&mut self.is_copying, true);
            let visited = self.visit_for(&mut binding.accu_init, read);
            self.is_copying = was_copying;
            return visited;
        };
        self.reads.of(map);
        Ok(())
    }

    fn comprehension(&mut self, comprehension: &mut ComprehensionExpr) -> Result<(), CompileError> {
        self.loops = true;
        self.builds |= can_multiply(comprehension);
        self.visit(&mut comprehension.accu_init)?;
        let names = [&comprehension.accu_var, &comprehension.iter_var];
        self.locals.extend(names.map(|name| Local { name: name.clone(), ..Local::default() }));
        self.visit(&mut comprehension.loop_cond)?;
        self.visit(&mut comprehension.loop_step)?;
        let of_items = self.locals.pop().unwrap_or_default().read;
        self.visit(&mut comprehension.result)?;
        self.locals.pop();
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

    fn local(&self, name: &str) -> Option<&Local> {
        self.locals.iter().rfind(|local| local.name == name)
    }

    /// The one word of an expression, unless a local variable shadows it.
    fn global<'e>(&self, expression: &'e IdedExpr) -> Option<&'e str> {
        name_of(expression).filter(|name| self.local(name).is_none())
    }

    /// The group of variables that an expression names.
    fn group<'e>(&self, expression: &'e IdedExpr) -> Option<&'e str> {
        self.global(expression).filter(|name| Variable::members_of(name).next().is_some())
    }

    /// The two names of `request.?sni`.
    fn optional_member<'e>(&self, call: &'e CallExpr) -> Option<(&'e str, &'e str)> {
        match (call.func_name.as_str(), call.args.as_slice()) {
            (operators::OPT_SELECT, [group, name]) => self.group(group).zip(text_of(name)),
            _ => None,
        }
    }

    fn keyed_map(&self, expression: &IdedExpr) -> Option<&'static Variable> {
        match &expression.expr {
            Expr::Ident(name) => self.local(name)?.map,
            Expr::Select(select) if !select.test => {
                member(self.group(&select.operand)?, &select.field).ok().filter(|map| map.keys.is_some())
            }
            Expr::Call(call) => {
                let (group, name) = self.optional_member(call)?;
                member(group, name).ok().filter(|map| map.keys == Some(Keys::Namespaces))
            }
            _ => None,
        }
    }

    fn constant(&self, expression: &IdedExpr) -> Option<String> {
        text_of(expression).map(String::from).or_else(|| self.local(name_of(expression)?)?.text.clone())
    }

    fn is_qualified_type(&self, expression: &IdedExpr) -> bool {
        let is_type = |path: &str| {
            QUALIFIED_TYPES.contains(&path)
                && path.split('.').next().and_then(|root| self.local(root)).is_none()
        };
        let may_be = matches!(&expression.expr, Expr::Select(it) if it.field.starts_with(char::is_uppercase));
        may_be && tree::path_of(expression).is_some_and(|path| is_type(&path))
    }
}

fn member(group: &str, name: &str) -> Result<&'static Variable, CompileError> {
    let found = Variable::members_of(group).find(|(member, _)| *member == name);
    found.map(|(_, variable)| variable).ok_or_else(|| {
        let fix = suggest(name, Variable::members_of(group).map(|(member, _)| member));
        CompileError::new(format!("`{group}` has no member `{name}`"), fix)
    })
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
    Some(match (call.func_name.as_str(), &call.target, call.args.as_slice()) {
        (operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT, None, [_, key]) => {
            match text_of(key) {
                Some(name) => (0, Selection::member(name, used)),
                None => (0, Selection::each(used)),
            }
        }
        (operators::IN, None, [key, _]) => (1, Selection::member(text_of(key)?, Selection::Presence)),
        ("size" | library::KEYS, None, [_]) | ("size", Some(_), []) => {
            (0, Selection::each(Selection::Presence))
        }
        ("orValue", Some(_), [_]) => (0, used),
        _ => return None,
    })
}

/// Whether a loop collects anything but parts of its own items, and so could repeat a large value.
fn can_multiply(comprehension: &ComprehensionExpr) -> bool {
    fn is_part(expression: &IdedExpr, item: &str) -> bool {
        match &expression.expr {
            Expr::Ident(name) => name == item || name == ACCUMULATOR,
            Expr::Select(select) => is_part(&select.operand, item),
            Expr::List(list) => matches!(&list.elements[..], [only] if is_part(only, item)),
            Expr::Call(call) => match (call.func_name.as_str(), call.args.as_slice()) {
                (operators::CONDITIONAL, [_, one, other]) => is_part(one, item) && is_part(other, item),
                (operators::ADD, [so_far, more]) => {
                    name_of(so_far) == Some(ACCUMULATOR) && is_part(more, item)
                }
                _ => false,
            },
            _ => false,
        }
    }
    matches!(comprehension.accu_init.expr, Expr::List(_))
        && !is_part(&comprehension.loop_step, &comprehension.iter_var)
}

/// Turns `x` into `@step ? x : false`, which fails once the budget is spent.
fn count_step(expression: &mut IdedExpr) {
    *expression =
        tree::call(operators::CONDITIONAL, [tree::ident(STEP), take(expression), tree::boolean(false)]);
}

fn no_messages() -> CompileError {
    CompileError::new("rules cannot build protobuf messages", "use a map: {\"name\": value}")
}
