//! A service that is asked about each credential: its answers are cached, and checks of one credential share a call.

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Rejection;
use super::cache::CredentialCache;
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, Period, Size};
use crate::outbound::{CallError, CircuitBreaker, Coalescer, ErrorKind};
use crate::request::Request;

const REFUSAL_TTL: Duration = Duration::from_secs(5);
const MAX_SUSPECTS: usize = 256;

/// The keys that such authenticators have in common.
pub struct ServiceSettings {
    pub cache_ttl: Option<Period>,
    pub cache_max_bytes: Option<Size>,
    pub timeout: Option<Period>,
    pub max_in_flight: Option<NonZeroU32>,
}

/// The service accepts a credential with a `T`, and refuses it with an `E`.
pub struct CredentialService<T, E> {
    /// What a failure calls the call.
    what: &'static str,
    pub timeout: Duration,
    ttl: Duration,
    breaker: Arc<CircuitBreaker>,
    suspects: Arc<Suspects>,
    cache: Arc<CredentialCache<(Result<T, E>, Instant)>>,
    flights: Coalescer<Result<Result<T, E>, CallError>>,
}

impl<T: Clone + Send + Sync + 'static, E: Clone + Send + Sync + 'static> CredentialService<T, E> {
    pub fn compile(
        name: &str,
        what: &'static str,
        settings: ServiceSettings,
        made_from: Fingerprint,
        cx: &ConfigContext,
    ) -> Self {
        let ttl = settings.cache_ttl.map_or(Duration::from_secs(30), |ttl| ttl.0);
        cx.period("cache_ttl", settings.cache_ttl.filter(|_| !ttl.is_zero()), Duration::from_secs(3600));
        let timeout = cx.period("timeout", settings.timeout, Duration::from_secs(30));
        Self {
            what,
            timeout: timeout.unwrap_or(Duration::from_secs(1)),
            ttl,
            breaker: CircuitBreaker::compile(name, made_from.clone(), None, settings.max_in_flight, cx),
            suspects: Arc::default(),
            cache: CredentialCache::compile(
                name,
                made_from,
                settings.cache_max_bytes,
                ttl.max(REFUSAL_TTL),
                cx,
            ),
            flights: Coalescer::default(),
        }
    }

    pub fn cached(&self, key: &Digest) -> Option<Result<T, E>> {
        self.cache.get(key, |(_, until)| Instant::now() < *until).map(|(answer, _)| answer)
    }

    /// `call` gives the answer, and the length of the text that is kept of it. It must end within `timeout`.
    pub async fn ask(
        &self,
        key: Digest,
        request: &Request,
        call: impl Future<Output = Result<(Result<T, E>, usize), CallError>> + Send + 'static,
    ) -> Result<Result<T, E>, Rejection> {
        let (breaker, cache, ttl) = (self.breaker.clone(), self.cache.clone(), self.ttl);
        let suspects = self.suspects.clone();
        let (flight, _) = self.flights.join(key, || async move {
            let mut permit = breaker.enter()?;
            let reply = call.await;
            if !suspects.fails_again(key, reply.as_ref().err()) {
                permit.record(reply.as_ref().err());
            }
            let (answer, bytes) = reply?;
            let ttl = if answer.is_ok() { ttl } else { REFUSAL_TTL.min(ttl) };
            cache.insert(key, (answer.clone(), Instant::now() + ttl), bytes);
            Ok(answer)
        });
        let what = self.what;
        match tokio::time::timeout_at(request.wait_until(2 * self.timeout), flight).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(failure)) => Err(Rejection::unavailable(format_args!("{what} failed: {failure}"))),
            Err(_) => Err(Rejection::unavailable(format_args!(
                "{what} gave no answer before the gateway's deadline"
            ))),
        }
    }
}

/// The latest credentials on which the service failed. One that it cannot read must not shut out everybody's.
#[derive(Default)]
struct Suspects(Mutex<VecDeque<Digest>>);

impl Suspects {
    /// Notes how a call went, and gives whether the credential's last call failed too.
    fn fails_again(&self, key: Digest, failure: Option<&CallError>) -> bool {
        let mut suspects = self.0.lock();
        let was_suspect = suspects.contains(&key);
        suspects.retain(|suspect| *suspect != key);
        // Without a connection, the service never saw the credential.
        let is_suspect = failure.is_some_and(|failure| {
            failure.kind.is_outage() && !matches!(failure.kind, ErrorKind::Connect | ErrorKind::Tls)
        });
        if is_suspect {
            suspects.truncate(MAX_SUSPECTS - 1);
            suspects.push_front(key);
        }
        was_suspect && is_suspect
    }
}
