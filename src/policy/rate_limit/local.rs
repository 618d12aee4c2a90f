//! One limit's counters in this process.

use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::digest::Digest;

/// Past this, the key that was used longest ago starts afresh.
pub const MAX_KEYS: usize = 100_000;

pub struct Counters {
    quota: Quota,
    by_key: Cache<Digest, Arc<DefaultDirectRateLimiter>>,
}

impl Counters {
    /// A key that was idle for `per` has its whole burst again, so it can be forgotten.
    pub fn new(quota: Quota, per: Duration, max_keys: usize) -> Self {
        let cache = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self { quota, by_key: cache.max_capacity(max_keys as u64).time_to_idle(per).build() }
    }

    /// How long to wait, if the request is over the limit.
    pub fn take(&self, key: Digest) -> Option<Duration> {
        let limiter = self.by_key.get_with(key, || Arc::new(RateLimiter::direct(self.quota)));
        limiter.check().err().map(|until| until.wait_time_from(limiter.clock().now()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_bound_the_key_used_longest_ago_starts_afresh() {
        let day = Duration::from_secs(86_400);
        let counters = Counters::new(Quota::with_period(day).unwrap(), day, MAX_KEYS);
        let is_admitted = |key: usize| counters.take(Digest::of(key.to_be_bytes())).is_none();
        assert!((0..MAX_KEYS).all(is_admitted));
        counters.by_key.run_pending_tasks();
        assert!(!is_admitted(0));

        assert!(is_admitted(MAX_KEYS));
        counters.by_key.run_pending_tasks();
        assert!(!is_admitted(0) && is_admitted(1));
    }
}
