//! Keeps an issuer's keys fresh: on a schedule, after a failure, and when a token names an unknown key.

use std::num::NonZeroU32;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::JwtSettings;
use super::fetch::{Fetched, Fetcher};
use super::key_set::{KeySet, log_skipped};
use crate::load::{ConfigContext, Fingerprint};
use crate::telemetry::metrics::{AuthenticatorResultLabels, Metrics, ok_or_error};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(5);
const DAY: Duration = Duration::from_secs(86_400);
/// Tokens with unknown keys can cause this many fetches at once, then one each `LAST_RETRY`.
const DEMAND_BURST: NonZeroU32 = NonZeroU32::new(3).unwrap();

pub struct Remote {
    name: String,
    pub set: ArcSwap<KeySet>,
    fetcher: ArcSwapOption<Fetcher>,
    refresh_interval: Duration,
    keep_stale: Duration,
    progress: watch::Sender<Progress>,
    demand: Arc<Notify>,
    demand_limit: DefaultDirectRateLimiter,
    metrics: Arc<Metrics>,
}

/// Whether keys are as new as the token that asked for them.
pub enum Refetch {
    Done,
    RateLimited,
}

#[derive(Default)]
struct Progress {
    started: u64,
    ended: u64,
    /// The number of the latest fetch that somebody asked for.
    wanted: u64,
    error: Option<String>,
}

impl Remote {
    pub fn compile(name: &str, settings: &JwtSettings, cx: &ConfigContext) -> Option<Arc<Self>> {
        let refresh_interval =
            cx.period("refresh_interval", settings.refresh_interval, DAY).unwrap_or(Duration::from_secs(300));
        if cx.namespace().is_some() && refresh_interval < LAST_RETRY {
            cx.key("refresh_interval").error("a namespace may fetch keys once in 5s", "raise it");
        }
        let keep_stale = cx
            .period("keep_stale_keys", settings.keep_stale_keys, 7 * DAY)
            .unwrap_or(Duration::from_secs(3600));
        let source = (
            name,
            &settings.issuer,
            &settings.discovery_url,
            &settings.jwks_url,
            refresh_interval,
            keep_stale,
        );
        let quota = Quota::with_period(LAST_RETRY)?.allow_burst(DEMAND_BURST);
        Some(cx.reuse(Fingerprint::of(&source), || Self {
            name: name.to_owned(),
            set: ArcSwap::default(),
            fetcher: ArcSwapOption::empty(),
            refresh_interval,
            keep_stale,
            progress: watch::Sender::default(),
            demand: Arc::default(),
            demand_limit: RateLimiter::direct(quota),
            metrics: cx.metrics().clone(),
        }))
    }

    /// Fetches with `fetcher` from now on.
    pub fn start(self: &Arc<Self>, fetcher: Arc<Fetcher>) {
        if self.fetcher.swap(Some(fetcher)).is_none() {
            tokio::spawn(keep_fresh(Arc::downgrade(self), self.demand.clone()));
        }
    }

    pub fn has_tried(&self) -> bool {
        self.progress.borrow().ended > 0
    }

    /// Fetches now, if the rate limit allows, and waits for it. The error is why keys may be out of date.
    pub async fn refetch(&self, deadline: Instant) -> Result<Refetch, String> {
        let (mut awaited, mut outcome) = (0, Refetch::Done);
        self.progress.send_if_modified(|progress| {
            // A fetch under way may have read the keys before they changed, but the first must do.
            let is_pending = progress.wanted > progress.started || progress.ended == 0;
            if !is_pending && self.demand_limit.check().is_ok() {
                progress.wanted = progress.started + 1;
                self.demand.notify_one();
            } else if !is_pending {
                outcome = Refetch::RateLimited;
            }
            awaited = progress.wanted.max(progress.started).max(1);
            false
        });
        let mut progress = self.progress.subscribe();
        match tokio::time::timeout_at(deadline, progress.wait_for(|progress| progress.ended >= awaited)).await
        {
            Ok(Ok(progress)) => progress.error.clone().map_or(Ok(outcome), Err),
            _ => Err("they were not fetched before the gateway's deadline".into()),
        }
    }

    async fn fetch(&self) -> bool {
        let Some(fetcher) = self.fetcher.load_full() else { return false };
        self.progress.send_modify(|progress| progress.started += 1);
        let error = fetcher.fetch().await.and_then(|fetched| self.replace_keys(fetched)).err();
        if let Some(error) = &error {
            tracing::warn!(event = "key_refresh_failed", authenticator = self.name, error);
        }
        let succeeded = error.is_none();
        let labels = AuthenticatorResultLabels {
            authenticator: self.name.as_str().into(),
            result: ok_or_error(succeeded),
        };
        self.metrics.key_refreshes.get_or_create(&labels).inc();
        self.progress.send_modify(|progress| (progress.ended, progress.error) = (progress.started, error));
        succeeded
    }

    /// An empty set is an error, but replaces the old one too: the issuer has withdrawn its keys.
    fn replace_keys(&self, Fetched { keys, skipped, provider }: Fetched) -> Result<(), String> {
        let before = self.set.load();
        if !keys.iter().map(|key| key.digest).eq(before.keys.iter().map(|key| key.digest)) {
            tracing::info!(event = "keys_changed", authenticator = self.name, keys = keys.len());
            log_skipped(&self.name, &skipped);
        }
        let is_empty = keys.is_empty();
        let until = Some(Instant::now() + self.refresh_interval + self.keep_stale);
        self.set.store(Arc::new(KeySet { keys, provider, until }));
        if is_empty { Err(format!("the JWKS has no usable key: {}", skipped.join("; "))) } else { Ok(()) }
    }
}

/// The only task that fetches, so there is one fetch at a time. It ends with the last policy that uses it.
async fn keep_fresh(remote: Weak<Remote>, demand: Arc<Notify>) {
    let mut failures = 0u32;
    while let Some(remote) = remote.upgrade() {
        failures = if remote.fetch().await { 0 } else { (failures + 1).min(16) };
        let retry = failures.checked_sub(1).map(|doublings| LAST_RETRY.min(FIRST_RETRY * (1 << doublings)));
        let pause = retry.unwrap_or(remote.refresh_interval).min(remote.refresh_interval);
        drop(remote);
        let _ = tokio::time::timeout(pause, demand.notified()).await;
    }
}
