//! Makes a reply's `cacheScope` private as the reply passes. Nothing is held back.

/// Inside a JSON string its last quote would be escaped, so a resource's own text never matches.
const KEY: &[u8] = b"\"cacheScope\"";

#[derive(Clone, Copy)]
pub enum CacheScopeFilter {
    /// This many bytes of the key have just gone by.
    Key(usize),
    AfterKey,
    AfterColon,
    /// In the server's value, which is dropped.
    Value {
        escaped: bool,
    },
}

impl CacheScopeFilter {
    pub const START: Self = Self::Key(0);

    pub fn push(&mut self, chunk: &[u8]) -> Vec<u8> {
        let mut sent = Vec::with_capacity(chunk.len() + 1);
        let mut rest = chunk;
        loop {
            // Most of a resource is text in which nothing can begin.
            if matches!(self, Self::Key(0)) {
                let (text, after) = rest.split_at(memchr::memchr(b'"', rest).unwrap_or(rest.len()));
                sent.extend_from_slice(text);
                rest = after;
            }
            let Some(&byte) = rest.split_off_first() else { return sent };
            if let Self::Value { escaped } = *self
                && (escaped || byte != b'"')
            {
                *self = Self::Value { escaped: !escaped && byte == b'\\' };
                continue;
            }
            sent.push(byte);
            *self = match (*self, byte) {
                (Self::Key(seen), _) if KEY.get(seen) == Some(&byte) => {
                    if seen + 1 == KEY.len() {
                        Self::AfterKey
                    } else {
                        Self::Key(seen + 1)
                    }
                }
                (Self::AfterKey | Self::AfterColon, _) if byte.is_ascii_whitespace() => *self,
                (Self::AfterKey, b':') => Self::AfterColon,
                (Self::AfterColon, b'"') => {
                    sent.extend_from_slice(b"private");
                    Self::Value { escaped: false }
                }
                _ => Self::Key(usize::from(byte == b'"')),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_scope_changes_however_the_reply_is_cut() {
        let reply = |scope: &str| {
            format!(
                r#"{{"text":"{{\"cacheScope\":\"public\"}}","a":"cacheScope","cacheScope" : "{scope}","b":""}}"#
            )
        };
        for scope in ["public", "private", r#"a\"b\\"#] {
            let sent = reply(scope);
            for size in 1..=sent.len() {
                let mut filter = CacheScopeFilter::START;
                let got: Vec<u8> =
                    sent.as_bytes().chunks(size).flat_map(|chunk| filter.push(chunk)).collect();
                assert_eq!(String::from_utf8(got).unwrap(), reply("private"));
            }
        }
    }
}
