//! One call to a backend: guarded, timed, signed, traced and audited.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use bytestring::ByteString;
use tokio::time::Instant;
use url::Url;

use super::response::Accept;
use super::{BackendRequest, BackendResponse, PolicyBackend, Purpose};
use crate::outbound::{Call, CallError, CallPermit, CircuitBreaker, ErrorKind, Response, Signer, Transport};
use crate::telemetry::metrics::{BackendCallLabels, Histogram, Metrics};
use crate::telemetry::trace::Span;

/// Lists the backends that a call has passed through, so that a loop is noticed.
pub const VIA: &str = "x-doorward-via";
/// Marks the refusal of a loop, so that the check that began it does not take it for an outage.
pub const LOOP: &str = "x-doorward-loop";

pub struct BackendClient {
    pub name: ByteString,
    pub url: Url,
    pub logged_url: String,
    pub protocol: Box<dyn PolicyBackend>,
    pub transport: Transport,
    pub signer: Option<Signer>,
    pub accept: Accept,
    pub timeout: Duration,
    pub breaker: Arc<CircuitBreaker>,
    pub duration: Histogram,
    pub metrics: Arc<Metrics>,
}

/// What differs from call to call, and so is no part of the cache key.
pub struct CallContext {
    pub purpose: Purpose,
    pub uid: String,
    pub via: String,
    pub span: Span,
    pub subject: String,
    pub mcp_method: String,
    pub mcp_name: String,
    pub request_id: ByteString,
    pub deadline: Option<Instant>,
}

/// A protocol's way to the wire for one call.
pub struct Exchange<'a> {
    client: &'a BackendClient,
    pub context: &'a CallContext,
    started: Instant,
    status: AtomicU16,
}

impl Exchange<'_> {
    pub fn url(&self) -> Url {
        self.client.url.clone()
    }

    pub async fn send(&self, mut call: Call) -> Result<Response, CallError> {
        call.header(VIA, &self.context.via)?;
        call.header("x-request-id", &self.context.uid)?;
        for (name, value) in &self.context.span.headers() {
            call.header(name, value)?;
        }
        if let Some(signer) = &self.client.signer {
            call.sign(signer)?;
        }
        let ends = self.context.deadline.into_iter().fold(self.started + self.client.timeout, Instant::min);
        let response = self.client.transport.send_by(Some(ends), call).await?;
        self.status.store(response.status.as_u16(), Ordering::Relaxed);
        if response.headers.contains_key(LOOP) {
            return Err(looped());
        }
        Ok(response)
    }
}

impl BackendClient {
    pub async fn call(
        &self,
        request: &BackendRequest,
        context: &CallContext,
    ) -> Result<Arc<BackendResponse>, CallError> {
        let exchange = Exchange { client: self, context, started: Instant::now(), status: AtomicU16::new(0) };
        let mut audit = Audit { exchange: &exchange, permit: None, result: None };
        let result = async {
            audit.permit = Some(self.breaker.enter()?);
            let answer = tokio::time::timeout(self.timeout, self.protocol.call(request, &exchange)).await;
            let late =
                |_| CallError::new(ErrorKind::Timeout, format_args!("no answer in {:?}", self.timeout));
            self.accept.filter(answer.map_err(late)??).map(Arc::new)
        };
        let result = result.await;
        audit.result = Some(result.clone());
        result
    }
}

pub fn looped() -> CallError {
    let cause =
        "the call to this backend came back through the gateway; route it directly, or make its path public";
    CallError::new(ErrorKind::Loop, cause)
}

pub fn past_deadline() -> CallError {
    CallError::new(ErrorKind::Timeout, "no answer before the gateway's deadline")
}

/// Reports a call when it ends, also when it ends by being dropped.
struct Audit<'a> {
    exchange: &'a Exchange<'a>,
    permit: Option<CallPermit<'a>>,
    result: Option<Result<Arc<BackendResponse>, CallError>>,
}

impl Drop for Audit<'_> {
    fn drop(&mut self) {
        let Exchange { client, context, started, status } = self.exchange;
        // Dropped at the deadline, the backend was too slow. Dropped before it, the client hung up.
        let timed_out = context.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let result = self.result.take().or_else(|| timed_out.then(|| Err(past_deadline())));
        if let Some((permit, result)) = self.permit.as_mut().zip(result.as_ref()) {
            permit.record(result.as_ref().err());
            client.duration.observe(started.elapsed().as_secs_f64());
        }
        let (outcome, reason, kind) = match &result {
            Some(Ok(answer)) => (if answer.allowed { "allow" } else { "deny" }, answer.reason.as_deref(), ""),
            Some(Err(failure)) => ("error", Some(failure.detail.as_str()), failure.kind.name()),
            None => ("cancelled", None, ""),
        };
        let labels = BackendCallLabels { backend: (&client.name).into(), outcome, error_class: kind };
        client.metrics.backend_calls.get_or_create(&labels).inc();
        context
            .span
            .describe(&[("doorward.backend", &client.name), ("doorward.outcome", outcome)], !kind.is_empty());
        tracing::info!(
            event = "webhook_invocation",
            backend = &*client.name,
            url = client.logged_url,
            r#type = if context.purpose == Purpose::Mutate { "mutating" } else { "validating" },
            duration_us = started.elapsed().as_micros() as u64,
            status = status.load(Ordering::Relaxed),
            outcome,
            reason = reason.map_or("", |reason| &reason[..reason.floor_char_boundary(200)]),
            uid = context.uid,
            principal = context.subject,
            mcp_method = context.mcp_method,
            mcp_name = context.mcp_name,
            error_class = kind,
            request_id = &*context.request_id,
        );
    }
}
