//! A route's path, such as `/orders/{id}/*`.

use std::cmp::{Ordering, Reverse};

use super::path::{Path, PathRules, fold_case};
use crate::request::Pair;

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Literal(String),
    /// `{name}`, and the text that must follow it in its segment.
    Param {
        name: String,
        suffix: String,
    },
}

impl Segment {
    pub fn matches(&self, key: &str) -> bool {
        match self {
            Self::Literal(literal) => literal == key,
            Self::Param { suffix, .. } => has_suffix(key, suffix),
        }
    }

    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Literal(literal)) => self.matches(literal),
            (Self::Param { suffix, .. }, Self::Param { suffix: theirs, .. }) => theirs.ends_with(suffix),
            (Self::Literal(_), Self::Param { .. }) => false,
        }
    }
}

/// Before a suffix there must be a value.
pub fn has_suffix(key: &str, suffix: &str) -> bool {
    suffix.is_empty() || (key.len() > suffix.len() && key.ends_with(suffix))
}

#[derive(Clone, Debug, Default)]
pub struct Pattern {
    pub segments: Vec<Segment>,
    /// It ends in `/*`.
    pub is_prefix: bool,
    final_slash: bool,
}

impl Pattern {
    /// The error is a cause and a fix.
    pub fn parse(text: &str, rules: PathRules) -> Result<Self, (String, &'static str)> {
        let fail = |cause: &str, fix| Err((format!("{text:?} {cause}"), fix));
        if text.contains(['?', ';']) {
            return fail(
                "has a query or `;params`",
                "routes match the path alone; use `require` for the rest",
            );
        }
        // Taken as text, another router's syntax would leave the paths that were meant unprotected.
        if text.contains(['<', '>', '[', ']', '|', '^']) || text.contains(", /") || text.ends_with(' ') {
            return fail(
                "looks like a pattern or a list, but would match only that very text",
                "use `{name}` or a final `/*`, and one path to a route; percent-encode a character that is meant",
            );
        }
        let (fixed, is_prefix) = text.strip_suffix("/*").map_or((text, false), |fixed| (fixed, true));
        let spelt = format!("{fixed}{}", if is_prefix { "/" } else { "" }).replace(' ', "%20");
        let path = Path::parse(&spelt, rules).map_err(|cause| {
            (format!("{text:?} can match nothing: {cause}"), "write it like /orders/{id}/*")
        })?;
        let mut pattern = Self { segments: Vec::new(), is_prefix, final_slash: text.ends_with('/') };
        for segment in &path.segments {
            let is_name = |name: &&str| {
                !name.is_empty()
                    && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-'))
            };
            let param = segment.strip_prefix('{').and_then(|rest| rest.split_once('}'));
            let fold = |text: &str| if rules.case_insensitive { fold_case(text) } else { text.to_owned() };
            pattern.segments.push(
                match param.filter(|(name, suffix)| is_name(name) && !suffix.contains(['{', '}', '*'])) {
                    Some((name, _)) if pattern.params().any(|(_, known)| known == name) => {
                        return fail("names a parameter twice", "rename one");
                    }
                    Some((name, suffix)) => Segment::Param { name: name.to_owned(), suffix: fold(suffix) },
                    None if segment.contains('*') => {
                        return fail(
                            "has a `*` that is not the final `/*`",
                            "use `{name}` for one segment, or end with `/*`",
                        );
                    }
                    // Taken as text, these would leave the paths that were meant unprotected.
                    None if segment.contains(['{', '}']) || segment.starts_with(':') => {
                        return fail(
                            "has a malformed parameter",
                            "a parameter is written `{name}`, and begins its segment: `{id}` or `{id}:cancel`",
                        );
                    }
                    None => Segment::Literal(fold(segment)),
                },
            );
        }
        Ok(pattern)
    }

    /// Each parameter's position and name.
    pub fn params(&self) -> impl Iterator<Item = (usize, &str)> {
        self.segments.iter().enumerate().filter_map(|(index, segment)| match segment {
            Segment::Param { name, .. } => Some((index, name.as_str())),
            Segment::Literal(_) => None,
        })
    }

    pub fn values(&self, path: &Path) -> impl Iterator<Item = Pair> {
        self.segments.iter().zip(&path.segments).filter_map(|(segment, text)| match segment {
            Segment::Param { name, suffix } => {
                Some((name.as_str().into(), without_suffix(text, suffix)?.into()))
            }
            Segment::Literal(_) => None,
        })
    }

    /// Whether it matches every path that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.segments.len(), other.segments.len());
        let is_long_enough = if self.is_prefix { ours <= theirs } else { ours == theirs && !other.is_prefix };
        is_long_enough && self.segments.iter().zip(&other.segments).all(|(ours, theirs)| ours.covers(theirs))
    }

    /// Of two patterns that match one path, the one for which this is greater wins.
    pub fn specificity(&self) -> Vec<usize> {
        let rank = |segment: &Segment| match segment {
            Segment::Literal(_) => usize::MAX,
            Segment::Param { suffix, .. } => 1 + suffix.len(),
        };
        self.segments.iter().map(rank).chain([usize::from(!self.is_prefix)]).collect()
    }

    /// Alphabetical, except that of two patterns which share a path, the one that wins comes first.
    pub fn order(&self, other: &Self) -> Ordering {
        fn place(pattern: &Pattern) -> impl Iterator<Item = (Reverse<usize>, &str)> {
            let texts = pattern
                .segments
                .iter()
                .map(|(Segment::Literal(text) | Segment::Param { suffix: text, .. })| &**text);
            pattern.specificity().into_iter().map(Reverse).zip(texts.chain([""]))
        }
        place(self).cmp(place(other))
    }

    pub fn has_suffix(&self) -> bool {
        self.segments
            .iter()
            .any(|segment| matches!(segment, Segment::Param { suffix, .. } if !suffix.is_empty()))
    }

    /// To a server that routes before it decodes, `/jobs/7%3Acancel` is the job `7:cancel`.
    pub fn has_encoded_suffix(&self, path: &Path) -> bool {
        let is_delimiter = |character: char| "!$&'()+,:=@".contains(character);
        self.segments.iter().enumerate().any(|(index, segment)| {
            let Segment::Param { suffix, .. } = segment else { return false };
            let mut delimiters = suffix.chars().filter(|character| is_delimiter(*character));
            delimiters.any(|delimiter| {
                let written = path.written_segment(index).unwrap_or_default();
                let tail = written.rsplitn(suffix.matches(delimiter).count() + 1, delimiter);
                let escape = format!("%{:02X}", u32::from(delimiter));
                let mut after_delimiters = tail.take(suffix.matches(delimiter).count());
                after_delimiters.any(|part| part.to_ascii_uppercase().contains(&escape))
            })
        })
    }

    /// Whether it also matches for a server to which spare slashes and `;params` make another path.
    pub fn matches_as_written(&self, path: &Path) -> bool {
        let mut written = path.as_written();
        let fixed_part_fits = self.segments.iter().all(|segment| match (segment, written.next()) {
            (Segment::Literal(literal), Some(text)) => *literal == text,
            (Segment::Param { suffix, .. }, Some(text)) if suffix.is_empty() => {
                !text.is_empty() && !text.starts_with(';')
            }
            // A server that ends the name at one of these would not see the suffix.
            (Segment::Param { .. }, Some(text)) => {
                segment.matches(&text) && !text.contains([';', '?', '#', '%'])
            }
            (_, None) => false,
        });
        fixed_part_fits && (self.is_prefix || written.eq(self.final_slash.then_some("")))
    }
}

/// `suffix` may be in folded case, which can have another length than the text that it stands for.
fn without_suffix<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    text.strip_suffix(suffix).or_else(|| {
        let mut starts = text.char_indices().rev().take(suffix.len()).map(|(start, _)| start);
        starts.find(|start| fold_case(&text[*start..]) == suffix).map(|start| &text[..start])
    })
}
