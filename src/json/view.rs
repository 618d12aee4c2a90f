//! Reads parts of a checked text in place.

use std::borrow::Cow;
use std::sync::Arc;

use jiter::Jiter;

use super::check::Position;
use super::{Document, Malformed, Oddity, Source, Span};

/// One value of a `Document`.
#[derive(Clone, Copy)]
pub struct Json<'a> {
    source: &'a Arc<Source>,
    span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Null,
    Bool(bool),
    Number,
    String,
    List,
    Object,
}

impl<'a> Json<'a> {
    pub(super) fn new(source: &'a Arc<Source>, span: Span) -> Self {
        Self { source, span }
    }

    pub fn to_document(self) -> Document {
        Document { source: self.source.clone(), span: self.span }
    }

    /// As it was written, so a number has all its digits.
    pub fn text(self) -> &'a str {
        self.source.text.get(self.span.start as usize..self.span.end as usize).unwrap_or_default()
    }

    pub fn shape(self) -> Shape {
        match self.source.text.as_bytes().get(self.span.start as usize) {
            Some(b'{') => Shape::Object,
            Some(b'[') => Shape::List,
            Some(b'"') => Shape::String,
            Some(b't') => Shape::Bool(true),
            Some(b'f') => Shape::Bool(false),
            Some(b'n') | None => Shape::Null,
            Some(_) => Shape::Number,
        }
    }

    pub fn as_str(self) -> Option<Cow<'a, str>> {
        let quoted = self.text();
        let inside = quoted.strip_prefix('"')?.strip_suffix('"')?;
        if !inside.contains('\\') {
            return Some(Cow::Borrowed(inside));
        }
        Jiter::new(quoted.as_bytes()).next_str().ok().map(|decoded| decoded.to_owned().into())
    }

    /// Empty unless this is a list.
    pub fn items(self) -> impl Iterator<Item = Json<'a>> + use<'a> {
        self.children(Shape::List)
    }

    /// How many items or members it has. A long value is not read again for this.
    pub fn count(self) -> usize {
        match self.source.long_value(self.span.start) {
            Some(long) => long.count as usize,
            None => self.items().count() + self.members().count(),
        }
    }

    /// In the order written. Empty unless this is an object.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Json<'a>)> + use<'a> {
        let mut children = self.children(Shape::Object);
        std::iter::from_fn(move || Some((children.next()?.as_str()?, children.next()?)))
    }

    /// The first member of that name.
    pub fn get(self, name: &str) -> Option<Json<'a>> {
        self.members().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    pub fn at(self, path: &[&str]) -> Option<Json<'a>> {
        path.iter().try_fold(self, |value, name| value.get(name))
    }

    /// Those of this value and of all that is inside it.
    pub fn oddities(self) -> impl Iterator<Item = Oddity> + use<'a> {
        self.odd_objects().iter().map(|(_, oddity)| *oddity)
    }

    /// Those of this object itself.
    pub fn own_oddities(self) -> impl Iterator<Item = Oddity> + use<'a> {
        let own = self.odd_objects().iter().take_while(move |(start, _)| *start == self.span.start);
        own.map(|(_, oddity)| *oddity)
    }

    /// Fails if another parser could read this value, or anything inside it, in another way.
    pub fn require_one_reading(self) -> Result<(), Malformed> {
        self.require_one_reading_outside(None)
    }

    /// The same, but for the inside of one `part` of this value.
    pub fn require_one_reading_outside(self, part: Option<Self>) -> Result<(), Malformed> {
        let spared = part.map_or(0..0, |part| part.span.start..part.span.end);
        let first = self.odd_objects().iter().find(|(start, _)| !spared.contains(start));
        let Some(&(start, oddity)) = first else { return Ok(()) };
        Err(Malformed::Ambiguous { oddity, at: Position::of(self.source.text.as_bytes(), start as usize) })
    }

    fn odd_objects(self) -> &'a [(u32, Oddity)] {
        let all = &self.source.oddities;
        let before = |offset: u32| all.partition_point(|(start, _)| *start < offset);
        &all[before(self.span.start)..before(self.span.end)]
    }

    fn children(self, shape: Shape) -> Children<'a> {
        let next = if self.shape() == shape { self.span.start + 1 } else { self.span.end };
        Children { source: self.source, rest: Span { start: next, end: self.span.end } }
    }
}

/// The items of a list, or an object's keys and values in turn.
struct Children<'a> {
    source: &'a Arc<Source>,
    rest: Span,
}

impl<'a> Iterator for Children<'a> {
    type Item = Json<'a>;

    fn next(&mut self) -> Option<Json<'a>> {
        let rest = self.source.text.as_bytes().get(self.rest.start as usize..self.rest.end as usize)?;
        let gap = rest.iter().position(|byte| !matches!(byte, b',' | b':' | b' ' | b'\t' | b'\r' | b'\n'))?;
        if matches!(rest[gap], b']' | b'}') {
            return None;
        }
        let start = self.rest.start + gap as u32;
        let end = match self.source.long_value(start) {
            Some(long) => long.span.end,
            None => {
                let mut parser = Jiter::new(&rest[gap..]);
                parser.next_skip().ok()?;
                start + parser.current_index() as u32
            }
        };
        self.rest.start = end;
        Some(Json::new(self.source, Span { start, end }))
    }
}
