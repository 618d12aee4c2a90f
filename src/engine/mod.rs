//! Turns a `Request` into a `Decision`. `pipeline.rs` shows the steps; this file guards and reports them.

mod applicable;
mod approve;
mod authenticate;
mod authorize;
mod edits;
mod mcp;
mod mutate;
mod payload;
mod pipeline;
mod refusal;
mod rehearsal;
mod report;
mod routing;
mod snapshot;
mod verdict;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

#[cfg(test)]
pub use pipeline::Permit;
pub use rehearsal::{Mark, Rehearsal, Rehearsed, StandIn};
pub use report::LogDecisions;
pub use snapshot::Snapshot;
pub use verdict::{Decision, Verdict};

use crate::decision::{Code, Denial, Judged};
use crate::request::{Request, random_id};
use crate::telemetry::metrics::{self, Histogram};
use crate::telemetry::trace::{Parent, Span};
use report::Notes;

const MAX_REQUEST_ID_BYTES: usize = 128;

pub struct Engine {
    snapshot: ArcSwap<Snapshot>,
    /// Cancelled when the server begins to drain, which releases held requests.
    pub draining: CancellationToken,
    in_flight: AtomicUsize,
    max_in_flight: usize,
    duration: Histogram,
}

impl Engine {
    pub fn new(snapshot: Snapshot, max_in_flight: usize) -> Self {
        Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            draining: CancellationToken::new(),
            in_flight: AtomicUsize::new(0),
            max_in_flight,
            duration: metrics::seconds(
                "check_duration_seconds",
                "Time from a check's arrival to its decision",
                &[],
            ),
        }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Checks under way keep the policy that they began with.
    pub fn swap(&self, snapshot: Snapshot) {
        self.snapshot.store(Arc::new(snapshot));
    }

    /// Takes a place among the checks in flight. A gateway does so before it reads a request into memory.
    pub fn admit(&self) -> Judged<Admission<'_>> {
        let admission = Admission(self);
        match self.in_flight.fetch_add(1, Ordering::Relaxed) < self.max_in_flight {
            true => Ok(admission),
            false => {
                Err(Denial::new(Code::Overloaded, "too many checks are in flight").header("retry-after", "1"))
            }
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Ordering::Relaxed)
    }

    /// Whether the decision depends on the body, for protocols that can leave it unread.
    pub fn wants_body(&self, request: &Request) -> bool {
        routing::wants_body(&self.snapshot.load(), request)
    }

    /// Always answers: even a panic ends as a refusal, because a gateway may let a failed check through.
    pub async fn decide(&self, mut request: Request) -> Decision {
        let (started, snapshot) = (Instant::now(), self.snapshot());
        identify(&mut request);
        let header = |name| request.headers.get(name).cloned();
        let traceparent = header("traceparent");
        let span = Span::check(Parent {
            tracestate: traceparent.as_ref().and_then(|_| header("tracestate")),
            traceparent,
        });
        let mut notes = Notes::default();
        let setting = pipeline::Setting { engine: self, snapshot: &snapshot, span: &span, rehearsal: None };
        let verdict = AssertUnwindSafe(pipeline::run(setting, &mut request, &mut notes)).catch_unwind().await;
        let verdict = verdict.unwrap_or_else(|_| {
            refusal::plain(
                Denial::new(Code::Overloaded, "the check failed inside Doorward"),
                &request,
                &mut notes,
            )
        });
        self.duration.observe(started.elapsed().as_secs_f64());
        report::report(&snapshot, &request, &verdict, &notes, &span, started);
        Decision { verdict, labels: notes.labels }
    }

    /// Refuses a request that could not be read or admitted. `request` holds what is known of it.
    pub fn refuse(&self, mut request: Request, denial: Box<Denial>) -> Decision {
        identify(&mut request);
        let mut notes = Notes::default();
        let verdict = refusal::plain(denial, &request, &mut notes);
        report::report(
            &self.snapshot.load(),
            &request,
            &verdict,
            &notes,
            &Span::Off(Parent::default()),
            Instant::now(),
        );
        Decision { verdict, labels: notes.labels }
    }
}

pub struct Admission<'a>(&'a Engine);

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Prefers the id that the gateway's access log has.
fn identify(request: &mut Request) {
    let known = request.headers.get("x-request-id").into_iter().chain([&request.id]);
    let known = known.into_iter().find(|id| (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()));
    request.id = known.cloned().unwrap_or_else(|| random_id().into());
}
