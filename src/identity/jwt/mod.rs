//! Bearer JWTs, verified locally.

mod algorithm;
pub mod claims;
mod error;
pub mod expected;
mod fetch;
mod key;
mod key_set;
mod keys;
mod lookalike;
pub mod purpose;
mod remote;
mod settings;
mod token;
mod verifier;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytestring::ByteString;

pub use algorithm::Algorithm;
pub use error::TokenError;
pub use fetch::Provider;
pub use key::Key;
pub use settings::JwtSettings;
pub use token::Token;
pub use verifier::Verifier;

use super::access_token::AccessTokens;
use super::cache::CredentialCache;
use super::dpop::DpopMode;
use super::source::Source;
use super::{Authenticator, Challenge, CredentialSet, Identity, KeyState, Rejection};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint};
use crate::request::{Principal, Request};

/// A cached token is checked against its expiry and its key on each use; this only frees memory.
const CACHE_TTL: Duration = Duration::from_secs(3600);

pub struct Jwt {
    name: ByteString,
    tokens: AccessTokens,
    verifier: Verifier,
    subject_claim: String,
    cache: Arc<CredentialCache<Arc<Cached>>>,
}

struct Cached {
    principal: Arc<Principal>,
    /// The key that verified it. When that is withdrawn, the entry stops counting.
    key: Digest,
    until: SystemTime,
}

impl Jwt {
    pub fn compile(name: &str, settings: &JwtSettings, cx: &ConfigContext) -> Option<Self> {
        let tokens = AccessTokens::compile(
            settings.from.as_ref(),
            settings.max_token_bytes,
            settings.dpop,
            &settings.dpop_store,
            cx,
        );
        Some(Self {
            name: name.into(),
            subject_claim: settings.subject_claim.clone().unwrap_or_else(|| "sub".into()),
            cache: CredentialCache::compile(
                name,
                Fingerprint::of(settings),
                settings.cache_max_bytes,
                CACHE_TTL,
                cx,
            ),
            verifier: Verifier::compile(name, settings, cx)?,
            tokens: tokens?,
        })
    }

    async fn verify(&self, token: &str, digest: Digest, request: &Request) -> Result<Arc<Cached>, Rejection> {
        let verified = self.verifier.verify(token, request).await?;
        let subject = claims::subject(&verified.claims, &self.subject_claim).map_err(TokenError::invalid)?;
        let principal =
            Arc::new(Principal::new(self.name.clone(), subject, verified.claims, Some(verified.expires)));
        let cached =
            Arc::new(Cached { principal, key: verified.key, until: verified.expires + self.verifier.skew });
        self.cache.offer(digest, cached.clone(), verified.claims_bytes);
        Ok(cached)
    }
}

#[async_trait]
impl Authenticator for Jwt {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let presented = self.tokens.source.find(request)?;
        let digest = Digest::of(presented.token.as_bytes());
        let still_good =
            |cached: &Arc<Cached>| SystemTime::now() < cached.until && self.verifier.keys.trusts(&cached.key);
        let cached = match self.cache.get(&digest, still_good) {
            Some(cached) => cached,
            None => Box::pin(self.verify(&presented.token, digest, request)).await?,
        };
        self.tokens.identity(cached.principal.clone(), presented, request)
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        vec![self.verifier.credential_set()]
    }

    fn source(&self) -> Option<&Source> {
        Some(&self.tokens.source)
    }

    fn check_assumed(&self, claims: &claims::Claims, now: SystemTime) -> Result<(), TokenError> {
        self.verifier.expected().check_given(claims, now)
    }

    fn challenge(&self) -> Option<Challenge> {
        self.tokens.challenge()
    }

    fn dpop(&self) -> Option<DpopMode> {
        self.tokens.dpop_mode()
    }

    fn has_access_token(&self) -> bool {
        true
    }

    fn subject_claim(&self) -> &str {
        &self.subject_claim
    }

    fn issuers(&self) -> &[String] {
        &self.verifier.issuers
    }

    fn start(&self) {
        self.verifier.keys.start();
    }

    fn keys(&self) -> Option<KeyState> {
        Some(self.verifier.keys.state())
    }
}
