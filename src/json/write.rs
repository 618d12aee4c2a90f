//! Writes a value again without white space or needless escapes, less what a filter takes out.

use serde_json::Value;

use super::{Json, Shape};

/// Decides about each member of an object. A list's items all get the filter that the list got.
pub trait Filter: Sized {
    /// Whether members are written in the order of their names.
    const SORTS: bool = false;

    fn member(&self, name: &str) -> Member<Self>;
}

pub enum Member<F> {
    /// Keep it, and use this filter on its value.
    Keep(F),
    Drop,
    /// Write this string in place of its value.
    Replace(&'static str),
}

struct Everything;

impl Filter for Everything {
    fn member(&self, _: &str) -> Member<Self> {
        Member::Keep(Self)
    }
}

/// Gives equal values the same text.
pub struct Sorted;

impl Filter for Sorted {
    const SORTS: bool = true;

    fn member(&self, _: &str) -> Member<Self> {
        Member::Keep(Self)
    }
}

impl Json<'_> {
    pub fn compact(self) -> String {
        self.filtered(&Everything)
    }

    pub fn filtered(self, filter: &impl Filter) -> String {
        let mut out = String::with_capacity(self.text().len());
        self.write_filtered(filter, &mut out);
        out
    }

    pub(super) fn write(self, out: &mut String) {
        out.reserve(self.text().len());
        self.write_filtered(&Everything, out);
    }

    fn write_filtered<F: Filter>(self, filter: &F, out: &mut String) {
        match self.shape() {
            Shape::Object if F::SORTS => {
                let mut members: Vec<_> = self.members().collect();
                members.sort_by(|(a, _), (b, _)| a.cmp(b));
                write_members(members, filter, out);
            }
            Shape::Object => write_members(self.members(), filter, out),
            Shape::List => {
                out.push('[');
                for item in self.items() {
                    separate(out);
                    item.write_filtered(filter, out);
                }
                out.push(']');
            }
            Shape::String if self.text().contains('\\') => {
                write_string(&self.as_str().unwrap_or_default(), out)
            }
            _ => out.push_str(self.text()),
        }
    }
}

fn write_members<'a>(
    members: impl IntoIterator<Item = (impl AsRef<str>, Json<'a>)>,
    filter: &impl Filter,
    out: &mut String,
) {
    out.push('{');
    for (name, value) in members {
        match filter.member(name.as_ref()) {
            Member::Drop => {}
            Member::Keep(inner) => {
                write_key(name.as_ref(), out);
                value.write_filtered(&inner, out);
            }
            Member::Replace(text) => {
                write_key(name.as_ref(), out);
                write_string(text, out);
            }
        }
    }
    out.push('}');
}

/// Writes a comma, unless a list or object has only just begun.
pub(super) fn separate(out: &mut String) {
    if !out.ends_with(['[', '{']) {
        out.push(',');
    }
}

pub(super) fn write_key(name: &str, out: &mut String) {
    separate(out);
    write_string(name, out);
    out.push(':');
}

fn write_string(text: &str, out: &mut String) {
    if text.bytes().any(|byte| matches!(byte, b'"' | b'\\' | ..b' ')) {
        out.push_str(&Value::from(text).to_string());
    } else {
        out.extend(["\"", text, "\""]);
    }
}
