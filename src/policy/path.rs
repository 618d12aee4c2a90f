//! A request's path in the one form that routes are matched on.
//!
//! The upstream gets the path as the client wrote it, so what servers read in different ways is refused, or
//! judged in each of them.

use std::borrow::Cow;

use bytestring::ByteString;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::request::has_dot_segment;

pub const MAX_PATH_BYTES: usize = 8192;

const ENCODED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'/')
    .add(b';')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'\\')
    .add(b'`')
    .add(b'{')
    .add(b'}');

#[derive(Clone, Copy, Default)]
pub struct PathRules {
    pub encoded_slashes: bool,
    pub encoded_backslashes: bool,
    pub case_insensitive: bool,
}

pub struct Path<'a> {
    raw: &'a str,
    rules: PathRules,
    /// Decoded, without `;params` and without empty ones.
    pub segments: Vec<Cow<'a, str>>,
}

impl<'a> Path<'a> {
    pub fn parse(raw: &'a str, rules: PathRules) -> Result<Self, &'static str> {
        if !raw.starts_with('/') {
            return Err("the path does not start with a slash");
        }
        if raw.len() > MAX_PATH_BYTES {
            return Err("the path is longer than 8 KiB");
        }
        if raw.bytes().any(|byte| matches!(byte, b'#' | b' ' | b'\\')) {
            return Err("the path has a bare `#`, space or backslash");
        }
        let mut segments = Vec::new();
        for written in raw.split('/').filter(|written| !written.is_empty()) {
            let whole = decode(written)?;
            check(&whole, rules)?;
            let segment = match written.split_once(';') {
                // A server that decodes first would find further segments in what is dropped here.
                Some((_, params)) if decode(params)?.contains('/') => {
                    return Err("the path has an encoded slash in its `;params`");
                }
                Some((before_params, _)) => decode(before_params)?,
                None => whole,
            };
            segments.extend(Some(segment).filter(|segment| !segment.is_empty()));
        }
        Ok(Self { raw, rules, segments })
    }

    /// The segments as routes are compared with them.
    pub fn keys(&self) -> Cow<'_, [Cow<'a, str>]> {
        if self.rules.case_insensitive {
            self.segments.iter().map(|segment| fold_case(segment).into()).collect()
        } else {
            Cow::Borrowed(&self.segments)
        }
    }

    /// One of `segments`, as the client wrote it.
    pub fn written_segment(&self, index: usize) -> Option<&'a str> {
        let names = self.raw.split('/').filter_map(|written| written.split(';').next());
        names.filter(|name| !name.is_empty()).nth(index)
    }

    pub fn has_params(&self) -> bool {
        self.raw.contains(';')
    }

    pub fn has_backslash(&self) -> bool {
        self.rules.encoded_backslashes && self.segments.iter().any(|segment| segment.contains('\\'))
    }

    /// The path for servers that decode first, and so split at some of `%2F`, `%5C` and `%3B`.
    pub fn split_readings(&self) -> Vec<Self> {
        if !self.segments.iter().any(|segment| segment.contains([';', '/', '\\'])) {
            return Vec::new();
        }
        self.readings_of(&self.segments, false)
    }

    /// The same for servers that keep `;params` or empty segments.
    pub fn untidy_readings(&self) -> Vec<Self> {
        let written: Vec<_> = self.decoded().collect();
        let starts = [(&self.segments, true), (&written, true), (&written, false)];
        starts
            .into_iter()
            .flat_map(|(segments, keeps_empty)| self.readings_of(segments, keeps_empty))
            .collect()
    }

    fn readings_of(&self, segments: &[Cow<str>], keeps_empty: bool) -> Vec<Self> {
        let has = |character: &char| segments.iter().any(|segment| segment.contains(*character));
        let choices: [&[char]; 8] =
            [&[], &['/'], &['\\'], &['/', '\\'], &[';'], &['/', ';'], &['\\', ';'], &['/', '\\', ';']];
        let read = |special: &[char]| {
            let is_slash = |character| character != ';' && special.contains(&character);
            let parts = segments.iter().flat_map(|segment| segment.split(is_slash));
            let names = parts.filter_map(|part| part.split(|at| at == ';' && special.contains(&';')).next());
            let mut segments: Vec<Cow<str>> = names
                .filter(|name| keeps_empty || !name.is_empty())
                .map(|name| name.to_owned().into())
                .collect();
            segments.pop_if(|last| last.is_empty());
            Self { raw: self.raw, rules: self.rules, segments }
        };
        let readings = choices.into_iter().filter(|special| special.iter().all(has)).map(read);
        readings.filter(|reading| reading.segments != self.segments).collect()
    }

    /// The keys for servers that keep `;params` and repeated slashes: one that splits the path before
    /// it decodes, and one that splits after. There are none for a path without either.
    pub fn strict_readings(&self) -> Vec<Vec<Cow<'a, str>>> {
        let has_encoded_slash = self.segments.iter().any(|segment| segment.contains('/'));
        if !(has_encoded_slash || self.raw.contains(';') || self.raw.contains("//")) {
            return Vec::new();
        }
        let split_first: Vec<_> = self.as_written().collect();
        let decoded_first =
            split_first.iter().flat_map(|key| key.split('/')).map(|key| key.to_owned().into()).collect();
        let mut readings = vec![split_first, decoded_first];
        for keys in &mut readings {
            keys.pop_if(|last| last.is_empty());
        }
        readings
    }

    /// The decoded segments with nothing dropped, which is how a strict server reads them.
    pub fn as_written(&self) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        let case_insensitive = self.rules.case_insensitive;
        self.decoded().map(move |segment| if case_insensitive { fold_case(&segment).into() } else { segment })
    }

    fn decoded(&self) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        self.raw.split('/').skip(1).map(|written| percent_decode_str(written).decode_utf8_lossy())
    }

    /// The decoded path for rules, and the encoded one for URLs. `uri` is the text that it was parsed from.
    pub fn forms(&self, uri: &ByteString) -> (ByteString, ByteString) {
        let length: usize = self.segments.iter().map(|segment| 1 + segment.len()).sum();
        if length == self.raw.len() && !self.rules.case_insensitive {
            return (uri.slice_ref(self.raw), uri.slice_ref(self.raw));
        }
        let join = |parts: Vec<String>| ByteString::from(format!("/{}", parts.join("/")));
        let decoded =
            self.keys().iter().map(|segment| segment.replace('/', "%2F").replace('\\', "%5C")).collect();
        let encoded =
            self.keys().iter().map(|segment| utf8_percent_encode(segment, ENCODED).to_string()).collect();
        (join(decoded), join(encoded))
    }
}

pub fn fold_case(text: &str) -> String {
    // A case-blind server may equate the Turkish capital with `i` too.
    crate::json::fold(&text.replace('İ', "i"))
}

fn decode(written: &str) -> Result<Cow<'_, str>, &'static str> {
    if !written.contains('%') {
        return Ok(written.into());
    }
    let is_escape = |rest: &str| {
        rest.as_bytes().first_chunk::<2>().is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    if !written.split('%').skip(1).all(is_escape) {
        return Err("the path has a broken escape");
    }
    percent_decode_str(written).decode_utf8().map_err(|_| "the path's escapes are not UTF-8")
}

fn check(segment: &str, rules: PathRules) -> Result<(), &'static str> {
    if segment.bytes().any(|byte| byte.is_ascii_control()) {
        return Err("the path has a control character");
    }
    if has_dot_segment(segment) {
        return Err("the path has a dot segment");
    }
    if segment.contains('/') && !rules.encoded_slashes {
        return Err("the path has an encoded slash, and the host does not set `allow_encoded_slashes`");
    }
    match segment.contains('\\') {
        true if !rules.encoded_backslashes => {
            Err("the path has an encoded backslash, and the host does not set `allow_encoded_backslashes`")
        }
        // Servers differ on whether `;params` end at it.
        true if segment.contains(';') => Err("the path has a backslash and a `;` in one segment"),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_have_one_form() {
        for raw in ["/a/é", "//a///%C3%A9/", "/a;v=1/%c3%a9;x", "/%61/;/é"] {
            let uri = ByteString::from(raw);
            assert_eq!(Path::parse(&uri, PathRules::default()).unwrap().forms(&uri).0, "/a/é", "{raw}");
        }
    }

    #[test]
    fn what_could_be_read_two_ways_is_refused() {
        for raw in [
            "",
            "*",
            "a",
            "/%",
            "/%4",
            "/%zz",
            "/%u002e",
            "/a/..",
            "/./a",
            "/a/%2e%2E/b",
            "/a/.%2e;x/b",
            "/a/..%3b/b",
            "/a/%252e%252e/b",
            "/a/..%20/b",
            "/a%2Fb",
            "/a;%2f",
            "/a\\b",
            "/a%5cb",
            "/a%00",
            "/a%0a",
            "/%c0%ae",
            "/a#/b",
        ] {
            assert!(Path::parse(raw, PathRules::default()).is_err(), "{raw}");
        }
        assert!(
            Path::parse("/a%2F..%2Fb", PathRules { encoded_slashes: true, ..PathRules::default() }).is_err()
        );
    }

    #[test]
    fn a_path_is_at_most_8_kib() {
        let parses = |bytes| Path::parse(&"/a".repeat(5000)[..bytes], PathRules::default()).is_ok();
        assert!(parses(MAX_PATH_BYTES) && !parses(MAX_PATH_BYTES + 1));
    }
}
