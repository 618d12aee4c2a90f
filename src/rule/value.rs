//! Conversions between JSON and CEL values.

use std::borrow::Cow;
use std::collections::HashMap;

use cel::common::types::{
    CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelOptional, CelString, CelTimestamp,
    CelUInt,
};
use cel::common::value::Val;
use serde_json::Value;

use super::EvalError;
use super::library::network;
use super::selection::Selection;
use crate::json::{Json, Shape};

const LARGE_OBJECT_BYTES: usize = 16 << 10;

pub type Boxed<'a> = Box<dyn Val + 'a>;

pub fn string<'a>(text: impl Into<Cow<'a, str>>) -> Boxed<'a> {
    Box::new(CelString::from(text.into()))
}

pub fn boolean(truth: bool) -> Boxed<'static> {
    Box::new(CelBool::from(truth))
}

pub fn list<'a>(items: impl Iterator<Item = Boxed<'a>>) -> Boxed<'a> {
    Box::new(CelList::from(items.collect::<Vec<_>>()))
}

pub fn map<'a, K: Into<Cow<'a, str>>>(entries: impl Iterator<Item = (K, Boxed<'a>)>) -> Boxed<'a> {
    let entries = entries.map(|(key, value)| (CelMapKey::String(CelString::from(key.into())), value));
    Box::new(CelMap::from(entries.collect::<HashMap<_, _>>()))
}

/// A CEL value that borrows the JSON's strings.
pub fn borrow(json: &Value) -> Boxed<'_> {
    match json {
        Value::Null => Box::new(CelNull),
        Value::Bool(truth) => boolean(*truth),
        Value::Number(digits) => number(digits.as_str()),
        Value::String(text) => string(text),
        Value::Array(items) => list(items.iter().map(borrow)),
        Value::Object(members) => map(members.iter().map(|(key, value)| (key, borrow(value)))),
    }
}

pub fn owned(json: Value) -> Boxed<'static> {
    match json {
        Value::Null => Box::new(CelNull),
        Value::Bool(truth) => boolean(truth),
        Value::Number(digits) => number(digits.as_str()),
        Value::String(text) => string(text),
        Value::Array(items) => list(items.into_iter().map(owned)),
        Value::Object(members) => map(members.into_iter().map(|(key, value)| (key, owned(value)))),
    }
}

/// The selected parts of a body. `None` once more values are built than `budget` allows.
pub fn select<'a>(json: Json<'a>, selection: &Selection, budget: &mut usize) -> Option<Boxed<'a>> {
    *budget = budget.checked_sub(1)?;
    if matches!(selection, Selection::Presence) {
        return Some(Box::new(CelNull));
    }
    Some(match json.shape() {
        Shape::Null => Box::new(CelNull),
        Shape::Bool(truth) => boolean(truth),
        Shape::Number => number(json.text()),
        Shape::String => string(json.as_str()?),
        Shape::List if matches!(selection.of_items(), Selection::Presence) => {
            let count = json.count();
            *budget = budget.checked_sub(count)?;
            list((0..count).map(|_| Box::new(CelNull) as Boxed))
        }
        Shape::List => {
            let items = json.items().map(|item| select(item, selection.of_items(), budget));
            Box::new(CelList::from(items.collect::<Option<Vec<_>>>()?))
        }
        Shape::Object => {
            // A large map that grew by doubling would leave as much again with the allocator.
            let is_large = json.text().len() > LARGE_OBJECT_BYTES && selection.has_every_member();
            let mut members = HashMap::with_capacity(if is_large { json.count().min(*budget) } else { 0 });
            for (name, member) in json.members() {
                if let Some(inner) = selection.of_member(&name) {
                    members.insert(CelMapKey::String(name.into()), select(member, inner, budget)?);
                }
            }
            Box::new(CelMap::from(members))
        }
    })
}

fn number(digits: &str) -> Boxed<'static> {
    if let Ok(int) = digits.parse::<i64>() {
        return Box::new(CelInt::from(int));
    }
    if let Ok(uint) = digits.parse::<u64>() {
        return Box::new(CelUInt::from(uint));
    }
    // 1e999 is infinite, and so larger than any limit.
    Box::new(CelDouble::from(digits.parse().unwrap_or(f64::NAN)))
}

pub fn to_json(value: &dyn Val) -> Result<Value, EvalError> {
    if let Some(text) = value.downcast_ref::<CelString>() {
        return Ok(text.inner().into());
    }
    if let Some(items) = value.downcast_ref::<CelList>() {
        return items.inner().iter().map(|item| to_json(item.as_ref())).collect();
    }
    if let Some(members) = value.downcast_ref::<CelMap>() {
        let mut object = serde_json::Map::new();
        for (key, member) in members.inner() {
            let key = to_json(key.inner())?;
            object.insert(
                key.as_str().map_or_else(|| key.to_string(), String::from),
                to_json(member.as_ref())?,
            );
        }
        object.sort_keys();
        return Ok(object.into());
    }
    if let Some(optional) = value.downcast_ref::<CelOptional>() {
        return optional.inner().map_or(Ok(Value::Null), to_json);
    }
    let scalar = (value.downcast_ref::<CelBool>().map(|truth| Value::from(*truth.inner())))
        .or_else(|| value.downcast_ref::<CelInt>().map(|int| (*int.inner()).into()))
        .or_else(|| value.downcast_ref::<CelUInt>().map(|uint| (*uint.inner()).into()))
        .or_else(|| value.downcast_ref::<CelDouble>().map(|double| (*double.inner()).into()))
        .or_else(|| value.downcast_ref::<CelTimestamp>().map(|time| time.inner().to_rfc3339().into()))
        .or_else(|| value.downcast_ref::<CelNull>().map(|_| Value::Null))
        .or_else(|| network::text_of(value).map(Value::from));
    scalar.ok_or_else(|| EvalError::NoTextForm(value.get_type().name().into()))
}
