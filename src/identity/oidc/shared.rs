//! Lets one replica spend a refresh token, and hands its result to the others.

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, cmd};
use tokio::time::{Instant, sleep};

use super::client::ProviderError;
use super::seal::{Purpose, Sealer};
use super::session::{RENEWAL_MEMORY, Session};
use crate::digest::Digest;
use crate::outbound::RedisStore;

/// Longer than a refresh can take. After it, the claim of a replica that died lapses.
const CLAIM_TIME: Duration = Duration::from_secs(20);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_PERIOD: Duration = Duration::from_millis(25);

/// An entry is empty while a replica is at work, and then holds the new session, sealed.
pub struct SharedRenewals {
    pub store: Arc<RedisStore>,
    pub sealer: Arc<Sealer>,
}

impl SharedRenewals {
    /// Runs `refresh` unless another replica does. While the store is down, each runs its own.
    pub async fn once(
        &self,
        renewal: Digest,
        refresh: impl Future<Output = Result<Session, ProviderError>>,
    ) -> Result<Session, ProviderError> {
        let name = format!("doorward:renewal:{}", renewal.hex());
        let give_up = Instant::now() + CLAIM_TIME;
        let mut claim = cmd("SET");
        claim.arg(&name).arg("").arg("NX").arg("EX").arg(CLAIM_TIME.as_secs());
        loop {
            match self.run::<bool>(&claim).await {
                Some(true) => break,
                Some(false) => {}
                None => return refresh.await,
            }
            let entry = self.run::<Option<String>>(cmd("GET").arg(&name)).await.flatten();
            if let Some(sealed) = entry.filter(|sealed| !sealed.is_empty()) {
                return self.sealer.open(Purpose::Renewal, &renewal.0, &sealed).ok_or_else(|| {
                    ProviderError::Unavailable(
                        "another replica sealed it with a secret that this one lacks".into(),
                    )
                });
            }
            if Instant::now() > give_up {
                return Err(ProviderError::Unavailable("another replica did not finish it".into()));
            }
            sleep(POLL_PERIOD).await;
        }
        let renewed = refresh.await;
        match renewed
            .as_ref()
            .ok()
            .and_then(|session| self.sealer.seal(Purpose::Renewal, &renewal.0, session).ok())
        {
            Some(sealed) => {
                self.run::<()>(cmd("SET").arg(&name).arg(sealed).arg("EX").arg(RENEWAL_MEMORY.as_secs()))
                    .await
            }
            None => self.run::<()>(cmd("DEL").arg(&name)).await,
        };
        renewed
    }

    /// The store logs its own failures.
    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Option<T> {
        let query = |mut connection| async move { command.query_async::<T>(&mut connection).await };
        self.store.run(Instant::now() + COMMAND_TIMEOUT, query).await.ok()
    }
}
