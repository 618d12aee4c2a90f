//! The one pass over a whole text: checks its syntax, and notes what parsers could read in different ways.

use std::fmt;

use bytes::Bytes;
use bytestring::ByteString;
use jiter::{Jiter, JiterError, LinePosition, Peek};

use super::{LongValue, Source, Span};

/// A shorter value is quicker to scan again than to look up.
const LONG_VALUE_BYTES: usize = 1024;

/// Why a text is refused. It never quotes the text.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("the body is not JSON (line {}, column {})", .0.line, .0.column)]
    Syntax(Position),
    #[error("the JSON has more than {0} levels")]
    TooDeep(usize),
    #[error("the JSON is over 4 GiB")]
    TooLong,
    #[error("the JSON has {oddity} in the object at line {} column {}", at.line, at.column)]
    Ambiguous { oddity: Oddity, at: Position },
}

#[derive(Debug, PartialEq)]
pub struct Position {
    line: usize,
    column: usize,
}

impl Position {
    pub(super) fn of(text: &[u8], offset: usize) -> Self {
        let LinePosition { line, column } = LinePosition::find(text, offset);
        Self { line, column }
    }
}

/// Something in an object that is valid JSON, and that parsers disagree on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Oddity {
    RepeatedKey,
    ReservedKey,
    /// The object stands for a form whose fields servers read in different ways. Such a field may be `null`.
    UnclearFields,
}

impl fmt::Display for Oddity {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::RepeatedKey => "a repeated key, or two that differ only in case,",
            Self::ReservedKey => "a reserved key",
            Self::UnclearFields => "a form's field that can be read in two ways",
        })
    }
}

/// serde_json would read an object with such a key as a number.
pub fn is_reserved_key(key: impl AsRef<[u8]>) -> bool {
    key.as_ref().starts_with(b"$serde_json::")
}

/// The form in which case-blind parsers, such as Go's, compare keys.
pub fn fold(key: &str) -> String {
    key.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

pub(super) fn check(bytes: Bytes, max_depth: usize) -> Result<(Source, Span), Malformed> {
    if u32::try_from(bytes.len()).is_err() {
        return Err(Malformed::TooLong);
    }
    let text = ByteString::try_from(bytes.clone())
        .map_err(|error| Malformed::Syntax(Position::of(&bytes, error.valid_up_to())))?;
    let mut checker = Checker {
        parser: Jiter::new(&bytes),
        keys: OpenKeys::default(),
        long_values: Vec::new(),
        oddities: Vec::new(),
    };
    let span = checker.document(max_depth).map_err(|stop| match stop {
        Stop::Syntax(offset) => Malformed::Syntax(Position::of(&bytes, offset)),
        Stop::TooDeep => Malformed::TooDeep(max_depth),
    })?;
    let Checker { mut long_values, mut oddities, .. } = checker;
    long_values.sort_unstable_by_key(|long| long.span.start);
    oddities.sort_by_key(|(start, _)| *start);
    Ok((Source { text, long_values, oddities }, span))
}

enum Stop {
    Syntax(usize),
    TooDeep,
}

impl From<JiterError> for Stop {
    fn from(error: JiterError) -> Self {
        Self::Syntax(error.index)
    }
}

struct Checker<'a> {
    parser: Jiter<'a>,
    keys: OpenKeys,
    long_values: Vec<LongValue>,
    oddities: Vec<(u32, Oddity)>,
}

impl Checker<'_> {
    fn document(&mut self, max_depth: usize) -> Result<Span, Stop> {
        let first = self.parser.peek()?;
        let start = self.offset();
        self.value(first, max_depth)?;
        let end = self.offset();
        self.parser.finish()?;
        Ok(Span { start, end })
    }

    fn value(&mut self, first: Peek, levels_left: usize) -> Result<(), Stop> {
        let (start, mut count) = (self.offset(), 0);
        match first {
            Peek::Array | Peek::Object if levels_left == 0 => return Err(Stop::TooDeep),
            Peek::Array => count = self.list(levels_left - 1)?,
            Peek::Object => count = self.object(levels_left - 1)?,
            // Decoded, because merely skipping a string would pass half a surrogate pair.
            Peek::String => drop(self.parser.known_str()?),
            _ => self.parser.known_skip(first)?,
        }
        let end = self.offset();
        if (end - start) as usize >= LONG_VALUE_BYTES {
            self.long_values.push(LongValue { span: Span { start, end }, count });
        }
        Ok(())
    }

    /// Gives the number of items.
    fn list(&mut self, levels_left: usize) -> Result<u32, Stop> {
        let (mut next, mut items) = (self.parser.known_array()?, 0);
        while let Some(first) = next {
            self.value(first, levels_left)?;
            items += 1;
            next = self.parser.array_step()?;
        }
        Ok(items)
    }

    /// Gives the number of members.
    fn object(&mut self, levels_left: usize) -> Result<u32, Stop> {
        let (start, outer) = (self.offset(), self.keys.mark());
        let (mut has_reserved_key, mut members) = (false, 0);
        let mut next = self.parser.known_object()?;
        while let Some(key) = next {
            has_reserved_key |= is_reserved_key(self.keys.push(key));
            let first = self.parser.peek()?;
            self.value(first, levels_left)?;
            members += 1;
            next = self.parser.next_key()?;
        }
        if has_reserved_key {
            self.oddities.push((start, Oddity::ReservedKey));
        }
        if self.keys.close(outer) {
            self.oddities.push((start, Oddity::RepeatedKey));
        }
        Ok(members)
    }

    fn offset(&self) -> u32 {
        self.parser.current_index() as u32
    }
}

/// The folded keys of the objects that are open, innermost last, in one buffer.
#[derive(Default)]
struct OpenKeys {
    folded: Vec<u8>,
    ranges: Vec<(usize, usize)>,
}

impl OpenKeys {
    fn mark(&self) -> (usize, usize) {
        (self.folded.len(), self.ranges.len())
    }

    fn push(&mut self, key: &str) -> &[u8] {
        let start = self.folded.len();
        if key.is_ascii() {
            self.folded.extend(key.bytes().map(|byte| byte.to_ascii_lowercase()));
        } else {
            self.folded.extend_from_slice(fold(key).as_bytes());
        }
        self.ranges.push((start, self.folded.len()));
        &self.folded[start..]
    }

    /// Forgets the keys since the mark, and tells whether two of them were the same.
    fn close(&mut self, (bytes, count): (usize, usize)) -> bool {
        let key = |&(start, end): &(usize, usize)| (end - start, &self.folded[start..end]);
        let own = &mut self.ranges[count..];
        own.sort_unstable_by(|a, b| key(a).cmp(&key(b)));
        let has_repeat = own.windows(2).any(|pair| key(&pair[0]) == key(&pair[1]));
        self.folded.truncate(bytes);
        self.ranges.truncate(count);
        has_repeat
    }
}
