//! Whether the parts of a body that a rule reads are ones that parsers disagree on.

use std::collections::BTreeMap;

use super::selection::Selection;
use crate::json::{Json, Oddity, Shape, fold};
use crate::request::FieldNames;

pub const WHY: &str = "it reads a part of the body that is repeated, or spelt another way";

pub fn is_selected(json: Json, selection: &Selection) -> bool {
    if json.oddities().next().is_none() {
        return false;
    }
    let (named, each) = match selection {
        Selection::Presence => return false,
        Selection::Whole => return true,
        Selection::Inside { members, each } => (members, each.as_deref()),
    };
    if json.shape() == Shape::List {
        return json.items().any(|item| is_selected(item, selection.of_items()));
    }
    let touches = |oddity| match oddity {
        _ if each.is_some() => true,
        Oddity::ReservedKey => true,
        Oddity::RepeatedKey => named.keys().any(|name| spellings(json, name).nth(1).is_some()),
        Oddity::UnclearFields => names_unclear_field(json, named),
    };
    json.own_oddities().any(touches)
        || named.iter().any(|(name, inner)| spellings(json, name).any(|value| is_selected(value, inner)))
        || each.is_some_and(|inner| json.members().any(|(_, value)| is_selected(value, inner)))
}

/// The members that a case-blind parser would take for `name`.
fn spellings<'a>(object: Json<'a>, name: &str) -> impl Iterator<Item = Json<'a>> + use<'a> {
    let folded = fold(name);
    let is_same = move |key: &str| {
        if key.is_ascii() { key.eq_ignore_ascii_case(&folded) } else { fold(key) == folded }
    };
    object.members().filter(move |(key, _)| is_same(key)).map(|(_, value)| value)
}

fn names_unclear_field(form: Json, named: &BTreeMap<String, Selection>) -> bool {
    form.members().any(|(field, value)| {
        let is_unclear = |name: &String| {
            if *name == field { value.shape() == Shape::Null } else { FieldNames::clash(name, &field) }
        };
        named.keys().any(is_unclear)
    })
}
