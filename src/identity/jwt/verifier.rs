//! Verifies a JWT's issuer, audience, purpose, signature and times.

use std::time::{Duration, SystemTime};

use super::algorithm::Algorithm;
use super::claims::{self, Claims};
use super::error::TokenError;
use super::expected::Expected;
use super::keys::Keys;
use super::remote::Refetch;
use super::token::Token;
use super::{JwtSettings, expected, lookalike, purpose};
use crate::digest::Digest;
use crate::identity::{CredentialSet, Rejection};
use crate::load::{ConfigContext, suggest};
use crate::request::Request;

/// Bounds the work that a token without a `kid` can cause.
const MAX_KEYS_TRIED: usize = 8;
const MAX_KEY_WAIT: Duration = Duration::from_secs(5);

pub struct Verifier {
    pub issuers: Vec<String>,
    /// What a subject must begin with, under `trust_domain`.
    spiffe_prefix: Option<String>,
    audiences: Vec<String>,
    any_audience: bool,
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
        if settings.issuer.is_empty() && settings.trust_domain.is_none() {
            let fix = "give the `iss` that your tokens carry, or `trust_domain` for SPIFFE's";
            cx.key("issuer").error("`issuer` is empty or missing", fix);
        }
        expected::check_settings(&settings.issuer, &settings.audience, settings.any_audience, cx);
        if settings.any_audience && settings.audience_claim.is_some() {
            cx.key("audience_claim").error("no audience is checked", "remove this or `any_audience`");
        }
        cx.period(
            "clock_skew",
            settings.clock_skew.filter(|skew| !skew.0.is_zero()),
            Duration::from_secs(300),
        );
        Some(Self {
            issuers: settings.issuer.to_vec(),
            spiffe_prefix: cx
                .optional("trust_domain", &settings.trust_domain, |name, cx| spiffe_prefix(name, cx))?,
            audiences: settings.audience.to_vec(),
            any_audience: settings.any_audience,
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

    pub fn expected(&self) -> Expected<'_> {
        let Self { issuers, audience_claim, audiences, skew, .. } = self;
        Expected { issuers, audience_claim, audiences, skew: *skew }
    }

    pub async fn verify(&self, text: &str, request: &Request) -> Result<Verified, Rejection> {
        self.verify_credential(text, request).await.map_err(|rejection| lookalike::explain(rejection, text))
    }

    /// For a token that is no credential. Its purpose, and whether it needs an `exp`, are the caller's to judge.
    pub async fn verify_notice(&self, text: &str, request: &Request) -> Result<Claims, Rejection> {
        let token = self.parse_own(text).map_err(TokenError::invalid)?;
        let algorithm = token.algorithm(&self.algorithms).map_err(TokenError::invalid)?;
        self.signing_key(&token, algorithm, request).await?;
        claims::check_times(&token.claims, self.skew).map_err(TokenError::invalid)?;
        Ok(token.claims)
    }

    /// This comes before the signature so that another issuer's token costs no fetch of our keys.
    fn parse_own<'t>(&self, text: &'t str) -> Result<Token<'t>, TokenError> {
        let token = Token::parse(text).ok_or(TokenError::NotAJwt)?;
        if !self.issuers.is_empty() || self.spiffe_prefix.is_none() {
            claims::check_issuer(&token.claims, &self.issuers)?;
        }
        if let Some(prefix) = &self.spiffe_prefix
            && !claims::subject(&token.claims, "sub")?.starts_with(prefix.as_str())
        {
            return Err(TokenError::OtherTrustDomain(prefix.clone()));
        }
        if !self.any_audience {
            claims::check_audience(&token.claims, &self.audience_claim, &self.audiences)?;
        }
        Ok(token)
    }

    async fn verify_credential(&self, text: &str, request: &Request) -> Result<Verified, Rejection> {
        let token = self.parse_own(text).map_err(TokenError::foreign)?;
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
                "no {algorithm} key {id:?} is known, and the limit on fetching keys is spent"
            )),
        })
    }
}

fn spiffe_prefix(trust_domain: &str, cx: &ConfigContext) -> Option<String> {
    let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
    if trust_domain.is_empty() || !trust_domain.bytes().all(is_allowed) {
        return cx.fail(
            format!("{trust_domain:?} is not a trust domain"),
            "write its name alone, in lower case, such as example.org",
        );
    }
    Some(format!("spiffe://{trust_domain}/"))
}

fn algorithms(settings: &JwtSettings, cx: &ConfigContext) -> Vec<Algorithm> {
    let fitting =
        if settings.secret_file.is_some() { Algorithm::symmetric() } else { Algorithm::asymmetric() };
    let Some(names) = &settings.algorithms else { return fitting };
    if names.is_empty() {
        cx.error("`algorithms` is empty", "remove it to allow all that fit the keys");
    }
    cx.each(names, |name, cx| match Algorithm::parse(name) {
        Some(algorithm) if fitting.contains(&algorithm) => Some(algorithm),
        Some(_) => cx.fail(
            format!("{name} does not fit these keys"),
            "HS256, HS384 and HS512 go with `secret_file`, and only they do",
        ),
        None => cx.fail(
            format!("unknown algorithm `{name}`"),
            suggest(name, fitting.iter().map(ToString::to_string)),
        ),
    })
}
