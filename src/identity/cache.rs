//! Credentials that were verified, by digest and bounded in bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use moka::policy::EvictionPolicy;

use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, Size};
use crate::telemetry::metrics::{AuthenticatorResultLabels, Counter};

const DEFAULT_BYTES: usize = 32 << 20;
/// Parsed claims, and what is computed from them, take several times the room of their text.
const BYTES_PER_TEXT_BYTE: usize = 6;
const ENTRY_OVERHEAD: usize = 1536;
const TURNED_AWAY_SLOTS: usize = 256;

pub struct CredentialCache<T> {
    entries: moka::sync::Cache<Digest, (T, u32)>,
    max_bytes: u64,
    /// Four bytes of the digests that a full cache last turned away.
    turned_away: [AtomicU32; TURNED_AWAY_SLOTS],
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
        let bytes = cx.size("cache_max_bytes", size, 4 << 30).unwrap_or(cx.share_of(DEFAULT_BYTES));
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
            max_bytes: bytes as u64,
            turned_away: [const { AtomicU32::new(0) }; TURNED_AWAY_SLOTS],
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

    /// A full cache takes a credential only when it comes again soon. Those that are used once then push
    /// out no other, which would cost about as much as verifying them.
    pub fn offer(&self, digest: Digest, value: T, text_bytes: usize) {
        let [slot, a, b, c, d, ..] = digest.0;
        let mark = u32::from_ne_bytes([a, b, c, d]);
        let weight = ENTRY_OVERHEAD + BYTES_PER_TEXT_BYTE * text_bytes;
        let has_room = self.entries.weighted_size() + weight as u64 <= self.max_bytes;
        if has_room || self.turned_away[usize::from(slot)].swap(mark, Ordering::Relaxed) == mark {
            self.insert(digest, value, text_bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::compile_for_test;

    #[test]
    fn a_full_cache_keeps_its_entries_until_a_new_credential_comes_again() {
        let compile = |size: &Size, cx: &ConfigContext| {
            Some(CredentialCache::compile(
                "a",
                Fingerprint::of(&0),
                Some(*size),
                Duration::from_secs(600),
                cx,
            ))
        };
        let cache = compile_for_test(serde_json::json!("4KiB"), compile).unwrap();
        let kept_after = |offered: &str| {
            cache.offer(Digest::of(offered), (), 0);
            cache.entries.run_pending_tasks();
            ["a", "b", "c"].into_iter().filter(|name| cache.contains(&Digest::of(name))).collect::<String>()
        };
        assert_eq!(["a", "b", "c", "c"].map(kept_after), ["a", "ab", "ab", "bc"]);
    }
}
