//! JSON from clients and servers, kept as text.
//!
//! A tree takes up to fifty times the room of its text. So a `Document` is checked once and never built,
//! and whoever needs a part of it reads that part through a `Json` view.

mod check;
mod draft;
#[cfg(test)]
mod tests;
mod view;
mod write;

use std::sync::Arc;

use bytes::Bytes;
use bytestring::ByteString;
use serde_json::Value;

pub use check::{Malformed, Oddity, fold, is_reserved_key};
pub use draft::Draft;
pub use view::{Json, Shape};
pub use write::{Filter, Member, Sorted};

/// How deep a client's JSON may nest.
pub const MAX_DEPTH: usize = 64;
/// The same for JSON that a server or a rule made, which may wrap a client's.
pub const MAX_TRUSTED_DEPTH: usize = 128;
/// How many values one rule or patch may build. No JSON of 1 MiB has more.
pub const MAX_BUILT_VALUES: usize = 1 << 19;

/// One JSON value whose syntax has been checked. Clones and parts share its text.
#[derive(Clone)]
pub struct Document {
    source: Arc<Source>,
    span: Span,
}

/// A text, and what the check noted about it. Both lists are in the order of their starts.
struct Source {
    text: ByteString,
    /// The values that are worth jumping over.
    long_values: Vec<LongValue>,
    /// Each with the start of the object that has it.
    oddities: Vec<(u32, Oddity)>,
}

struct LongValue {
    span: Span,
    /// Its items or members.
    count: u32,
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
}

impl Source {
    fn long_value(&self, start: u32) -> Option<&LongValue> {
        self.long_values.get(self.long_values.binary_search_by_key(&start, |long| long.span.start).ok()?)
    }
}

impl Document {
    /// Oddities are noted and not refused: whether one matters depends on who reads that part.
    pub fn read(text: impl Into<Bytes>, max_depth: usize) -> Result<Self, Malformed> {
        let (source, span) = check::check(text.into(), max_depth)?;
        Ok(Self { source: Arc::new(source), span })
    }

    /// Reads the object that stands for a form with `Oddity::UnclearFields`.
    pub fn read_unclear_form(text: impl Into<Bytes>) -> Result<Self, Malformed> {
        let (mut source, span) = check::check(text.into(), MAX_DEPTH)?;
        source.oddities.insert(0, (span.start, Oddity::UnclearFields));
        Ok(Self { source: Arc::new(source), span })
    }

    /// Reads JSON of which every part must have one reading.
    pub fn read_unambiguous(text: impl Into<Bytes>) -> Result<Self, Malformed> {
        let document = Self::read(text, MAX_DEPTH)?;
        document.json().require_one_reading()?;
        Ok(document)
    }

    pub fn from_value(value: &Value) -> Result<Self, Malformed> {
        Self::read(value.to_string(), MAX_TRUSTED_DEPTH)
    }

    pub fn empty_object() -> Self {
        let source =
            Source { text: ByteString::from_static("{}"), long_values: Vec::new(), oddities: Vec::new() };
        Self { source: Arc::new(source), span: Span { start: 0, end: 2 } }
    }

    pub fn json(&self) -> Json<'_> {
        Json::new(&self.source, self.span)
    }
}
