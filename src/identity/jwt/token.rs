//! A compact JWS, taken apart and not yet believed.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::algorithm::Algorithm;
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
    /// Read only in a DPoP proof.
    pub jwk: Option<Value>,
    pub nonce: Option<IgnoredAny>,
    crit: Option<IgnoredAny>,
}

impl Header {
    /// Without the cost of the claims.
    pub fn of(token: &str) -> Option<Self> {
        decode(token.split_once('.')?.0)
    }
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

    /// As some providers read it: Keycloak, for one, overlooks dots after the signature.
    pub fn parse_leniently(text: &'a str) -> Option<Self> {
        Self::parse(text.match_indices('.').nth(2).map_or(text, |(dot, _)| &text[..dot]))
    }

    pub fn algorithm(&self, allowed: &[Algorithm]) -> Result<Algorithm, TokenError> {
        if self.header.crit.is_some() {
            return Err(TokenError::CriticalExtension);
        }
        let name = &self.header.alg;
        let algorithm = Algorithm::parse(name).filter(|algorithm| allowed.contains(algorithm));
        algorithm
            .ok_or_else(|| TokenError::AlgorithmNotAllowed(name[..name.floor_char_boundary(16)].to_owned()))
    }
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}
