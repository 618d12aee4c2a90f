//! The two old schemes that other gateways' password files still hold: `{SHA}` and `$apr1$`.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};

const APR1: &str = "$apr1$";
const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

pub enum WeakHash<'a> {
    Sha1(Vec<u8>),
    Apr1 { salt: &'a str, checksum: &'a str },
}

impl<'a> WeakHash<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        if let Some(encoded) = text.strip_prefix("{SHA}") {
            return BASE64_STANDARD.decode(encoded).ok().filter(|bytes| bytes.len() == 20).map(Self::Sha1);
        }
        let (salt, checksum) = text.strip_prefix(APR1)?.split_once('$')?;
        let is_whole =
            salt.len() <= 8 && checksum.len() == 22 && checksum.bytes().all(|byte| ALPHABET.contains(&byte));
        is_whole.then_some(Self::Apr1 { salt, checksum })
    }

    pub fn matches(&self, password: &[u8]) -> bool {
        let compared = match self {
            Self::Sha1(expected) => {
                verify_slices_are_equal(digest(&SHA1_FOR_LEGACY_USE_ONLY, password).as_ref(), expected)
            }
            Self::Apr1 { salt, checksum } => {
                verify_slices_are_equal(&encode(apr1(password, salt.as_bytes())), checksum.as_bytes())
            }
        };
        compared.is_ok()
    }
}

/// Apache's variant of MD5-crypt, for which there is no maintained crate.
fn apr1(password: &[u8], salt: &[u8]) -> [u8; 16] {
    let md5 = |parts: &[&[u8]]| -> [u8; 16] { Md5::digest(parts.concat()).into() };
    let filler: Vec<u8> = md5(&[password, salt, password]).into_iter().cycle().take(password.len()).collect();
    let length_bits =
        std::iter::successors(Some(password.len()), |bits| Some(bits >> 1)).take_while(|bits| *bits > 0);
    let marks: Vec<u8> = length_bits.map(|bits| if bits & 1 == 1 { 0 } else { password[0] }).collect();
    (0..1000).fold(md5(&[password, APR1.as_bytes(), salt, &filler, &marks]), |last, round| {
        let (first, end) = if round % 2 == 1 { (password, &last[..]) } else { (&last[..], password) };
        md5(&[
            first,
            if round % 3 == 0 { &[] } else { salt },
            if round % 7 == 0 { &[] } else { password },
            end,
        ])
    })
}

/// crypt's own Base64: the bytes in a fixed shuffle, and the low six bits first.
fn encode(sum: [u8; 16]) -> Vec<u8> {
    const GROUPS: [&[usize]; 6] = [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    let letters = |group: &[usize]| {
        let bits = group.iter().fold(0, |bits, index| (bits << 8) | usize::from(sum[*index]));
        (0..=group.len()).map(move |place| ALPHABET[(bits >> (6 * place)) & 63])
    };
    GROUPS.into_iter().flat_map(letters).collect()
}
