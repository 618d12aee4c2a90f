//! A configured backend, and the path of a request through its cache to the wire.

use std::sync::Arc;
use std::time::Duration;

use bytestring::ByteString;
use tokio::time::Instant;

use super::cache::DecisionCache;
use super::client::{BackendClient, CallContext, LOOP, VIA, looped, past_deadline};
use super::protocol::Protocol;
use super::response::Accept;
use super::send::RequestBuilder;
use super::{BackendRequest, BackendResponse, BackendSettings, CheckContext, Dialect, OnError, Purpose};
use crate::decision::{Code, Denial};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::{
    CallError, CircuitBreaker, Coalescer, Endpoint, ErrorKind, Signer, Transport, TransportSettings,
};
use crate::request::random_id;
use crate::telemetry::metrics::{BackendLabel, BackendResultLabels, Counter};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HOPS: usize = 8;
const MAX_LOGGED_BYTES: usize = 200;

type Outcome = Result<Arc<BackendResponse>, CallError>;

pub struct Backend {
    pub endpoint: Endpoint,
    pub shadow: bool,
    pub dialect: Dialect,
    pub can_mutate: bool,
    on_error: OnError,
    error_status: u16,
    /// Stands for this backend in the `x-doorward-via` header.
    mark: String,
    builder: RequestBuilder,
    client: Arc<BackendClient>,
    cached: Option<Cached>,
}

struct Cached {
    cache: Arc<DecisionCache>,
    flights: Coalescer<Outcome>,
    lookups: [Counter; 4],
}

/// Where an answer came from. A request that asks several backends reports the greatest.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum CacheState {
    #[default]
    None,
    Hit,
    Shared,
    Miss,
    Stale,
    Bypass,
}

impl CacheState {
    const COUNTED: [Self; 4] = [Self::Hit, Self::Shared, Self::Miss, Self::Stale];

    pub fn name(self) -> &'static str {
        ["none", "hit", "shared", "miss", "stale", "bypass"][self as usize]
    }
}

impl Backend {
    pub fn compile(name: &str, settings: &BackendSettings, cx: &ConfigContext) -> Option<Self> {
        let timeout = cx.period("timeout", settings.timeout, MAX_TIMEOUT).unwrap_or(DEFAULT_TIMEOUT);
        let error_status = settings.error_status.unwrap_or(503);
        if !(400..600).contains(&error_status) {
            cx.key("error_status").error("`error_status` is not an error", "use a status from 400 to 599");
        }
        let (protocol, fields) = Protocol::compile(settings, cx);
        let builder = RequestBuilder::compile(&settings.send, fields, &cx.key("send"));
        let relay_redirect = settings.relay.is_some_and(|relay| relay.redirect);
        let accept = Accept::compile(&settings.accept, relay_redirect, &cx.key("accept"));
        let signer = cx.optional("signing_secret_file", &settings.signing_secret_file, |path, cx| {
            Signer::read(path, cx)
        });
        let made_from = Fingerprint::of(&(name, settings));
        let breaker = CircuitBreaker::compile(
            name,
            made_from.clone(),
            settings.breaker.as_ref(),
            settings.max_in_flight,
            cx,
        );
        let cached = settings.cache.as_ref().map(|cache| {
            let cache = DecisionCache::compile(cache, &cx.key("cache"));
            let lookups = CacheState::COUNTED.map(|state| {
                let labels = BackendResultLabels { backend: name.into(), result: state.name() };
                cx.metrics().decision_cache_lookups.get_or_create_owned(&labels)
            });
            Cached { cache: cx.reuse(made_from, || cache), flights: Coalescer::default(), lookups }
        });
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            bearer_token_file: settings.bearer_token_file.clone(),
            proxy: settings.proxy.clone(),
            connect_timeout: cx
                .period("connect_timeout", settings.connect_timeout, timeout)
                .or(Some(timeout)),
            http2: settings.http2 || settings.protocol.is_grpc(),
            external: false,
        };
        let endpoint = Endpoint::parse(&settings.url, settings.insecure_http, &cx.key("url"))?;
        let client = BackendClient {
            name: name.into(),
            url: endpoint.url.clone(),
            logged_url: endpoint.without_secrets(),
            transport: Transport::compile(&endpoint, &transport, cx)?,
            protocol,
            signer: signer?,
            accept,
            timeout,
            breaker,
            duration: cx
                .metrics()
                .backend_duration_seconds
                .get_or_create_owned(&BackendLabel { backend: name.into() }),
            metrics: cx.metrics().clone(),
        };
        Some(Self {
            mark: Fingerprint::of(&endpoint).finish().short(),
            endpoint,
            shadow: settings.shadow,
            dialect: settings.dialect,
            can_mutate: settings.protocol == Protocol::Webhook,
            on_error: settings.on_error,
            error_status,
            builder,
            client: Arc::new(client),
            cached,
        })
    }

    pub fn name(&self) -> &ByteString {
        &self.client.name
    }

    pub fn upstream_headers(&self) -> &[ByteString] {
        &self.client.accept.upstream_headers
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
        let via = check.attributes.request.headers.get(VIA).map_or("", |via| via);
        if via.contains(&self.mark) || via.split(',').count() >= MAX_HOPS {
            return (Err(looped()), CacheState::None);
        }
        let request = self.builder.build(check);
        let cached = self.cached.as_ref().filter(|_| purpose == Purpose::Validate);
        let Some((cached, key)) =
            cached.and_then(|cached| Some((cached, request.key(check.policy_version, self.name())?)))
        else {
            let context = Box::new(self.call_context(check, purpose, via));
            let outcome = within(context.deadline, Box::pin(self.client.call(&request, &context))).await;
            return (outcome, if self.cached.is_some() { CacheState::Bypass } else { CacheState::None });
        };
        let (outcome, state) = match cached.cache.fresh(&key) {
            Some(answer) => (Ok(answer), CacheState::Hit),
            None => Box::pin(self.fetch(cached, key, request, check, via)).await,
        };
        cached.lookups[state as usize - CacheState::Hit as usize].inc();
        (outcome, state)
    }

    /// Applies `accept` to an answer that a policy test gives in the backend's place.
    pub fn stub(&self, answer: BackendResponse) -> Outcome {
        self.client.accept.filter(answer).map(Arc::new)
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
                self.client
                    .metrics
                    .failed_open
                    .get_or_create(&BackendLabel { backend: self.name().into() })
                    .inc();
                Ok(None)
            }
            Err(failure) => {
                let why = format_args!("the backend `{name}` failed: {failure}");
                let denial = Denial::new(Code::BackendUnavailable, why).status(self.error_status);
                Err(if failure.kind == ErrorKind::Loop { denial.header(LOOP, "1") } else { denial })
            }
        }
    }

    async fn fetch(
        &self,
        cached: &Cached,
        key: Digest,
        request: BackendRequest,
        check: &CheckContext<'_>,
        via: &str,
    ) -> (Outcome, CacheState) {
        let (flight, started) = cached.flights.join(key, || {
            let (client, cache, request) = (self.client.clone(), cached.cache.clone(), request.clone());
            let context = self.call_context(check, Purpose::Validate, via);
            let time_left = check.attributes.principal.and_then(|principal| principal.time_left());
            let token_ends = time_left.and_then(|left| Instant::now().checked_add(left));
            async move {
                // Another thread's call may have ended between the lookup and this start.
                if let Some(answer) = cache.fresh(&key) {
                    return Ok(answer);
                }
                let outcome = client.call(&request, &context).await;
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
            let context = self.call_context(check, Purpose::Validate, via);
            return (within(deadline, self.client.call(&request, &context)).await, CacheState::Miss);
        }
        let may_be_stale = outcome.as_ref().is_err_and(|failure| !failure.kind.always_refuses());
        match may_be_stale.then(|| cached.cache.stale(&key)).flatten() {
            Some(answer) => (Ok(answer), CacheState::Stale),
            None => (outcome, if started { CacheState::Miss } else { CacheState::Shared }),
        }
    }

    fn call_context(&self, check: &CheckContext, purpose: Purpose, via: &str) -> CallContext {
        let is_mark =
            |mark: &&str| mark.len() == self.mark.len() && mark.bytes().all(|byte| byte.is_ascii_hexdigit());
        let (method, name) = check.attributes.mcp.map_or(("", ""), |mcp| (mcp.method, mcp.name));
        let short = |text: &str| text[..text.floor_char_boundary(MAX_LOGGED_BYTES)].to_owned();
        CallContext {
            purpose,
            mcp_method: short(method),
            // A URI's query may hold a secret.
            mcp_name: short(&crate::mcp::loggable(name)),
            uid: match purpose {
                Purpose::Validate => check.uid.get_or_init(random_id).clone(),
                Purpose::Mutate => random_id(),
            },
            via: via.split(',').filter(is_mark).chain([self.mark.as_str()]).collect::<Vec<_>>().join(","),
            span: check.span.backend_call(),
            subject: check.attributes.subject().to_owned(),
            request_id: check.attributes.request.id.clone(),
            deadline: check.attributes.request.deadline,
        }
    }
}

async fn within(deadline: Option<Instant>, call: impl Future<Output = Outcome>) -> Outcome {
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
