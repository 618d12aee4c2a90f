//! The decision cache of one backend.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::Instant;

use super::BackendResponse;
use crate::digest::Digest;
use crate::load::{ConfigContext, Period, Size};

const MAX_TTL: Duration = Duration::from_secs(3600);
const DEFAULT_BYTES: usize = 16 << 20;
/// The key, the entry and moka's own records.
const ENTRY_OVERHEAD: usize = 512;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CacheSettings {
    /// How long an allow is reused, at most 1h. Allows are not cached without it.
    allow_ttl: Option<Period>,
    /// How long a denial is reused, at most 1h. Denials are not cached without it.
    deny_ttl: Option<Period>,
    /// How long past its time a decision is reused while the backend is failing, at most 1h.
    stale_if_error: Option<Period>,
    /// Default 16MiB.
    max_bytes: Option<Size>,
}

pub struct DecisionCache {
    allow_ttl: Duration,
    deny_ttl: Duration,
    stale_if_error: Duration,
    entries: moka::sync::Cache<Digest, Entry>,
}

#[derive(Clone)]
struct Entry {
    answer: Arc<BackendResponse>,
    fresh_until: Instant,
    usable_until: Instant,
}

impl DecisionCache {
    pub fn compile(settings: &CacheSettings, cx: &ConfigContext) -> Self {
        let period = |key, value: Option<Period>| {
            cx.period(key, value.filter(|period| !period.0.is_zero()), MAX_TTL)
                .unwrap_or_default()
                .min(MAX_TTL)
        };
        let (allow_ttl, deny_ttl) =
            (period("allow_ttl", settings.allow_ttl), period("deny_ttl", settings.deny_ttl));
        let stale_if_error = period("stale_if_error", settings.stale_if_error);
        if allow_ttl.is_zero() && deny_ttl.is_zero() {
            cx.error("this cache would hold nothing", "set `allow_ttl` or `deny_ttl`, or remove `cache`");
        }
        let entries = moka::sync::Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(cx.size("max_bytes", settings.max_bytes, 4 << 30).unwrap_or(DEFAULT_BYTES) as u64)
            .weigher(|_, entry: &Entry| (ENTRY_OVERHEAD + entry.answer.weight()) as u32)
            .time_to_live(allow_ttl.max(deny_ttl) + stale_if_error)
            .build();
        Self { allow_ttl, deny_ttl, stale_if_error, entries }
    }

    pub fn fresh(&self, key: &Digest) -> Option<Arc<BackendResponse>> {
        self.entries.get(key).filter(|entry| Instant::now() < entry.fresh_until).map(|entry| entry.answer)
    }

    pub fn stale(&self, key: &Digest) -> Option<Arc<BackendResponse>> {
        self.entries.get(key).filter(|entry| Instant::now() < entry.usable_until).map(|entry| entry.answer)
    }

    /// An older allow must not come back as a stale one after the backend has said, or may have said, no.
    pub fn forget(&self, key: &Digest) {
        self.entries.invalidate(key);
    }

    /// `token_ends` is when the credential behind the request stops counting.
    pub fn store(&self, key: Digest, answer: &Arc<BackendResponse>, token_ends: Option<Instant>) {
        let ttl = if answer.allowed { self.allow_ttl } else { self.deny_ttl };
        if ttl.is_zero() || answer.carries_credential() {
            return self.forget(&key);
        }
        let within_token = |time: Duration| token_ends.into_iter().fold(Instant::now() + time, Instant::min);
        let (fresh_until, usable_until) = (within_token(ttl), within_token(ttl + self.stale_if_error));
        self.entries.insert(key, Entry { answer: answer.clone(), fresh_until, usable_until });
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::load::compile_for_test;

    fn cache(settings: serde_json::Value) -> Result<DecisionCache, String> {
        compile_for_test(settings, |settings, cx| Some(DecisionCache::compile(settings, cx)))
    }

    #[tokio::test(start_paused = true)]
    async fn entries_end_with_their_ttl_or_their_token() {
        // (allowed, seconds that the token lasts) and the last second at which it is fresh and usable.
        for (allowed, token, fresh, usable) in
            [(true, 999, 29, 89), (false, 999, 4, 64), (true, 10, 9, 9), (true, 40, 29, 39)]
        {
            let cache = cache(json!({"allow_ttl": "30s", "deny_ttl": "5s", "stale_if_error": "1m"})).unwrap();
            let key = Digest::of("k");
            cache.store(
                key,
                &Arc::new(BackendResponse::verdict(allowed)),
                Some(Instant::now() + Duration::from_secs(token)),
            );
            for second in 0..100 {
                assert_eq!(
                    (cache.fresh(&key).is_some(), cache.stale(&key).is_some()),
                    (second <= fresh, second <= usable)
                );
                tokio::time::advance(Duration::from_secs(1)).await;
            }
        }
    }

    #[tokio::test]
    async fn an_uncached_denial_ends_an_older_allow() {
        let cache = cache(json!({"allow_ttl": "30s", "stale_if_error": "1m"})).unwrap();
        for allowed in [true, false] {
            cache.store(Digest::of("k"), &Arc::new(BackendResponse::verdict(allowed)), None);
            assert_eq!(cache.stale(&Digest::of("k")).is_some(), allowed);
        }
    }

    #[test]
    fn a_ttl_is_at_most_an_hour() {
        assert!(cache(json!({"allow_ttl": "1h"})).is_ok());
        assert_eq!(cache(json!({"allow_ttl": "3601s"})).err().unwrap(), "`allow_ttl` is out of range");
    }
}
