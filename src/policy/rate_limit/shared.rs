//! Rate limits that replicas share through Redis or Valkey.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use governor::Quota;
use redis::Script;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::decision::{Code, Denial};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, Period};
use crate::outbound::{CallError, CircuitBreaker, RedisStore, StoreUrl};
use crate::request::Request;
use crate::telemetry::metrics::Metrics;

/// The same algorithm as in the process (GCRA), on the server's clock. A key holds the time, in
/// microseconds, at which its bucket is full again. The result is how long to wait, or 0.
static TAKE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
         local now = time[1] * 1000000 + time[2]
         local interval, burst = tonumber(ARGV[1]), tonumber(ARGV[2])
         local full_at = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + interval
         local wait = full_at - now - interval * burst
         if wait > 0 then return wait end
         redis.call('SET', KEYS[1], string.format('%.0f', full_at), 'PX', math.ceil((full_at - now) / 1000))
         return 0",
    )
});

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SharedLimitsSettings {
    /// `redis://…`, `rediss://…` or `valkey://…`.
    store: StoreUrl,
    /// What happens while the store is down. It has no default.
    on_error: OnError,
    /// Default 100ms.
    timeout: Option<Period>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum OnError {
    /// Refuse limited requests with 503.
    Deny,
    /// Let them through uncounted.
    Allow,
    /// Count them in each replica.
    Local,
}

pub struct SharedLimits {
    store: RedisStore,
    breaker: Arc<CircuitBreaker>,
    on_error: OnError,
    timeout: Duration,
    metrics: Arc<Metrics>,
}

impl SharedLimits {
    pub fn compile(settings: &SharedLimitsSettings, cx: &ConfigContext) -> Option<Arc<Self>> {
        let timeout = cx
            .period("timeout", settings.timeout, Duration::from_secs(5))
            .unwrap_or(Duration::from_millis(100));
        let url = settings.store.compile(&cx.key("store"))?;
        let store = RedisStore::compile("rate_limit_store", &url, &cx.key("store"))?;
        let made_from = Fingerprint::of(settings).and(url);
        let breaker = CircuitBreaker::compile(
            "rate_limits",
            made_from.clone(),
            None,
            std::num::NonZeroU32::new(4096),
            cx,
        );
        Some(cx.reuse(made_from, || Self {
            store,
            breaker,
            on_error: settings.on_error,
            metrics: cx.metrics().clone(),
            timeout,
        }))
    }

    /// How long to wait, if the request is over the limit.
    pub async fn take(
        &self,
        key: &Digest,
        quota: Quota,
        request: &Request,
        locally: impl FnOnce() -> Option<Duration>,
    ) -> Result<Option<Duration>, Denial> {
        let failure = match self.ask(key, quota, request).await {
            Ok(wait) => return Ok((wait > 0).then(|| Duration::from_micros(wait))),
            Err(failure) => failure,
        };
        self.metrics.rate_limit_store_errors.get_or_create(&[]).inc();
        match self.on_error {
            OnError::Deny => Err(Denial::new(
                Code::StoreUnavailable,
                format_args!("the rate limit store failed: {failure}"),
            )),
            OnError::Allow => Ok(None),
            OnError::Local => Ok(locally()),
        }
    }

    async fn ask(&self, key: &Digest, quota: Quota, request: &Request) -> Result<u64, CallError> {
        let mut permit = self.breaker.enter()?;
        let mut call = TAKE.key(format!("doorward:rate:{}", key.hex()));
        call.arg(quota.replenish_interval().as_micros() as u64).arg(quota.burst_size().get());
        let call = &call;
        let take = |mut connection| async move { call.invoke_async::<u64>(&mut connection).await };
        let result = self.store.run(request.wait_until(self.timeout), take).await;
        permit.record(result.as_ref().err());
        result
    }
}
