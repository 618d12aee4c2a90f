//! Renews a session whose tokens have run out.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::Semaphore;

use super::client::Client;
use super::oauth::ProviderError;
use super::session::{RENEWAL_MEMORY, Session};
use super::shared::SharedRenewals;
use crate::digest::Digest;
use crate::identity::Rejection;
use crate::load::ConfigContext;
use crate::request::Request;

const MAX_RENEWALS_REMEMBERED: u64 = 4096;
const MAX_RENEWAL_WAIT: Duration = Duration::from_secs(15);
const MAX_RENEWING: usize = 256;

type Renewal = Shared<BoxFuture<'static, Result<Session, ProviderError>>>;

/// A refresh token may be good for one use, so all of a page's requests share one renewal.
pub struct Renewals {
    recent: Cache<Digest, Renewal>,
    /// Bounds the calls to the provider, which outlive the requests that began them.
    turns: Arc<Semaphore>,
}

impl Renewals {
    pub fn new(cx: &ConfigContext) -> Self {
        let cache = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            recent: cache.max_capacity(MAX_RENEWALS_REMEMBERED).time_to_live(RENEWAL_MEMORY).build(),
            turns: cx.semaphore("session renewals", MAX_RENEWING),
        }
    }

    pub async fn renew(
        &self,
        mut session: Session,
        client: &Arc<Client>,
        shared: Option<&Arc<SharedRenewals>>,
        request: &Request,
    ) -> Result<Session, Rejection> {
        let deadline = request.wait_until(MAX_RENEWAL_WAIT);
        // A remembered renewal may itself have run out, and been renewed in turn.
        for _ in 0..16 {
            let token = session
                .refresh_token
                .as_ref()
                .ok_or_else(|| Rejection::expired("the session has expired"))?;
            let key = Digest::of(format!("{} {token}", session.renew_at));
            let entry = self
                .recent
                .entry(key)
                .or_insert_with(|| start(key, session, self.turns.clone(), client.clone(), shared.cloned()));
            let is_ours = entry.is_fresh();
            let renewed = tokio::time::timeout_at(deadline, entry.into_value()).await;
            session = match renewed.map_err(|_| {
                Rejection::unavailable("the session was not renewed before the gateway's deadline")
            })? {
                Ok(renewed) => renewed,
                Err(ProviderError::Refused(why)) => {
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
    client: Arc<Client>,
    shared: Option<Arc<SharedRenewals>>,
) -> Renewal {
    let task = tokio::spawn(async move {
        let _turn = turns
            .try_acquire()
            .map_err(|_| ProviderError::Unavailable("too many renewals at once".into()))?;
        match shared {
            Some(shared) => shared.once(key, client.refresh(session)).await,
            None => client.refresh(session).await,
        }
    });
    task.map(|ended| ended.unwrap_or_else(|_| Err(ProviderError::Unavailable("it was interrupted".into()))))
        .boxed()
        .shared()
}
