//! Credentials that were verified, by digest and bounded in bytes.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;

use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, Size};
use crate::telemetry::metrics::{AuthenticatorResultLabels, Counter};

const DEFAULT_BYTES: usize = 32 << 20;
/// Parsed claims, and what is computed from them, take several times the room of their text.
const BYTES_PER_TEXT_BYTE: usize = 6;
const ENTRY_OVERHEAD: usize = 1536;

pub struct CredentialCache<T> {
    entries: moka::sync::Cache<Digest, (T, u32)>,
    hits: Counter,
    misses: Counter,
}

impl<T: Clone + Send + Sync + 'static> CredentialCache<T> {
    /// `verifier` names all that verification depends on; a reload that changes it starts empty.
    pub fn compile(
        name: &str,
        verifier: Fingerprint,
        size: Option<Size>,
        ttl: Duration,
        cx: &ConfigContext,
    ) -> Arc<Self> {
        let bytes = cx.size("cache_max_bytes", size, 4 << 30).unwrap_or(DEFAULT_BYTES);
        let lookups = |result| {
            let labels = AuthenticatorResultLabels { authenticator: name.into(), result };
            cx.metrics().token_cache_lookups.get_or_create_owned(&labels)
        };
        cx.reuse(verifier.and(name), || Self {
            entries: moka::sync::Cache::builder()
                .eviction_policy(EvictionPolicy::lru())
                .max_capacity(bytes as u64)
                .weigher(|_, (_, weight)| *weight)
                .time_to_live(ttl.min(Duration::from_secs(86_400)))
                .build(),
            hits: lookups("hit"),
            misses: lookups("miss"),
        })
    }

    pub fn get(&self, digest: &Digest, still_good: impl FnOnce(&T) -> bool) -> Option<T> {
        let found = self.entries.get(digest).map(|(value, _)| value).filter(still_good);
        if found.is_some() { &self.hits } else { &self.misses }.inc();
        found
    }

    /// Not counted as a lookup.
    pub fn contains(&self, digest: &Digest) -> bool {
        self.entries.contains_key(digest)
    }

    /// `text_bytes` is the length of the claims as JSON.
    pub fn insert(&self, digest: Digest, value: T, text_bytes: usize) {
        self.insert_text(digest, value, BYTES_PER_TEXT_BYTE * text_bytes);
    }

    /// For a value that stays text, and so takes no more room than its length.
    pub fn insert_text(&self, digest: Digest, value: T, bytes: usize) {
        self.entries.insert(digest, (value, (ENTRY_OVERHEAD + bytes) as u32));
    }
}
