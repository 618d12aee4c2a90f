//! One call to a backend: guarded, timed, signed, traced and audited.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use bytestring::ByteString;
use tokio::time::Instant;
use url::Url;

use super::answer::Accept;
use super::guard::Pass;
use super::transport::Response;
use super::{Answer, Call, Class, Failure, Guard, PolicyBackend, Purpose, Question, Signer, Transport};
use crate::telemetry::metrics::{self, Histogram};
use crate::telemetry::trace::Span;

/// Lists the backends that a call has passed through, so that a loop is noticed.
pub const VIA: &str = "x-doorward-via";
/// Marks the refusal of a loop, so that the check that began it does not take it for an outage.
pub const LOOP: &str = "x-doorward-loop";

pub struct Line {
    pub name: ByteString,
    pub url: Url,
    pub protocol: Box<dyn PolicyBackend>,
    pub transport: Transport,
    pub signer: Option<Signer>,
    pub accept: Accept,
    pub timeout: Duration,
    pub guard: Arc<Guard>,
    pub duration: Histogram,
}

/// What differs from call to call, and so is no part of the cache key.
pub struct Occasion {
    pub purpose: Purpose,
    pub uid: String,
    pub via: String,
    pub span: Span,
    pub subject: String,
    pub request_id: ByteString,
    pub deadline: Option<Instant>,
}

/// A protocol's way to the wire for one call.
pub struct Exchange<'a> {
    line: &'a Line,
    pub occasion: &'a Occasion,
    started: Instant,
    status: AtomicU16,
}

impl Exchange<'_> {
    pub fn url(&self) -> Url {
        self.line.url.clone()
    }

    pub async fn send(&self, mut call: Call) -> Result<Response, Failure> {
        call.header(VIA, &self.occasion.via)?;
        call.header("x-request-id", &self.occasion.uid)?;
        self.occasion.span.headers().iter().try_for_each(|(name, value)| call.header(name, value))?;
        self.line.signer.iter().try_for_each(|signer| call.sign(signer))?;
        let ends = self.occasion.deadline.into_iter().fold(self.started + self.line.timeout, Instant::min);
        let response = self.line.transport.send_by(Some(ends), call).await?;
        self.status.store(response.status.as_u16(), Ordering::Relaxed);
        if response.headers.contains_key(LOOP) {
            return Err(looped());
        }
        Ok(response)
    }
}

impl Line {
    pub async fn call(&self, question: &Question, occasion: &Occasion) -> Result<Arc<Answer>, Failure> {
        let exchange = Exchange { line: self, occasion, started: Instant::now(), status: AtomicU16::new(0) };
        let mut audit = Audit { exchange: &exchange, pass: None, result: None };
        let result = async {
            audit.pass = Some(self.guard.enter()?);
            let answer = tokio::time::timeout(self.timeout, self.protocol.ask(question, &exchange)).await;
            let late = |_| Failure::new(Class::Timeout, format_args!("no answer in {:?}", self.timeout));
            self.accept.filter(answer.map_err(late)??).map(Arc::new)
        };
        let result = result.await;
        audit.result = Some(result.clone());
        result
    }
}

pub fn looped() -> Failure {
    let cause =
        "the call to this backend came back through the gateway; route it directly, or make its path public";
    Failure::new(Class::Loop, cause)
}

pub fn past_deadline() -> Failure {
    Failure::new(Class::Timeout, "no answer before the gateway's deadline")
}

/// Reports a call when it ends, also when it ends by being dropped.
struct Audit<'a> {
    exchange: &'a Exchange<'a>,
    pass: Option<Pass<'a>>,
    result: Option<Result<Arc<Answer>, Failure>>,
}

impl Drop for Audit<'_> {
    fn drop(&mut self) {
        let Exchange { line, occasion, started, status } = self.exchange;
        // Dropped at the deadline, the backend was too slow. Dropped before it, the client hung up.
        let timed_out = occasion.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let result = self.result.take().or_else(|| timed_out.then(|| Err(past_deadline())));
        if let Some((pass, result)) = self.pass.as_mut().zip(result.as_ref()) {
            pass.record(result.as_ref().err());
            line.duration.observe(started.elapsed().as_secs_f64());
        }
        let (outcome, reason, class) = match &result {
            Some(Ok(answer)) => (if answer.allowed { "allow" } else { "deny" }, answer.reason.as_deref(), ""),
            Some(Err(failure)) => ("error", Some(failure.detail.as_str()), failure.class.name()),
            None => ("cancelled", None, ""),
        };
        let labels = [("backend", &*line.name), ("outcome", outcome), ("error_class", class)];
        metrics::counter("backend_calls", "Calls to policy backends", &labels).inc();
        occasion
            .span
            .describe(&[("doorward.backend", &line.name), ("doorward.outcome", outcome)], !class.is_empty());
        tracing::info!(
            event = "webhook_invocation",
            backend = &*line.name,
            r#type = if occasion.purpose == Purpose::Mutate { "mutating" } else { "validating" },
            duration_us = started.elapsed().as_micros() as u64,
            status = status.load(Ordering::Relaxed),
            outcome,
            reason = reason.map_or("", |reason| &reason[..reason.floor_char_boundary(200)]),
            uid = occasion.uid,
            principal = occasion.subject,
            error_class = class,
            request_id = &*occasion.request_id,
        );
    }
}
