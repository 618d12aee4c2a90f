//! A route's path, such as `/orders/{id}/*`.

use super::path::{Path, PathRules, fold_case};
use crate::request::Pair;

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Literal(String),
    Param(String),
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
            pattern.segments.push(
                match segment.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).filter(is_name) {
                    Some(name) if pattern.params().any(|(_, known)| known == name) => {
                        return fail("names a parameter twice", "rename one");
                    }
                    Some(name) => Segment::Param(name.to_owned()),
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
                            "a parameter is a whole segment, written `{name}`",
                        );
                    }
                    None if rules.case_insensitive => Segment::Literal(fold_case(segment)),
                    None => Segment::Literal(segment.to_string()),
                },
            );
        }
        Ok(pattern)
    }

    /// Each parameter's position and name.
    pub fn params(&self) -> impl Iterator<Item = (usize, &str)> {
        self.segments.iter().enumerate().filter_map(|(index, segment)| match segment {
            Segment::Param(name) => Some((index, name.as_str())),
            Segment::Literal(_) => None,
        })
    }

    pub fn values(&self, path: &Path) -> Vec<Pair> {
        let value =
            |(index, name): (usize, &str)| Some((name.into(), path.segments.get(index)?.as_ref().into()));
        self.params().filter_map(value).collect()
    }

    /// Whether it also matches for a server to which spare slashes and `;params` make another path.
    pub fn matches_as_written(&self, path: &Path) -> bool {
        let mut written = path.as_written();
        let fixed_part_fits = self.segments.iter().all(|segment| match (segment, written.next()) {
            (Segment::Literal(literal), Some(text)) => *literal == text,
            (Segment::Param(_), Some(text)) => !text.is_empty() && !text.starts_with(';'),
            (_, None) => false,
        });
        fixed_part_fits && (self.is_prefix || written.eq(self.final_slash.then_some("")))
    }
}
