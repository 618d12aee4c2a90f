//! The two old schemes that other gateways' password files still hold: `{SHA}` and `$apr1$`.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

const APR1: &str = "$apr1$";
const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

pub enum WeakHash<'a> {
    Sha1(Vec<u8>),
    Apr1(&'a str),
}

impl<'a> WeakHash<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        if let Some(encoded) = text.strip_prefix("{SHA}") {
            return BASE64_STANDARD.decode(encoded).ok().filter(|bytes| bytes.len() == 20).map(Self::Sha1);
        }
        let (salt, checksum) = text.strip_prefix(APR1)?.split_once('$')?;
        // With another letter in the salt, the crate would refuse even the right password.
        let is_known = salt.bytes().chain(checksum.bytes()).all(|byte| ALPHABET.contains(&byte));
        let is_whole = salt.len() <= 8 && checksum.len() == 22 && is_known;
        is_whole.then_some(Self::Apr1(text))
    }

    pub fn matches(&self, password: &[u8]) -> bool {
        let are_equal = |made: &[u8], expected: &[u8]| verify_slices_are_equal(made, expected).is_ok();
        match self {
            Self::Sha1(expected) => are_equal(digest(&SHA1_FOR_LEGACY_USE_ONLY, password).as_ref(), expected),
            // It is deprecated for new passwords. The crate's `verify` does not compare in constant time.
            #[allow(deprecated)]
            Self::Apr1(expected) => crypt3_rs::crypt::apr1::hash_with(*expected, password)
                .is_ok_and(|made| are_equal(made.as_str().as_bytes(), expected.as_bytes())),
        }
    }
}
