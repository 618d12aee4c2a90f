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
mod report;
mod routing;
mod session;
mod simulation;
mod snapshot;
mod verdict;

use std::fmt::Display;
use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use bytestring::ByteString;
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

#[cfg(test)]
pub use pipeline::Permit;
pub use report::LogDecisions;
pub use simulation::{Mark, Simulation, SimulationResult, Stub};
pub use snapshot::Snapshot;
pub use verdict::{Decision, Verdict};

use crate::decision::{Code, Denial};
use crate::request::{Request, random_id};
use crate::telemetry::metrics::{self, Counter, Histogram};
use crate::telemetry::trace::{Parent, Span};
use report::DecisionRecord;

const MAX_REQUEST_ID_BYTES: usize = 128;

pub struct Engine {
    snapshot: ArcSwap<Snapshot>,
    /// Cancelled when the server begins to drain, which releases held requests.
    pub draining: CancellationToken,
    in_flight: AtomicUsize,
    max_in_flight: usize,
    duration: Histogram,
    panics: Counter,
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
            panics: metrics::counter("check_panics", "Checks refused because of a bug in Doorward", &[]),
        }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Checks under way keep the policy that they began with.
    pub fn swap(&self, snapshot: Snapshot) {
        self.snapshot.store(Arc::new(snapshot));
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Ordering::Relaxed)
    }

    /// Whether the decision depends on the body, for protocols that can leave it unread.
    pub fn wants_body(&self, request: &mut Request) -> bool {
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
        let mut record = DecisionRecord::default();
        let env = pipeline::CheckEnv { engine: self, snapshot: &snapshot, span: &span, simulation: None };
        let verdict = AssertUnwindSafe(pipeline::run(env, &mut request, &mut record)).catch_unwind().await;
        let verdict = verdict
            .unwrap_or_else(|_| refusal::plain(self.panicked(&request, &record), &request, &mut record));
        self.duration.observe(started.elapsed().as_secs_f64());
        report::report(&snapshot, &request, &verdict, &record, &span, started);
        Decision { verdict, labels: record.labels }
    }

    /// Refuses a request that could not be read or admitted. `request` holds what is known of it.
    pub fn refuse(&self, mut request: Request, denial: Denial) -> Decision {
        identify(&mut request);
        let mut record = DecisionRecord::default();
        let verdict = refusal::plain(denial, &request, &mut record);
        report::report(
            &self.snapshot.load(),
            &request,
            &verdict,
            &record,
            &Span::Off(Parent::default()),
            Instant::now(),
        );
        Decision { verdict, labels: record.labels }
    }

    /// For a panic outside `decide`, which took the request with it.
    pub fn refuse_after_panic(&self) -> Decision {
        let mut request = Request::default();
        identify(&mut request);
        let denial = self.panicked(&request, &DecisionRecord::default());
        self.refuse(request, denial)
    }

    /// The response that takes the place of an upstream's. Its request was allowed, so this is no second decision.
    pub fn withhold_reply(&self, id: ByteString, denial: Denial) -> Decision {
        let code = denial.code.name();
        tracing::warn!(event = "reply_withheld", code, request_id = &*id, why = denial.why);
        metrics::counter("replies_withheld", "Tool lists that could not be filtered", &[("code", code)])
            .inc();
        let mut record = DecisionRecord::default();
        let verdict = refusal::plain(denial, &Request { id, ..Request::default() }, &mut record);
        Decision { verdict, labels: record.labels }
    }

    /// Clients see the status and code of an overload, so only this tells an operator that more replicas will not help.
    fn panicked(&self, request: &Request, record: &DecisionRecord) -> Denial {
        self.panics.inc();
        tracing::error!(
            event = "check_panicked",
            host = &*record.labels.host,
            route = &*record.labels.route,
            request_id = &*request.id,
        );
        Denial::new(Code::Overloaded, "the check failed inside Doorward")
    }
}

/// A place among the checks in flight. A gateway takes one before it reads a request into memory.
pub struct Admission<E: Deref<Target = Engine>>(E);

impl<E: Deref<Target = Engine>> Admission<E> {
    pub fn new(engine: E) -> Result<Self, Denial> {
        let admission = Self(engine);
        if admission.0.in_flight.fetch_add(1, Ordering::Relaxed) >= admission.0.max_in_flight {
            return Err(overloaded("too many checks are in flight"));
        }
        Ok(admission)
    }
}

impl<E: Deref<Target = Engine>> Drop for Admission<E> {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The refusal at one of the server's `limits`.
pub fn overloaded(why: impl Display) -> Denial {
    Denial::new(Code::Overloaded, why).header("retry-after", "1")
}

/// Prefers the id that the gateway's access log has.
pub fn identify(request: &mut Request) {
    let known = request.headers.get("x-request-id").into_iter().chain([&request.id]);
    let known = known.into_iter().find(|id| (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()));
    request.id = known.cloned().unwrap_or_else(|| random_id().into());
}
