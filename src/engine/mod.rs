//! Turns a `Request` into a `Decision`. `pipeline.rs` shows the steps; this file runs and reports them.

mod admission;
mod applicable;
mod approve;
mod approvers;
mod authenticate;
mod authorize;
mod backends;
mod body;
mod budget;
mod check;
mod edits;
mod exchange;
mod lookups;
mod mcp;
mod metadata;
mod mutate;
mod namespace;
mod observer;
mod page;
mod payload;
mod pipeline;
mod preflight;
mod readings;
mod record;
mod refusal;
mod replaceable;
mod reply;
mod report;
mod routing;
mod session;
mod simulation;
mod snapshot;
mod verdict;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use bytestring::ByteString;
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

pub use admission::{Admission, overloaded};
pub use budget::{BodyBudget, Reservation};
pub use observer::{Event, Observer};
#[cfg(test)]
pub use pipeline::Permit;
pub use refusal::Refusal;
pub use reply::{Listing, ReplyEdits, ReplyHead};
pub use simulation::{Asked, Simulation, Stub};
pub use snapshot::{LogDecisions, Snapshot};
pub use verdict::{Decision, Verdict};

use crate::decision::{Code, Denial};
use crate::load::WantedDetails;
use crate::request::{Request, random_id};
use crate::telemetry::metrics::{CodeLabel, Metrics};
use crate::telemetry::trace::{Parent, Span, Tracing};
use check::CheckEnv;
use record::DecisionRecord;

const MAX_REQUEST_ID_BYTES: usize = 128;
/// A check of a larger body yields first, so that it leaves the thread or task which other checks share.
pub const MAX_INLINE_BYTES: usize = 8 << 10;

pub struct Engine {
    snapshot: ArcSwap<Snapshot>,
    /// Cancelled when the engine begins to drain, which releases held requests.
    pub draining: CancellationToken,
    in_flight: AtomicUsize,
    max_in_flight: usize,
    pub budget: Arc<BodyBudget>,
    pub metrics: Arc<Metrics>,
    pub wanted: Arc<WantedDetails>,
    /// Set when the engine starts, if traces are asked for.
    pub tracing: Option<Arc<Tracing>>,
}

impl Engine {
    pub fn new(snapshot: Snapshot, max_in_flight: usize, max_body_bytes: usize) -> Self {
        Self {
            metrics: snapshot.metrics.clone(),
            wanted: snapshot.wanted.clone(),
            tracing: None,
            snapshot: ArcSwap::from_pointee(snapshot),
            draining: CancellationToken::new(),
            in_flight: AtomicUsize::new(0),
            max_in_flight,
            budget: BodyBudget::new(max_body_bytes),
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

    /// The route's `max_bytes`, if the decision depends on the body. For protocols that can leave it unread.
    pub fn body_limit(&self, request: &mut Request) -> Option<usize> {
        routing::body_limit(&self.snapshot.load(), request)
    }

    /// Always answers: even a panic ends as a refusal, because a gateway may let a failed check through.
    #[expect(clippy::manual_async_fn, reason = "an `async fn` would keep room for the request twice")]
    pub fn decide(&self, mut request: Request) -> impl Future<Output = Decision> {
        async move {
            let (started, snapshot) = (Instant::now(), self.snapshot());
            identify(&mut request);
            let header = |name| request.headers.get(name).cloned();
            let traceparent = header("traceparent");
            let span = Span::check(
                self.tracing.as_ref(),
                Parent { tracestate: traceparent.as_ref().and_then(|_| header("tracestate")), traceparent },
            );
            let mut record = DecisionRecord::default();
            let env = CheckEnv { engine: self, snapshot: &snapshot, span: &span, simulation: None };
            let ending = {
                // Pinned first, so that the wrappers do not copy it.
                let steps = std::pin::pin!(pipeline::run(env, &mut request, &mut record));
                AssertUnwindSafe(steps).catch_unwind().await
            };
            let ending = ending.unwrap_or_else(|_| {
                Err(refusal::plain(self.panicked(&request, &record), &request, &mut record))
            });
            let verdict = Verdict::new(ending);
            self.metrics.check_duration_seconds.observe(started.elapsed().as_secs_f64());
            report::report(&snapshot, &request, &verdict, &record, &span, started);
            Decision { verdict, labels: record.labels }
        }
    }

    /// Runs a request through the real pipeline, and touches no store, log or metric of decisions.
    pub async fn simulate(
        &self,
        mut request: Request,
        simulation: &Simulation,
        observer: Arc<dyn Observer>,
    ) -> Decision {
        let (snapshot, span) = (self.snapshot(), Span::Off(Parent::default()));
        let mut record = DecisionRecord { observer: Some(observer), ..DecisionRecord::default() };
        let env = CheckEnv { engine: self, snapshot: &snapshot, span: &span, simulation: Some(simulation) };
        identify(&mut request);
        let verdict = Verdict::new(pipeline::run(env, &mut request, &mut record).await);
        Decision { verdict, labels: record.labels }
    }

    /// Refuses a request that could not be read or admitted. `request` holds what is known of it.
    pub fn refuse(&self, mut request: Request, denial: Denial) -> Decision {
        identify(&mut request);
        let mut record = DecisionRecord::default();
        let verdict = Verdict::new(Err(refusal::plain(denial, &request, &mut record)));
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
    pub fn withhold_reply(&self, id: ByteString, denial: Denial) -> Refusal {
        let code = denial.code.name();
        tracing::warn!(event = "reply_withheld", code, request_id = &*id, why = denial.why);
        self.metrics.replies_withheld.get_or_create(&CodeLabel { code }).inc();
        refusal::plain(denial, &Request { id, ..Request::default() }, &mut DecisionRecord::default())
    }

    /// Clients see the status and code of an overload, so only this tells an operator that more replicas will not help.
    fn panicked(&self, request: &Request, record: &DecisionRecord) -> Denial {
        self.metrics.check_panics.inc();
        tracing::error!(
            event = "check_panicked",
            host = &*record.labels.host,
            route = &*record.labels.route,
            request_id = &*request.id,
        );
        Denial::new(Code::Overloaded, "the check failed inside Doorward")
    }
}

/// Prefers the id that the gateway's access log has.
pub fn identify(request: &mut Request) {
    let known = request.headers.get("x-request-id").into_iter().chain([&request.id]);
    let known = known.into_iter().find(|id| (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()));
    request.id = known.cloned().unwrap_or_else(|| random_id().into());
}
