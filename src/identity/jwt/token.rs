//! A compact JWS, taken apart and not yet believed.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::claims::Claims;
use super::error::TokenError;

pub struct Token<'a> {
    pub header: Header,
    pub claims: Claims,
    pub claims_bytes: usize,
    pub signed: &'a str,
    pub signature: &'a str,
}

/// Our own type, because providers add members of any shape and jsonwebtoken's takes only strings.
#[derive(Deserialize)]
pub struct Header {
    alg: String,
    pub kid: Option<String>,
    pub typ: Option<Value>,
    crit: Option<IgnoredAny>,
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        Some(Self {
            header: decode(header)?,
            claims: decode(claims)?,
            claims_bytes: claims.len() * 3 / 4,
            signed,
            signature,
        })
    }

    pub fn algorithm(&self, allowed: &[Algorithm]) -> Result<Algorithm, TokenError> {
        if self.header.crit.is_some() {
            return Err(TokenError::CriticalExtension);
        }
        let name = &self.header.alg;
        let algorithm = parse_algorithm(name).filter(|algorithm| allowed.contains(algorithm));
        algorithm
            .ok_or_else(|| TokenError::AlgorithmNotAllowed(name[..name.floor_char_boundary(16)].to_owned()))
    }
}

pub fn parse_algorithm(name: &str) -> Option<Algorithm> {
    // RFC 9864 gives EdDSA on this curve a name of its own.
    if name == "Ed25519" { Some(Algorithm::EdDSA) } else { name.parse().ok() }
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}
