//! Renews a session whose tokens have run out.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::client::{Client, MAX_PROVIDER_WAIT, ProviderError};
use super::session::{RENEWAL_MEMORY, Session};
use super::shared::SharedRenewals;
use super::store::{self, SessionStore, Ticket};
use crate::digest::Digest;
use crate::identity::Rejection;
use crate::load::ConfigContext;
use crate::request::Request;

const MAX_RENEWALS_REMEMBERED: u64 = 4096;
/// A session counts as one more renewal for each time that it has this size.
const BYTES_PER_RENEWAL: usize = 16 << 10;
const MAX_RENEWING: usize = 256;

type Renewal = Shared<BoxFuture<'static, Result<Session, ProviderError>>>;

/// Who takes part in one session's renewal.
#[derive(Clone)]
pub struct Renewer {
    pub client: Arc<Client>,
    pub shared: Option<Arc<SharedRenewals>>,
    pub stored: Option<(Arc<SessionStore>, Ticket)>,
}

/// A refresh token may be good for one use, so all of a page's requests share one renewal.
pub struct Renewals {
    recent: Cache<Digest, (Renewal, u32)>,
    /// Bounds the calls to the provider, which outlive the requests that began them.
    turns: Arc<Semaphore>,
}

impl Renewals {
    pub fn new(cx: &ConfigContext) -> Self {
        let cache = Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, (_, weight): &(Renewal, u32)| *weight);
        Self {
            recent: cache.max_capacity(MAX_RENEWALS_REMEMBERED).time_to_live(RENEWAL_MEMORY).build(),
            turns: cx.semaphore("session renewals", MAX_RENEWING),
        }
    }

    pub async fn renew(
        &self,
        mut session: Session,
        renewer: &Renewer,
        request: &Request,
    ) -> Result<Session, Rejection> {
        let deadline = request.wait_until(MAX_PROVIDER_WAIT);
        // A remembered renewal may itself have run out, and been renewed in turn.
        for _ in 0..16 {
            let token = session
                .refresh_token
                .as_ref()
                .ok_or_else(|| Rejection::expired("the session has expired"))?;
            let key = Digest::of(format!("{} {token}", session.renew_at));
            let entry = self.recent.entry(key).or_insert_with(|| {
                let weight = 1 + (session.bytes() / BYTES_PER_RENEWAL) as u32;
                (start(key, session, self.turns.clone(), renewer.clone()), weight)
            });
            let is_ours = entry.is_fresh();
            let renewed = tokio::time::timeout_at(deadline, entry.into_value().0).await;
            session = match renewed.map_err(|_| {
                Rejection::unavailable("the session was not renewed before the gateway's deadline")
            })? {
                Ok(renewed) => renewed,
                Err(ProviderError::Stale(why) | ProviderError::Refused(why)) => {
                    return Err(Rejection::invalid(format_args!("the session was not renewed: {why}")));
                }
                Err(ProviderError::Unavailable(why)) => {
                    self.recent.invalidate(&key);
                    return Err(Rejection::unavailable(format_args!("the session was not renewed: {why}")));
                }
            };
            if is_ours || session.is_current() {
                return Ok(session);
            }
        }
        Err(Rejection::invalid("the session cookie is too far out of date"))
    }
}

/// It runs as a task: dropped halfway, it would lose the only copy of the next refresh token.
fn start(
    key: Digest,
    session: Session,
    turns: Arc<Semaphore>,
    Renewer { client, shared, stored }: Renewer,
) -> Renewal {
    let task = tokio::spawn(async move {
        let _turn = turns
            .try_acquire()
            .map_err(|_| ProviderError::Unavailable("too many renewals at once".into()))?;
        let renewed = match shared {
            Some(shared) => shared.once(key, client.refresh(session)).await?,
            None => client.refresh(session).await?,
        };
        // For when no request waits any longer. One that does stores it too, and hears of a failure.
        if let Some((store, ticket)) = stored {
            let _ = store.replace(&ticket, &renewed, Instant::now() + store::TIMEOUT).await;
        }
        Ok(renewed)
    });
    task.map(|ended| ended.unwrap_or_else(|_| Err(ProviderError::Unavailable("it was interrupted".into()))))
        .boxed()
        .shared()
}
