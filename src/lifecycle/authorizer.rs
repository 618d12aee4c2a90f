//! A policy in force: its readiness, its metrics and its end.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::DropGuard;

use super::scrape::scrape;
use super::state::{Phase, State};
use crate::config::Limits;
use crate::engine::Engine;
use crate::telemetry::log;

const DRAIN_POLL: Duration = Duration::from_millis(5);

/// Decides on requests, and loads its policy again when one of the files changes.
///
/// Two authorizers in one process share the log, and no keys, counts or decisions. Dropping one ends its background work.
pub struct Authorizer {
    state: Arc<State>,
    _tasks: DropGuard,
}

impl Authorizer {
    pub(super) fn new(state: Arc<State>, tasks: DropGuard) -> Self {
        Self { state, _tasks: tasks }
    }

    /// Whether it should be sent traffic: it has listed the cluster's resources, if it watches any, has tried
    /// every issuer for keys, and is not shutting down.
    pub fn is_ready(&self) -> bool {
        self.phase() == Phase::Ready
    }

    /// Waits until it is ready, or begins to shut down. While no authenticator gets its keys, the wait goes on.
    pub async fn ready(&self) {
        // It fails only without a sender, and `state` has one.
        let _ = self.state.phase.subscribe().wait_for(|phase| *phase >= Phase::Ready).await;
    }

    /// Has the policy loaded again soon, even if no file seems changed.
    pub fn reload(&self) {
        self.state.reload_wanted.notify_one();
    }

    /// The mistakes for which the last reload failed. The policy before it is then still in force.
    pub fn reload_error(&self) -> Option<String> {
        self.state.reload_error.lock().clone()
    }

    /// Its metrics, in Prometheus' text format.
    pub fn metrics(&self) -> String {
        scrape(&self.state)
    }

    /// Stops being ready, and goes on deciding. Gives `shutdown.grace`: how long to wait before [`drain`](Self::drain).
    pub fn begin_shutdown(&self) -> Duration {
        if self.state.advance(Phase::Stopping) {
            tracing::info!(event = "stopping");
        }
        self.state.shutdown.lock().grace
    }

    /// Answers the requests that are held for approval. Then waits for the caller's own `pending` work, and
    /// for the checks under way. False if `shutdown.drain` was too short for that.
    pub async fn drain(&self, pending: impl Future<Output = ()>) -> bool {
        self.begin_shutdown();
        let engine = &self.state.engine;
        engine.draining.cancel();
        let limit = self.state.shutdown.lock().drain;
        let idle = async {
            pending.await;
            while engine.in_flight() > 0 {
                tokio::time::sleep(DRAIN_POLL).await;
            }
        };
        let drained = tokio::time::timeout(limit, idle).await.is_ok();
        if let Some(approvals) = &engine.snapshot().approvals {
            approvals.finish().await;
        }
        tracing::info!(event = "stopped", drained);
        drained
    }

    /// Sends the last spans and writes the last log lines. It blocks for up to four seconds, and needs the
    /// runtime to run meanwhile.
    pub fn flush(&self) {
        if let Some(tracing) = &self.state.engine.tracing {
            tracing.flush();
        }
        log::flush();
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.state.engine
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.state.limits
    }

    pub(crate) fn phase(&self) -> Phase {
        *self.state.phase.borrow()
    }
}
