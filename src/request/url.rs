//! Keeps a client's text in its own place in a URL.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};

/// All but RFC 3986's unreserved characters.
pub const URL_COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Whether decoded text could climb out of its place in a path, even after another decoding.
pub fn has_dot_segment(decoded: &str) -> bool {
    let climbs = |text: &str| {
        let mut names = text.split(['/', '\\']).filter_map(|part| part.split([';', '?', '#', '\0']).next());
        names.any(|name| matches!(name.trim(), "." | ".."))
    };
    let decodings = std::iter::successors(Some(Cow::Borrowed(decoded)), |text| {
        text.contains('%').then(|| percent_decode_str(text).decode_utf8_lossy().into_owned().into())
    });
    decodings.take(4).any(|text| text.contains('.') && climbs(&text))
}
