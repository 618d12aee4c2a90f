//! The cache of one backend's decisions, or of one lookup's replies.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::Instant;

use super::BackendResponse;
use crate::digest::Digest;
use crate::load::{ConfigContext, Period, Size};
use crate::rule::Attributes;
use crate::telemetry::metrics::{BackendResultLabels, Counter};

pub const MAX_TTL: Duration = Duration::from_secs(3600);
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

/// Where an answer came from. A request that asks several backends reports the greatest.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum CacheState {
    #[default]
    None,
    Hit,
    Shared,
    Miss,
    Stale,
    Bypass,
}

impl CacheState {
    const COUNTED: [Self; 4] = [Self::Hit, Self::Shared, Self::Miss, Self::Stale];

    pub fn name(self) -> &'static str {
        ["none", "hit", "shared", "miss", "stale", "bypass"][self as usize]
    }
}

pub struct CacheCounters([Counter; 4]);

impl CacheCounters {
    pub fn new(backend: &str, cx: &ConfigContext) -> Self {
        Self(CacheState::COUNTED.map(|state| {
            let labels = BackendResultLabels { backend: backend.into(), result: state.name() };
            cx.metrics().decision_cache_lookups.get_or_create_owned(&labels)
        }))
    }

    pub fn count(&self, state: CacheState) {
        if let Some(index) = CacheState::COUNTED.iter().position(|counted| *counted == state) {
            self.0[index].inc();
        }
    }
}

/// When the credential behind a request stops counting.
pub fn token_end(attributes: &Attributes) -> Option<Instant> {
    Instant::now().checked_add(attributes.principal?.time_left()?)
}

/// Answers by the digest of what was sent, bounded by their size.
pub struct AnswerCache<T> {
    stale_if_error: Duration,
    entries: moka::sync::Cache<Digest, Entry<T>>,
}

#[derive(Clone)]
struct Entry<T> {
    answer: T,
    bytes: u32,
    fresh_until: Instant,
    usable_until: Instant,
}

impl<T: Clone + Send + Sync + 'static> AnswerCache<T> {
    pub fn compile(
        longest_ttl: Duration,
        stale_if_error: Option<Period>,
        max_bytes: Option<Size>,
        cx: &ConfigContext,
    ) -> Self {
        let stale_if_error = period("stale_if_error", stale_if_error, cx);
        let entries = moka::sync::Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(
                cx.size("max_bytes", max_bytes, 4 << 30).unwrap_or(cx.share_of(DEFAULT_BYTES)) as u64
            )
            .weigher(|_, entry: &Entry<T>| entry.bytes)
            .time_to_live(longest_ttl + stale_if_error)
            .build();
        Self { stale_if_error, entries }
    }

    pub fn fresh(&self, key: &Digest) -> Option<T> {
        self.entries.get(key).filter(|entry| Instant::now() < entry.fresh_until).map(|entry| entry.answer)
    }

    pub fn stale(&self, key: &Digest) -> Option<T> {
        self.entries.get(key).filter(|entry| Instant::now() < entry.usable_until).map(|entry| entry.answer)
    }

    /// An older allow must not come back as a stale one after the backend has said, or may have said, no.
    pub fn forget(&self, key: &Digest) {
        self.entries.invalidate(key);
    }

    pub fn insert(&self, key: Digest, answer: T, bytes: usize, ttl: Duration, token_ends: Option<Instant>) {
        let within_token = |time: Duration| token_ends.into_iter().fold(Instant::now() + time, Instant::min);
        let (fresh_until, usable_until) = (within_token(ttl), within_token(ttl + self.stale_if_error));
        let bytes = u32::try_from(ENTRY_OVERHEAD + bytes).unwrap_or(u32::MAX);
        self.entries.insert(key, Entry { answer, bytes, fresh_until, usable_until });
    }
}

pub struct DecisionCache {
    allow_ttl: Duration,
    deny_ttl: Duration,
    answers: AnswerCache<Arc<BackendResponse>>,
}

impl Deref for DecisionCache {
    type Target = AnswerCache<Arc<BackendResponse>>;

    fn deref(&self) -> &Self::Target {
        &self.answers
    }
}

impl DecisionCache {
    pub fn compile(settings: &CacheSettings, cx: &ConfigContext) -> Self {
        let (allow_ttl, deny_ttl) =
            (period("allow_ttl", settings.allow_ttl, cx), period("deny_ttl", settings.deny_ttl, cx));
        if allow_ttl.is_zero() && deny_ttl.is_zero() {
            cx.error("this cache would hold nothing", "set `allow_ttl` or `deny_ttl`, or remove `cache`");
        }
        let answers =
            AnswerCache::compile(allow_ttl.max(deny_ttl), settings.stale_if_error, settings.max_bytes, cx);
        Self { allow_ttl, deny_ttl, answers }
    }

    pub fn store(&self, key: Digest, answer: &Arc<BackendResponse>, token_ends: Option<Instant>) {
        let ttl = if answer.allowed { self.allow_ttl } else { self.deny_ttl };
        if ttl.is_zero() || answer.carries_credential() {
            return self.forget(&key);
        }
        self.insert(key, answer.clone(), answer.weight(), ttl, token_ends);
    }
}

fn period(key: &str, value: Option<Period>, cx: &ConfigContext) -> Duration {
    cx.period(key, value.filter(|period| !period.0.is_zero()), MAX_TTL).unwrap_or_default().min(MAX_TTL)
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
