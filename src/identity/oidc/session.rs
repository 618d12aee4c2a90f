//! A signed-in user, and the renewal of their tokens.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytestring::ByteString;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::client::Client;
use super::oauth::ProviderError;
use super::shared::SharedRenewals;
use crate::digest::Digest;
use crate::identity::Rejection;
use crate::identity::jwt::claims::{self, Claims};
use crate::request::{Principal, Request};

/// How long requests that still carry an old cookie are given the session that replaced it.
pub const RENEWAL_MEMORY: Duration = Duration::from_secs(60);
const MAX_RENEWALS_REMEMBERED: u64 = 4096;
const MAX_RENEWAL_WAIT: Duration = Duration::from_secs(15);
/// Bounds the calls to the provider, which outlive the requests that began them.
static RENEWING: Semaphore = Semaphore::const_new(256);

/// Browsers and other replicas hold it under these names, which must outlast the fields' own.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Session {
    #[serde(rename = "claims")]
    pub claims: Claims,
    /// The names of the claims that the userinfo endpoint gave.
    #[serde(rename = "from_userinfo")]
    pub from_userinfo: Vec<String>,
    #[serde(rename = "refresh_token")]
    pub refresh_token: Option<String>,
    /// Unix times: the sign-in, and when the provider must be asked again.
    #[serde(rename = "started")]
    pub started: u64,
    #[serde(rename = "renew_at")]
    pub renew_at: u64,
}

impl Session {
    pub fn is_current(&self) -> bool {
        now() < self.renew_at
    }

    pub fn is_over(&self, max_age: Duration) -> bool {
        now() >= self.started + max_age.as_secs()
    }

    pub fn principal(&self, authenticator: ByteString, max_age: Duration) -> Result<Principal, Rejection> {
        let subject = claims::subject(&self.claims, "sub").map_err(Rejection::invalid)?;
        let expires = UNIX_EPOCH + Duration::from_secs(self.renew_at.min(self.started + max_age.as_secs()));
        Ok(Principal::new(authenticator, subject, self.claims.clone(), Some(expires)))
    }
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

type Renewal = Shared<BoxFuture<'static, Result<Session, ProviderError>>>;

/// A refresh token may be good for one use, so all of a page's requests share one renewal.
pub struct Renewals(moka::sync::Cache<Digest, Renewal>);

impl Default for Renewals {
    fn default() -> Self {
        let cache = moka::sync::Cache::builder().eviction_policy(moka::policy::EvictionPolicy::lru());
        Self(cache.max_capacity(MAX_RENEWALS_REMEMBERED).time_to_live(RENEWAL_MEMORY).build())
    }
}

impl Renewals {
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
                .ok_or_else(|| Rejection::invalid("the session has expired"))?;
            let key = Digest::of(format!("{} {token}", session.renew_at));
            let entry =
                self.0.entry(key).or_insert_with(|| start(key, session, client.clone(), shared.cloned()));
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
                    self.0.invalidate(&key);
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
fn start(key: Digest, session: Session, client: Arc<Client>, shared: Option<Arc<SharedRenewals>>) -> Renewal {
    let task = tokio::spawn(async move {
        let _turn = RENEWING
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
