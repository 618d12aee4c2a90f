//! Request headers and cookies, and how text is made safe for a header.

use std::fmt::Write;

use bytes::Bytes;
use bytestring::ByteString;

use super::Pair;

/// Up to here, comparing every two names is quicker than sorting them.
const FEW_LINES: usize = 32;

/// Headers by lower-case name. Repeated lines are joined, as Envoy joins them.
#[derive(Clone, Default)]
pub struct Headers(Vec<Pair>);

impl Headers {
    /// For protocols that carry each header line by itself.
    pub fn from_lines(lines: impl IntoIterator<Item = Pair>) -> Self {
        let mut lines = Self::from_map(lines).0;
        let repeats =
            |(index, (name, _)): (usize, &Pair)| lines[..index].iter().any(|(known, _)| known == name);
        if lines.len() <= FEW_LINES && !lines.iter().enumerate().any(repeats) {
            return Self(lines);
        }
        lines.sort_by(|a, b| a.0.cmp(&b.0));
        let joined = lines.chunk_by(|a, b| a.0 == b.0).filter_map(|repeats| match repeats {
            [] => None,
            [line] => Some(line.clone()),
            [(name, _), ..] => {
                let values: Vec<&str> = repeats.iter().map(|(_, value)| &**value).collect();
                Some((name.clone(), values.join(if name == "cookie" { "; " } else { "," }).into()))
            }
        });
        Self(joined.collect())
    }

    /// For protocols that carry each name once.
    pub fn from_map(entries: impl IntoIterator<Item = Pair>) -> Self {
        let lowered = |(name, value): Pair| {
            if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
                (name.to_ascii_lowercase().into(), value)
            } else {
                (name, value)
            }
        };
        let mut headers: Vec<Pair> = entries.into_iter().map(lowered).collect();
        headers.retain(|(name, _)| !name.starts_with(':'));
        Self(headers)
    }

    /// Copies borrowed lines, in the usual case into one allocation.
    pub fn copy_lines<'a>(lines: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone) -> Vec<Pair> {
        let mut joined =
            Vec::with_capacity(lines.clone().map(|(name, value)| name.len() + value.len()).sum());
        for (name, value) in lines.clone() {
            joined.extend_from_slice(name);
            joined.extend_from_slice(value);
        }
        let joined = String::from_utf8(joined).map(ByteString::from).unwrap_or_default();
        let mut end = 0;
        let mut next = |bytes: &[u8]| {
            let start = end;
            end += bytes.len();
            match joined.get(start..end) {
                Some(part) => joined.slice_ref(part),
                None => String::from_utf8_lossy(bytes).as_ref().into(),
            }
        };
        lines.map(|(name, value)| (next(name), next(value))).collect()
    }

    pub fn from_http(headers: &http::HeaderMap) -> Self {
        let line = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
            (name.as_str().into(), String::from_utf8_lossy(value.as_bytes()).as_ref().into())
        };
        Self::from_lines(headers.iter().map(line))
    }

    /// `name` is in lower case.
    pub fn get(&self, name: &str) -> Option<&ByteString> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Pair> {
        self.0.iter()
    }

    /// Removes the headers that `unwanted` picks, and gives them.
    pub fn take(&mut self, unwanted: impl Fn(&str) -> bool) -> Vec<Pair> {
        self.0.extract_if(.., |(name, _)| unwanted(name)).collect()
    }

    /// Every cookie's name and value. Commas part cookies too, because Envoy joins lines with them.
    pub fn cookies(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.get("cookie").into_iter().flat_map(|line| line.split([';', ',']));
        pairs
            .filter_map(|pair| pair.split_once('='))
            .map(|(name, value)| (name.trim(), value.trim().trim_matches('"')))
    }

    /// The `cookie` header without the named cookies; empty if nothing else was in it.
    pub fn cookies_without(&self, names: &[ByteString]) -> String {
        let wanted = |pair: &&str| {
            pair.split_once('=').is_none_or(|(name, _)| !names.iter().any(|unwanted| unwanted == name.trim()))
        };
        let parts = self.get("cookie").into_iter().flat_map(|line| line.split(';'));
        let kept =
            parts.map(|part| part.split(',').filter(wanted).collect::<Vec<_>>().join(",").trim().to_owned());
        kept.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("; ")
    }
}

/// Bytes from the wire as text. What is not UTF-8 is replaced, so it cannot fail a check.
pub fn text(bytes: Bytes) -> ByteString {
    match ByteString::try_from(bytes.clone()) {
        Ok(text) => text,
        Err(_) => String::from_utf8_lossy(&bytes).as_ref().into(),
    }
}

/// Percent-encodes control characters, which would break a header or start another.
pub fn header_value(value: &str) -> ByteString {
    encode(value, |_, character| character.is_control()).into()
}

/// A value that names someone or something. Spaces at its ends are encoded too, since HTTP would trim
/// them and turn one name into another, and so are commas inside the item of a list.
pub fn list_item(value: &str, in_list: bool) -> String {
    encode(value, |offset, character| {
        let at_edge = offset == 0 || offset + 1 == value.len();
        character.is_control() || (in_list && character == ',') || (at_edge && character == ' ')
    })
}

/// Headers that frame or route a message, which neither a policy nor a backend may set.
pub fn is_reserved_header(name: &str) -> bool {
    const RESERVED: [&str; 9] = [
        "host",
        "connection",
        "content-length",
        "keep-alive",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ];
    RESERVED.contains(&name) || name.starts_with("x-envoy-auth-") || name.starts_with("x-doorward-")
}

/// For lower-case names. CGI-style servers turn `-`, `_` and, in PHP, `.` into the same character.
pub fn is_same_header(a: &str, b: &str) -> bool {
    let is_joint = |byte: u8| matches!(byte, b'-' | b'_' | b'.');
    a.len() == b.len() && a.bytes().zip(b.bytes()).all(|(a, b)| a == b || (is_joint(a) && is_joint(b)))
}

fn encode(value: &str, is_unsafe: impl Fn(usize, char) -> bool) -> String {
    let mut encoded = String::with_capacity(value.len());
    for (offset, character) in value.char_indices() {
        if !is_unsafe(offset, character) {
            encoded.push(character);
            continue;
        }
        for byte in character.encode_utf8(&mut [0; 4]).bytes() {
            let _ = write!(encoded, "%{byte:02X}");
        }
    }
    encoded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_is_found_whole_and_removed_alone() {
        for (line, rest) in [
            ("a=1;junk; tok=YWJj==", "a=1; junk"),
            ("a=1,tok=YWJj==", "a=1"),
            ("tok=\"YWJj==\"; list=x,y; xtok=2", "list=x,y; xtok=2"),
            ("tok=YWJj==", ""),
        ] {
            let headers = Headers::from_lines([("Cookie".into(), line.into())]);
            assert_eq!(headers.cookies().find(|(name, _)| *name == "tok"), Some(("tok", "YWJj==")));
            assert_eq!(headers.cookies_without(&["tok".into()]), rest);
        }
    }

    #[test]
    fn copied_lines_keep_their_bounds_whatever_their_bytes() {
        let copied = |lines: &[(&'static [u8], &'static [u8])]| {
            let pairs = Headers::copy_lines(lines.iter().copied());
            pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>()
        };
        assert_eq!(copied(&[(b"a", b""), (b"b", "é".as_bytes())]), ["a=", "b=é"]);
        assert_eq!(copied(&[(b"a", b"\xff"), (b"b", b"1")]), ["a=\u{FFFD}", "b=1"]);
        // Together these two are one character.
        assert_eq!(copied(&[(b"a", b"\xc3"), (b"\xa9", b"1")]), ["a=\u{FFFD}", "\u{FFFD}=1"]);
    }

    #[test]
    fn text_stays_text_in_a_header() {
        assert_eq!(header_value("a\r\nb: é, c"), "a%0D%0Ab: é, c");
        assert_eq!(list_item(" a,b ", true), "%20a%2Cb%20");
        assert_eq!(list_item("a, b", false), "a, b");
    }
}
