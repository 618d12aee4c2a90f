//! JSON that is being put together or edited. Only the lists and objects that are opened get built.

use std::borrow::Cow;

use indexmap::IndexMap;
use serde_json::Value;

use super::write::{separate, write_key};
use super::{Json, Shape};

pub type Members<'a> = IndexMap<Cow<'a, str>, Draft<'a>>;

#[derive(Clone)]
pub enum Draft<'a> {
    /// A part of a document, still as text.
    Text(Json<'a>),
    Value(Box<Value>),
    List(Vec<Draft<'a>>),
    Object(Box<Members<'a>>),
}

impl<'a> From<Json<'a>> for Draft<'a> {
    fn from(json: Json<'a>) -> Self {
        Self::Text(json)
    }
}

impl From<Value> for Draft<'_> {
    fn from(value: Value) -> Self {
        Self::Value(Box::new(value))
    }
}

impl<'a> Draft<'a> {
    /// Turns a list or object into a `List` or `Object`, one level deep.
    pub fn open(&mut self) -> &mut Self {
        match self {
            Self::Text(json) if json.shape() == Shape::List => {
                *self = Self::List(json.items().map(Self::from).collect());
            }
            Self::Text(json) if json.shape() == Shape::Object => {
                *self = Self::object(json.members().map(|(name, value)| (name, value.into())));
            }
            Self::Value(value) => match &mut **value {
                Value::Array(items) => *self = Self::List(items.drain(..).map(Self::from).collect()),
                Value::Object(members) => {
                    let members = std::mem::take(members).into_iter();
                    *self = Self::object(members.map(|(name, value)| (name.into(), value.into())));
                }
                _ => {}
            },
            _ => {}
        }
        self
    }

    pub fn object(members: impl IntoIterator<Item = (Cow<'a, str>, Self)>) -> Self {
        Self::Object(Box::new(members.into_iter().collect()))
    }

    /// The members of the object that `path` leads to.
    pub fn members_at(&mut self, path: &[&str]) -> Option<&mut Members<'a>> {
        let Self::Object(members) = self.open() else { return None };
        match path.split_first() {
            Some((name, rest)) => members.get_mut(*name)?.members_at(rest),
            None => Some(members),
        }
    }

    /// Sets a member of the object that `path` leads to, if there is a value for it.
    pub fn with(mut self, path: &[&str], name: &'a str, value: Option<impl Into<Self>>) -> Self {
        if let Some(value) = value
            && let Some(members) = self.members_at(path)
        {
            members.insert(name.into(), value.into());
        }
        self
    }

    pub fn compact(&self) -> String {
        // With room for what surrounds the texts. Growing by doubling would take twice a large body.
        let texts = self.text_bytes();
        let mut out = String::with_capacity(texts + texts / 16);
        self.write(&mut out);
        out
    }

    fn text_bytes(&self) -> usize {
        match self {
            Self::Text(json) => json.text().len(),
            Self::Value(_) => 0,
            Self::List(items) => items.iter().map(Self::text_bytes).sum(),
            Self::Object(members) => members.values().map(Self::text_bytes).sum(),
        }
    }

    fn write(&self, out: &mut String) {
        match self {
            Self::Text(json) => json.write(out),
            Self::Value(value) => out.push_str(&value.to_string()),
            Self::List(items) => {
                out.push('[');
                for item in items {
                    separate(out);
                    item.write(out);
                }
                out.push(']');
            }
            Self::Object(members) => {
                out.push('{');
                for (name, value) in members.iter() {
                    write_key(name, out);
                    value.write(out);
                }
                out.push('}');
            }
        }
    }
}
