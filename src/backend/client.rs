//! One call to a backend or a lookup: guarded, timed, signed, traced and audited.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use bytestring::ByteString;
use tokio::time::Instant;
use url::Url;

use super::protocol::Protocol;
use super::{BackendSettings, Purpose};
use crate::decision::{Code, Denial};
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::{
    ApiServer, Call, CallError, CallPermit, CircuitBreaker, Endpoint, ErrorKind, ReplyLimits, Response,
    Signer, Transport, TransportSettings,
};
use crate::request::Request;
use crate::rule::Attributes;
use crate::telemetry::metrics::{BackendCallLabels, BackendLabel, Histogram, Metrics};
use crate::telemetry::trace::Span;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HOPS: usize = 8;
const MAX_LOGGED_BYTES: usize = 200;

/// Lists the backends that a call has passed through, so that a loop is noticed.
pub const VIA: &str = "x-doorward-via";
/// Marks the refusal of a loop, so that the check that began it does not take it for an outage.
const LOOP: &str = "x-doorward-loop";

pub struct BackendClient {
    pub name: ByteString,
    pub endpoint: Endpoint,
    pub metrics: Arc<Metrics>,
    /// Without secrets, and without any value of a request's.
    pub logged_url: String,
    /// Stands for this service in the `x-doorward-via` header.
    mark: String,
    transport: Transport,
    signer: Option<Signer>,
    timeout: Duration,
    breaker: Arc<CircuitBreaker>,
    duration: Histogram,
}

/// An answer, in the words of its call's log line and metric.
pub trait Audited: Clone {
    fn outcome(&self) -> &'static str;

    fn reason(&self) -> Option<&str> {
        None
    }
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
        self.client.endpoint.url.clone()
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
    /// While `made_from` stays the same, a reload keeps the breaker's state.
    pub fn compile(
        name: &str,
        settings: &BackendSettings,
        made_from: Fingerprint,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let timeout = cx.period("timeout", settings.timeout, MAX_TIMEOUT).unwrap_or(DEFAULT_TIMEOUT);
        let signer = cx.optional("signing_secret_file", &settings.signing_secret_file, |path, cx| {
            Signer::read(path, cx)
        });
        let breaker =
            CircuitBreaker::compile(name, made_from, settings.breaker.as_ref(), settings.max_in_flight, cx);
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            bearer_token_file: settings.bearer_token_file.clone(),
            proxy: settings.proxy.clone(),
            connect_timeout: cx
                .period("connect_timeout", settings.connect_timeout, timeout)
                .or(Some(timeout)),
            http2: settings.http2 || settings.protocol.is_grpc(),
            external: false,
            limits: ReplyLimits::compile(settings.max_reply_bytes, settings.max_reply_header_bytes, cx),
        };
        let (endpoint, transport) = connect(settings, &transport, cx)?;
        Some(Self {
            name: name.into(),
            logged_url: endpoint.without_secrets(),
            mark: Fingerprint::of(&endpoint).finish().short(),
            transport,
            endpoint,
            signer: signer?,
            timeout,
            breaker,
            duration: cx
                .metrics()
                .backend_duration_seconds
                .get_or_create_owned(&BackendLabel { backend: name.into() }),
            metrics: cx.metrics().clone(),
        })
    }

    /// Tells this service from others at its URL, so that a call from one to another is no loop.
    pub fn marked(self, identity: Fingerprint) -> Self {
        Self { mark: identity.and(&self.mark).finish().short(), ..self }
    }

    pub fn refuse_loop(&self, request: &Request) -> Result<(), CallError> {
        let via = via(request);
        if via.contains(&self.mark) || via.split(',').count() >= MAX_HOPS {
            return Err(looped());
        }
        Ok(())
    }

    pub fn context(
        &self,
        attributes: &Attributes,
        purpose: Purpose,
        uid: String,
        span: &Span,
    ) -> CallContext {
        let is_mark =
            |mark: &&str| mark.len() == self.mark.len() && mark.bytes().all(|byte| byte.is_ascii_hexdigit());
        let marks = via(attributes.request).split(',').filter(is_mark).chain([self.mark.as_str()]);
        let (method, name) = attributes.mcp.map_or(("", ""), |mcp| (mcp.method, mcp.name));
        CallContext {
            purpose,
            mcp_method: short(method).to_owned(),
            // A URI's query may hold a secret.
            mcp_name: short(&crate::mcp::loggable(name)).to_owned(),
            uid,
            via: marks.collect::<Vec<_>>().join(","),
            span: span.backend_call(),
            subject: attributes.subject().to_owned(),
            request_id: attributes.request.id.clone(),
            deadline: attributes.request.deadline,
        }
    }

    pub fn exchange<'a>(&'a self, context: &'a CallContext) -> Exchange<'a> {
        Exchange { client: self, context, started: Instant::now(), status: AtomicU16::new(0) }
    }
}

impl Exchange<'_> {
    /// Runs the call behind the breaker and within the timeout, and reports it.
    pub async fn run<T: Audited>(
        &self,
        call: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, CallError> {
        let (breaker, timeout) = (&self.client.breaker, self.client.timeout);
        let mut audit = Audit { exchange: self, permit: None, result: None };
        let result = async {
            audit.permit = Some(breaker.enter()?);
            let late = |_| CallError::new(ErrorKind::Timeout, format_args!("no answer in {timeout:?}"));
            tokio::time::timeout(timeout, call).await.map_err(late)?
        };
        let result = result.await;
        audit.result = Some(result.clone());
        result
    }
}

/// Bounds a call, or the wait for a shared one, by the gateway's deadline.
pub async fn within<T>(
    deadline: Option<Instant>,
    call: impl Future<Output = Result<T, CallError>>,
) -> Result<T, CallError> {
    match deadline {
        // The backend had no chance to say no, so this is no outage to fail open on.
        Some(deadline) if deadline <= Instant::now() => {
            Err(CallError::new(ErrorKind::Unsendable, "the gateway's deadline passed before the call"))
        }
        Some(deadline) => {
            tokio::time::timeout_at(deadline, call).await.unwrap_or_else(|_| Err(past_deadline()))
        }
        None => call.await,
    }
}

/// The refusal of a request whose call failed. `what` names the service.
pub fn unavailable(what: impl Display, failure: &CallError) -> Denial {
    let denial = Denial::new(Code::BackendUnavailable, format_args!("{what} failed: {failure}"));
    if failure.kind == ErrorKind::Loop { denial.header(LOOP, "1") } else { denial }
}

fn via(request: &Request) -> &str {
    request.headers.get(VIA).map_or("", |via| via)
}

fn short(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_LOGGED_BYTES)]
}

fn connect(
    settings: &BackendSettings,
    transport: &TransportSettings,
    cx: &ConfigContext,
) -> Option<(Endpoint, Transport)> {
    if settings.protocol == Protocol::SubjectAccessReview {
        let server = ApiServer::compile(settings.url.as_deref(), settings.insecure_http, transport, cx)?;
        return Some((server.endpoint, server.transport));
    }
    let url = cx.check(settings.url.as_ref().ok_or("`url` is missing"), "add `url` here")?;
    let endpoint = Endpoint::parse(url, settings.insecure_http, &cx.key("url"))?;
    Transport::compile(&endpoint, transport, cx).map(|transport| (endpoint, transport))
}

fn looped() -> CallError {
    let cause =
        "the call to this backend came back through the gateway; route it directly, or make its path public";
    CallError::new(ErrorKind::Loop, cause)
}

fn past_deadline() -> CallError {
    CallError::new(ErrorKind::Timeout, "no answer before the gateway's deadline")
}

/// Reports a call when it ends, also when it ends by being dropped.
struct Audit<'a, T: Audited> {
    exchange: &'a Exchange<'a>,
    permit: Option<CallPermit<'a>>,
    result: Option<Result<T, CallError>>,
}

impl<T: Audited> Drop for Audit<'_, T> {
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
            Some(Ok(answer)) => (answer.outcome(), answer.reason(), ""),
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
            r#type = context.purpose.name(),
            duration_us = started.elapsed().as_micros() as u64,
            status = status.load(Ordering::Relaxed),
            outcome,
            reason = reason.map_or("", short),
            uid = context.uid,
            principal = context.subject,
            mcp_method = context.mcp_method,
            mcp_name = context.mcp_name,
            error_class = kind,
            request_id = &*context.request_id,
        );
    }
}
