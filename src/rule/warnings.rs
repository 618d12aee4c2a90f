//! Finds what loads and runs in a rule, and cannot mean what its author wanted.

use cel::IdedExpr;
use cel::common::ast::{CallExpr, EntryExpr, Expr, operators};

use super::library::{self, network};
use super::tree::{self, children, is_binding, name_of, node, text_of};
use super::variables::DATA;

const ADDRESSES: [&str; 2] = ["source_ip", "destination_ip"];

/// The members that lead to a part of a file. `None` is a computed one.
type Path = Vec<Option<String>>;

pub enum Warning {
    /// An address is compared with this network, as text.
    NetworkAsText(String),
    /// An address is looked up in this part of a file, which is a fault only if it holds networks.
    AddressInData(String, Path),
    /// `ip(…)` is compared with text.
    ParsedAgainstText,
    UnknownZone(String),
}

impl Warning {
    /// The cause and the fix.
    pub fn words(&self) -> (String, String) {
        match self {
            Self::NetworkAsText(network) => (
                format!("an address never equals the network {network}"),
                format!("write `cidr(\"{network}\").containsIP(request.source_ip)`"),
            ),
            Self::AddressInData(file, path) => {
                let step =
                    |step: &Option<String>| step.as_ref().map_or("[…]".into(), |name| format!(".{name}"));
                let name = format!("{file}{}", path.iter().map(step).collect::<String>());
                (
                    format!("an address never equals the networks in `data.{name}`"),
                    format!("write `data.{name}.exists(net, cidr(net).containsIP(request.source_ip))`"),
                )
            }
            Self::ParsedAgainstText => {
                ("`ip(…)` never equals text".into(), "put `ip(…)` around both sides, or neither".into())
            }
            Self::UnknownZone(zone) => (
                format!("there is no time zone {zone:?}, so the rule will fail"),
                "write a name such as \"Europe/Berlin\", or an offset such as \"+01:00\"".into(),
            ),
        }
    }
}

/// What a value, or the items of a list, can be told to be.
#[derive(Clone)]
enum Operand {
    AddressText,
    ParsedAddress,
    Network(String),
    Data(String, Path),
    Text(String),
}

/// Takes a rule as it was parsed, once the analysis has bounded its depth.
pub fn find(expression: &mut IdedExpr) -> Vec<Warning> {
    let mut search = Search::default();
    search.visit(expression);
    search.found
}

#[derive(Default)]
struct Search {
    locals: Vec<(String, Option<Operand>)>,
    found: Vec<Warning>,
}

impl Search {
    fn visit(&mut self, expression: &mut IdedExpr) {
        let outer = self.locals.len();
        match &expression.expr {
            Expr::Call(call) => self.found.extend(self.call(call)),
            Expr::Comprehension(it) if is_binding(it) => {
                self.locals.push((it.accu_var.clone(), self.operand(&it.accu_init)));
            }
            Expr::Comprehension(it) => self.locals.push((it.iter_var.clone(), self.operand(&it.iter_range))),
            _ => {}
        }
        children(expression).into_iter().for_each(|child| self.visit(child));
        self.locals.truncate(outer);
    }

    fn call(&self, call: &CallExpr) -> Option<Warning> {
        match (call.func_name.as_str(), call.args.as_slice()) {
            (operators::EQUALS | operators::NOT_EQUALS | operators::IN, [left, right])
            | (operators::INDEX | operators::OPT_INDEX, [left, right])
            | ("@sets.contains" | "@sets.intersects", [_, left, right]) => {
                let (left, right) = (self.operand(left)?, self.operand(right)?);
                compare(&left, &right).or_else(|| compare(&right, &left))
            }
            (function, [zone]) if function.starts_with("get") => match self.operand(zone)? {
                Operand::Text(zone) if !is_zone(&zone) => Some(Warning::UnknownZone(zone)),
                _ => None,
            },
            _ => None,
        }
    }

    fn operand(&self, expression: &IdedExpr) -> Option<Operand> {
        let of_items = |items: Vec<&IdedExpr>| {
            let operands = items.into_iter().filter_map(|item| self.operand(item));
            operands.max_by_key(|operand| matches!(operand, Operand::Network(_)))
        };
        match &expression.expr {
            Expr::Literal(_) => text_of(expression).map(|text| match network::parse_cidr(text) {
                Some(_) => Operand::Network(text.into()),
                None => Operand::Text(text.into()),
            }),
            Expr::Ident(name) => self.locals.iter().rfind(|(local, _)| local == name)?.1.clone(),
            Expr::Select(select) if !select.test => self.member(&select.operand, Some(&select.field)),
            Expr::List(list) => of_items(list.elements.iter().collect()),
            Expr::Map(map) => {
                let keys = map.entries.iter().filter_map(|entry| match &entry.expr {
                    EntryExpr::MapEntry(entry) => Some(&entry.key),
                    EntryExpr::StructField(_) => None,
                });
                of_items(keys.collect())
            }
            Expr::Call(call) => match (call.func_name.as_str(), call.args.as_slice()) {
                ("ip", [_]) => Some(Operand::ParsedAddress),
                ("cidr", [text]) => text_of(text).map(|text| Operand::Network(text.into())),
                (operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT, [whole, key]) => {
                    self.member(whole, text_of(key))
                }
                ("orValue" | "value", _) => self.operand(call.target.as_deref()?),
                ("dyn", [value]) => self.operand(value),
                (operators::ADD, [left, right]) => of_items(vec![left, right])
                    .filter(|operand| matches!(operand, Operand::Network(_) | Operand::Data(..))),
                _ => None,
            },
            _ => None,
        }
    }

    /// `name` is `None` if it is computed.
    fn member(&self, whole: &IdedExpr, name: Option<&str>) -> Option<Operand> {
        match (name_of(whole), self.operand(whole)) {
            (_, Some(Operand::Data(file, mut path))) => {
                path.push(name.map(String::from));
                Some(Operand::Data(file, path))
            }
            (Some("request"), _) => ADDRESSES.contains(&name?).then_some(Operand::AddressText),
            (Some(DATA), _) => Some(Operand::Data(name?.into(), Path::new())),
            _ => None,
        }
    }
}

fn compare(address: &Operand, other: &Operand) -> Option<Warning> {
    match (address, other) {
        (Operand::AddressText | Operand::ParsedAddress, Operand::Network(network)) => {
            Some(Warning::NetworkAsText(network.clone()))
        }
        (Operand::AddressText, Operand::Data(name, path)) => {
            Some(Warning::AddressInData(name.clone(), path.clone()))
        }
        (Operand::ParsedAddress, Operand::Text(_) | Operand::AddressText) => Some(Warning::ParsedAgainstText),
        _ => None,
    }
}

/// The crate has the table of zones, and shows it only by its answer.
fn is_zone(zone: &str) -> bool {
    let target = Some(Box::new(tree::call("timestamp", [tree::integer(0)])));
    let zone = node(Expr::Literal(cel::common::ast::LiteralValue::String(zone.to_owned().into())));
    let probe = CallExpr { func_name: "getHours".into(), target, args: vec![zone] };
    library::root().resolve(&node(Expr::Call(probe))).is_ok()
}
