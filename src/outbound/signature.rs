//! HMAC signatures as ToolHive's webhook receivers check them.

use std::path::Path;

use aws_lc_rs::hmac;

use crate::load::ConfigContext;

#[derive(Clone)]
pub struct Signer(hmac::Key);

impl Signer {
    /// The key is the file's exact bytes. As in ToolHive, a final newline is part of it.
    pub fn read(path: &Path, cx: &ConfigContext) -> Option<Self> {
        match cx.stand_in(path).map(Into::into).or_else(|| cx.bytes(path))? {
            key if key.trim_ascii().is_empty() => {
                cx.fail(format!("{} is empty", path.display()), "put the secret in it")
            }
            key => Some(Self(hmac::Key::new(hmac::HMAC_SHA256, &key))),
        }
    }

    pub fn headers(&self, unix_seconds: i64, body: &[u8]) -> [(&'static str, String); 2] {
        let timestamp = unix_seconds.to_string();
        let mut signed = hmac::Context::with_key(&self.0);
        for part in [timestamp.as_bytes(), b".", body] {
            signed.update(part);
        }
        [
            ("x-toolhive-timestamp", timestamp),
            ("x-toolhive-signature", format!("sha256={}", hex::encode(signed.sign()))),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_covers_the_timestamp_a_dot_and_the_body() {
        let signer = Signer(hmac::Key::new(hmac::HMAC_SHA256, b"secret"));
        let [(_, timestamp), (_, signature)] = signer.headers(1698057000, br#"{"version":"v0.1.0"}"#);
        assert_eq!(timestamp, "1698057000");
        assert_eq!(signature, "sha256=f7691e49ee872b81a2705158f4da7a18c236fc53e2299f82f26dd458dbaffa7e");
    }
}
