//! Finds the most specific pattern for a path: literal, then `{param}` with the longest suffix, then `/*`.
//!
//! It is written here because routing crates neither let a parameter and a wildcard share a position
//! nor fall back to a less specific route when the method does not fit.

use std::borrow::Cow;

use super::pattern::{Pattern, Segment, has_suffix};

pub struct Router<T> {
    /// Sorted, and compared by their first bytes, which spares a lookup most trips to memory.
    literals: Vec<(Key, Self)>,
    /// By suffix, the longest first.
    params: Vec<(Box<str>, Self)>,
    exact: Vec<T>,
    prefix: Vec<T>,
}

/// A segment, behind its first eight bytes.
type Key = (u64, Box<str>);

impl<T> Default for Router<T> {
    fn default() -> Self {
        Self { literals: Vec::new(), params: Vec::new(), exact: Vec::new(), prefix: Vec::new() }
    }
}

impl<T> Router<T> {
    /// The values of all patterns that are as specific as this one, for the same paths.
    pub fn slot(&mut self, pattern: &Pattern) -> &mut Vec<T> {
        let node = pattern.segments.iter().fold(self, |node, segment| match segment {
            Segment::Literal(literal) => {
                let index = node.position(literal).unwrap_or_else(|index| {
                    node.literals.insert(index, ((start(literal), literal.as_str().into()), Self::default()));
                    index
                });
                &mut node.literals[index].1
            }
            Segment::Param { suffix, .. } => {
                let index =
                    node.params.iter().position(|(known, _)| **known == **suffix).unwrap_or_else(|| {
                        let index = node.params.partition_point(|(known, _)| known.len() >= suffix.len());
                        node.params.insert(index, (suffix.as_str().into(), Self::default()));
                        index
                    });
                &mut node.params[index].1
            }
        });
        if pattern.is_prefix { &mut node.prefix } else { &mut node.exact }
    }

    pub fn find(&self, segments: &[Cow<str>], accepts: &impl Fn(&&T) -> bool) -> Option<&T> {
        let deeper = match segments.split_first() {
            None => self.exact.iter().find(accepts),
            Some((first, rest)) => {
                (self.position(first).ok().and_then(|index| self.literals[index].1.find(rest, accepts)))
                    .or_else(|| {
                        let mut fitting = self.params.iter().filter(|(suffix, _)| has_suffix(first, suffix));
                        fitting.find_map(|(_, node)| node.find(rest, accepts))
                    })
            }
        };
        deeper.or_else(|| self.prefix.iter().find(accepts))
    }

    /// The values of the less specific patterns that share a path with this one, the most specific first.
    pub fn behind(&self, pattern: &Pattern) -> Vec<&T> {
        let mut found = Vec::new();
        self.gather(&pattern.segments, pattern.is_prefix, false, &mut found);
        found
    }

    /// `is_behind` says that an earlier segment on the way here was less specific than the pattern's.
    fn gather<'a>(&'a self, segments: &[Segment], is_prefix: bool, is_behind: bool, found: &mut Vec<&'a T>) {
        let Some((first, rest)) = segments.split_first() else {
            if is_behind && is_prefix {
                let children = self.literals.iter().map(|(_, node)| node);
                for node in children.chain(self.params.iter().map(|(_, node)| node)) {
                    node.gather(&[], true, true, found);
                }
            }
            found.extend(self.exact.iter().filter(|_| is_behind));
            found.extend(self.prefix.iter().filter(|_| is_behind || !is_prefix));
            return;
        };
        let literals = match first {
            Segment::Literal(literal) => {
                self.position(literal).map_or(&[][..], |index| &self.literals[index..=index])
            }
            Segment::Param { .. } if is_behind => &self.literals,
            Segment::Param { .. } => &[],
        };
        for (_, node) in literals.iter().filter(|((_, literal), _)| first.matches(literal)) {
            node.gather(rest, is_prefix, is_behind, found);
        }
        for (theirs, node) in &self.params {
            let is_behind = match first {
                Segment::Literal(literal) if has_suffix(literal, theirs) => true,
                Segment::Param { suffix, .. } if **suffix == **theirs => is_behind,
                Segment::Param { suffix, .. } if suffix.ends_with(&**theirs) => true,
                Segment::Param { suffix, .. } if is_behind && theirs.ends_with(suffix) => true,
                _ => continue,
            };
            node.gather(rest, is_prefix, is_behind, found);
        }
        found.extend(&self.prefix);
    }

    fn position(&self, segment: &str) -> Result<usize, usize> {
        let wanted = start(segment);
        self.literals
            .binary_search_by(|((start, text), _)| start.cmp(&wanted).then_with(|| (**text).cmp(segment)))
    }
}

fn start(segment: &str) -> u64 {
    segment.bytes().take(8).fold(0, |start, byte| start << 8 | u64::from(byte))
}
