//! Paces one watch's retries, and reports when it fails and when it is back.

use std::time::Duration;

use tokio::time::Instant;

use crate::telemetry::metrics::{Gauge, KindLabel, Metrics};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(4);

pub struct Outage<'a> {
    kind: &'static str,
    namespace: &'a str,
    /// What was logged last, while it fails.
    cause: Option<String>,
    pause: Duration,
    failed_at: Instant,
    failing: Gauge,
}

impl<'a> Outage<'a> {
    pub fn new(metrics: &Metrics, kind: &'static str, namespace: &'a str) -> Self {
        let failing = metrics.kubernetes_watches_failing.get_or_create_owned(&KindLabel { kind });
        Self { kind, namespace, cause: None, pause: FIRST_RETRY, failed_at: Instant::now(), failing }
    }

    pub async fn wait(&mut self, error: &str) {
        if self.cause.as_deref() != Some(error) {
            tracing::warn!(event = "watch_failed", kind = self.kind, namespace = self.namespace, error);
        }
        if self.cause.replace(error.to_owned()).is_none() {
            self.failing.inc();
        }
        // By time, since a list that works may be followed each time by a watch that does not.
        if self.failed_at.elapsed() > 4 * LAST_RETRY {
            self.pause = FIRST_RETRY;
        }
        self.failed_at = Instant::now();
        tokio::time::sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        self.pause = LAST_RETRY.min(2 * self.pause);
    }

    pub fn end(&mut self) {
        if self.cause.take().is_some() {
            self.failing.dec();
            tracing::info!(event = "watch_recovered", kind = self.kind, namespace = self.namespace);
        }
    }
}

impl Drop for Outage<'_> {
    fn drop(&mut self) {
        if self.cause.is_some() {
            self.failing.dec();
        }
    }
}
