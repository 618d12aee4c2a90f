//! A configured backend, and the path of a request through its cache to the wire.

use std::sync::Arc;

use bytestring::ByteString;

use super::cache::{CacheCounters, CacheState, DecisionCache, token_end};
use super::client::{Audited, BackendClient, CallContext, unavailable, within};
use super::protocol::Protocol;
use super::response::Accept;
use super::send::RequestBuilder;
use super::{
    BackendRequest, BackendResponse, BackendSettings, CheckContext, Dialect, OnError, PolicyBackend, Purpose,
};
use crate::decision::Denial;
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::{CallError, Coalescer, Endpoint, ReplyLimits};
use crate::request::random_id;
use crate::telemetry::metrics::BackendLabel;

type Outcome = Result<Arc<BackendResponse>, CallError>;

pub struct Backend {
    pub shadow: bool,
    pub dialect: Dialect,
    pub can_mutate: bool,
    /// Of its name and all its settings.
    pub made_from: Digest,
    on_error: OnError,
    error_status: u16,
    builder: RequestBuilder,
    wire: Arc<Wire>,
    cached: Option<Cached>,
}

/// All that a call needs, since a shared one can outlive the check that began it.
struct Wire {
    client: BackendClient,
    protocol: Box<dyn PolicyBackend>,
    accept: Accept,
}

struct Cached {
    cache: Arc<DecisionCache>,
    flights: Coalescer<Outcome>,
    counters: CacheCounters,
}

impl Audited for Arc<BackendResponse> {
    fn outcome(&self) -> &'static str {
        if self.allowed { "allow" } else { "deny" }
    }

    fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }
}

impl Wire {
    async fn call(&self, request: &BackendRequest, context: &CallContext) -> Outcome {
        let exchange = self.client.exchange(context);
        let call = async { self.accept.filter(self.protocol.call(request, &exchange).await?).map(Arc::new) };
        exchange.run(call).await
    }
}

impl Backend {
    pub fn compile(name: &str, settings: &BackendSettings, cx: &ConfigContext) -> Option<Self> {
        let error_status = settings.error_status.unwrap_or(503);
        if !(400..600).contains(&error_status) {
            cx.key("error_status").error("`error_status` is not an error", "use a status from 400 to 599");
        }
        let (protocol, fields) = Protocol::compile(settings, cx);
        let builder = RequestBuilder::compile(&settings.send, fields, &cx.key("send"));
        let relay_redirect = settings.relay.is_some_and(|relay| relay.redirect);
        let header_bytes =
            settings.max_reply_header_bytes.map_or(ReplyLimits::default().header_bytes, |size| size.0);
        let accept = Accept::compile(&settings.accept, relay_redirect, header_bytes, &cx.key("accept"));
        let made_from = Fingerprint::of(&(name, settings));
        let cached = settings.cache.as_ref().map(|cache| {
            let cache = DecisionCache::compile(cache, &cx.key("cache"));
            Cached {
                cache: cx.reuse(made_from.clone(), || cache),
                flights: Coalescer::default(),
                counters: CacheCounters::new(name, cx),
            }
        });
        let client = BackendClient::compile(name, settings, made_from.clone(), cx)?;
        Some(Self {
            shadow: settings.shadow,
            dialect: settings.dialect,
            can_mutate: settings.protocol == Protocol::Webhook,
            made_from: made_from.finish(),
            on_error: settings.on_error,
            error_status,
            builder,
            wire: Arc::new(Wire { client, protocol, accept }),
            cached,
        })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.wire.client.endpoint
    }

    pub fn name(&self) -> &ByteString {
        &self.wire.client.name
    }

    pub fn upstream_headers(&self) -> &[ByteString] {
        &self.wire.accept.upstream_headers
    }

    pub fn sent_headers(&self) -> &[ByteString] {
        &self.builder.headers
    }

    pub fn sends_body(&self) -> bool {
        self.builder.sends_body()
    }

    pub fn sends_message(&self) -> bool {
        self.builder.sends_message()
    }

    pub async fn query(&self, check: &CheckContext<'_>, purpose: Purpose) -> (Outcome, CacheState) {
        if let Err(looped) = self.wire.client.refuse_loop(check.attributes.request) {
            return (Err(looped), CacheState::None);
        }
        let request = match self.wire.protocol.question(&check.attributes) {
            Ok(question) => BackendRequest { question, ..self.builder.build(check) },
            Err(why) => {
                let denial = BackendResponse { reason: Some(why), ..BackendResponse::verdict(false) };
                return (Ok(Arc::new(denial)), CacheState::None);
            }
        };
        let cached = self.cached.as_ref().filter(|_| purpose == Purpose::Validate);
        let Some((cached, key)) =
            cached.and_then(|cached| Some((cached, request.key(check.policy_version, self.name())?)))
        else {
            let context = Box::new(self.call_context(check, purpose));
            let outcome = within(context.deadline, Box::pin(self.wire.call(&request, &context))).await;
            return (outcome, if self.cached.is_some() { CacheState::Bypass } else { CacheState::None });
        };
        let (outcome, state) = match cached.cache.fresh(&key) {
            Some(answer) => (Ok(answer), CacheState::Hit),
            None => Box::pin(self.fetch(cached, key, request, check)).await,
        };
        cached.counters.count(state);
        (outcome, state)
    }

    /// Applies `accept` to an answer that a policy test gives in the backend's place.
    pub fn stub(&self, answer: BackendResponse) -> Outcome {
        self.wire.accept.filter(answer).map(Arc::new)
    }

    /// Gives the answer of an allow, `None` for a failure that is let through, or the refusal.
    pub fn verdict(
        &self,
        outcome: Outcome,
        request_id: &str,
    ) -> Result<Option<Arc<BackendResponse>>, Denial> {
        let name = &**self.name();
        match outcome {
            Ok(answer) if answer.allowed => Ok(Some(answer)),
            Ok(answer) => Err(answer.denial(name)),
            Err(failure) if self.on_error == OnError::Allow && !failure.kind.always_refuses() => {
                let error = failure.to_string();
                tracing::warn!(event = "failed_open", security = true, backend = name, error, request_id);
                self.wire
                    .client
                    .metrics
                    .failed_open
                    .get_or_create(&BackendLabel { backend: self.name().into() })
                    .inc();
                Ok(None)
            }
            Err(failure) => {
                Err(unavailable(format_args!("the backend `{name}`"), &failure).status(self.error_status))
            }
        }
    }

    async fn fetch(
        &self,
        cached: &Cached,
        key: Digest,
        request: BackendRequest,
        check: &CheckContext<'_>,
    ) -> (Outcome, CacheState) {
        let (flight, started) = cached.flights.join(key, || {
            let (wire, cache, request) = (self.wire.clone(), cached.cache.clone(), request.clone());
            let context = self.call_context(check, Purpose::Validate);
            let token_ends = token_end(&check.attributes);
            async move {
                // Another thread's call may have ended between the lookup and this start.
                if let Some(answer) = cache.fresh(&key) {
                    return Ok(answer);
                }
                let outcome = wire.call(&request, &context).await;
                match &outcome {
                    Ok(answer) => cache.store(key, answer, token_ends),
                    Err(failure) if failure.kind.may_hide_denial() => cache.forget(&key),
                    Err(_) => {}
                }
                outcome
            }
        });
        let deadline = check.attributes.request.deadline;
        let outcome = within(deadline, flight).await;
        // A cookie that the backend made for one client must not reach another.
        if !started && outcome.as_ref().is_ok_and(|answer| answer.carries_credential()) {
            let context = self.call_context(check, Purpose::Validate);
            return (within(deadline, self.wire.call(&request, &context)).await, CacheState::Miss);
        }
        let may_be_stale = outcome.as_ref().is_err_and(|failure| !failure.kind.always_refuses());
        match may_be_stale.then(|| cached.cache.stale(&key)).flatten() {
            Some(answer) => (Ok(answer), CacheState::Stale),
            None => (outcome, if started { CacheState::Miss } else { CacheState::Shared }),
        }
    }

    fn call_context(&self, check: &CheckContext, purpose: Purpose) -> CallContext {
        let uid =
            if purpose == Purpose::Validate { check.uid.get_or_init(random_id).clone() } else { random_id() };
        self.wire.client.context(&check.attributes, purpose, uid, check.span)
    }
}
