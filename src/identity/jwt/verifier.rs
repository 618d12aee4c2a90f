//! Verifies a JWT's issuer, audience, purpose, signature and times.

use std::time::{Duration, SystemTime};

use jsonwebtoken::{Algorithm, AlgorithmFamily};

use super::JwtSettings;
use super::claims::{self, Claims};
use super::error::TokenError;
use super::keys::Keys;
use super::purpose;
use super::remote::Refetch;
use super::token::{Token, parse_algorithm};
use crate::digest::Digest;
use crate::identity::{CredentialSet, Rejection};
use crate::load::{ConfigContext, suggest};
use crate::request::Request;

/// Bounds the work that a token without a `kid` can cause.
const MAX_KEYS_TRIED: usize = 8;
const MAX_KEY_WAIT: Duration = Duration::from_secs(5);

pub struct Verifier {
    pub issuers: Vec<String>,
    audiences: Vec<String>,
    audience_claim: String,
    types: Vec<String>,
    algorithms: Vec<Algorithm>,
    pub skew: Duration,
    pub keys: Keys,
}

pub struct Verified {
    pub claims: Claims,
    pub claims_bytes: usize,
    pub expires: SystemTime,
    pub key: Digest,
}

/// What failed to verify a token.
#[derive(PartialEq)]
enum KeyMismatch {
    /// The key that its `kid` names, so newer keys would not help.
    NamedKey,
    OtherKeys,
    NoKey,
}

impl Verifier {
    pub fn compile(name: &str, settings: &JwtSettings, cx: &ConfigContext) -> Option<Self> {
        for (key, values) in [("issuer", &settings.issuer), ("audience", &settings.audience)] {
            if values.is_empty() || values.iter().any(String::is_empty) {
                cx.key(key).error(format!("`{key}` is empty"), "give the value that your tokens carry");
            }
        }
        cx.period(
            "clock_skew",
            settings.clock_skew.filter(|skew| !skew.0.is_zero()),
            Duration::from_secs(300),
        );
        Some(Self {
            issuers: settings.issuer.to_vec(),
            audiences: settings.audience.to_vec(),
            audience_claim: settings.audience_claim.clone().unwrap_or_else(|| "aud".into()),
            types: purpose::required_types(settings, &cx.key("typ")),
            algorithms: algorithms(settings, &cx.key("algorithms")),
            skew: settings.clock_skew.map_or(Duration::from_secs(30), |skew| skew.0),
            keys: Keys::compile(name, settings, cx)?,
        })
    }

    pub fn credential_set(&self) -> CredentialSet {
        // Another claim than `aud` says nothing about which audiences it takes.
        let audiences = if self.audience_claim == "aud" { self.audiences.clone() } else { Vec::new() };
        CredentialSet::Bearer { issuers: self.issuers.clone(), audiences }
    }

    pub async fn verify(&self, text: &str, request: &Request) -> Result<Verified, Rejection> {
        let token = Token::parse(text).ok_or_else(|| TokenError::NotAJwt.foreign())?;
        // These come before the signature so that another issuer's token costs no fetch of our keys.
        claims::check_issuer(&token.claims, &self.issuers).map_err(TokenError::foreign)?;
        claims::check_audience(&token.claims, &self.audience_claim, &self.audiences)
            .map_err(TokenError::foreign)?;
        purpose::check_credential(&token).map_err(TokenError::invalid)?;
        // Another authenticator may be there for this issuer's other type.
        purpose::check_type(&token, &self.types).map_err(TokenError::foreign)?;
        let algorithm = token.algorithm(&self.algorithms).map_err(TokenError::invalid)?;
        let key = self.signing_key(&token, algorithm, request).await?;
        claims::check_times(&token.claims, self.skew).map_err(TokenError::invalid)?;
        let expires = claims::time(&token.claims, "exp")
            .ok()
            .flatten()
            .ok_or_else(|| TokenError::NoExpiry.invalid())?;
        Ok(Verified { claims: token.claims, claims_bytes: token.claims_bytes, expires, key })
    }

    async fn signing_key(
        &self,
        token: &Token<'_>,
        algorithm: Algorithm,
        request: &Request,
    ) -> Result<Digest, Rejection> {
        let attempt = || {
            let set = self.keys.current();
            let fitting = || set.usable().iter().filter(|key| key.fits(token, algorithm));
            let is_named = fitting().any(|key| key.is_named_by(token));
            let mut tried = fitting().filter(|key| key.is_named_by(token) == is_named).take(MAX_KEYS_TRIED);
            match tried.find(|key| key.verifies(token, algorithm)) {
                Some(key) => Ok(key.digest),
                None if is_named => Err(KeyMismatch::NamedKey),
                None if fitting().next().is_some() => Err(KeyMismatch::OtherKeys),
                None => Err(KeyMismatch::NoKey),
            }
        };
        let wrong = || TokenError::BadSignature.invalid();
        match attempt() {
            Ok(key) => return Ok(key),
            Err(KeyMismatch::NamedKey) => return Err(wrong()),
            Err(KeyMismatch::OtherKeys | KeyMismatch::NoKey) => {}
        }
        // Tokens of retired keys are mostly expired too, and must not spend the fetch that a new key needs.
        claims::check_times(&token.claims, self.skew).map_err(TokenError::invalid)?;
        let fetched = self.keys.refetch(request.wait_until(MAX_KEY_WAIT)).await;
        let id = token.header.kid.as_deref().unwrap_or_default();
        let id = &id[..id.floor_char_boundary(64)];
        attempt().map_err(|mismatch| match fetched {
            _ if mismatch != KeyMismatch::NoKey => wrong(),
            Err(error) => Rejection::unavailable(format_args!("the issuer's keys are unavailable: {error}")),
            Ok(Refetch::Done) => TokenError::UnknownKey { algorithm, id: id.into() }.invalid(),
            // Not 503: the holder of a retired key's token must be told to get a new one.
            Ok(Refetch::RateLimited) => Rejection::invalid(format_args!(
                "no {algorithm:?} key {id:?} is known, and the limit on fetching keys is spent"
            )),
        })
    }
}

fn algorithms(settings: &JwtSettings, cx: &ConfigContext) -> Vec<Algorithm> {
    let families: &[AlgorithmFamily] = match settings.secret_file {
        Some(_) => &[AlgorithmFamily::Hmac],
        None => &[AlgorithmFamily::Rsa, AlgorithmFamily::Ec, AlgorithmFamily::Ed],
    };
    let fitting: Vec<Algorithm> = families.iter().flat_map(AlgorithmFamily::algorithms).copied().collect();
    let Some(names) = &settings.algorithms else { return fitting };
    if names.is_empty() {
        cx.error("`algorithms` is empty", "remove it to allow all that fit the keys");
    }
    cx.each(names, |name, cx| match parse_algorithm(name) {
        Some(algorithm) if fitting.contains(&algorithm) => Some(algorithm),
        Some(_) => cx.fail(
            format!("{name} does not fit these keys"),
            "HS256, HS384 and HS512 go with `secret_file`, and only they do",
        ),
        None => cx.fail(
            format!("unknown algorithm `{name}`"),
            suggest(name, fitting.iter().map(|known| format!("{known:?}"))),
        ),
    })
}
