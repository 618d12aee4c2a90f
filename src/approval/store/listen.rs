//! Hears of other replicas' decisions through PostgreSQL's LISTEN, on one connection for all held requests.

use std::sync::Weak;
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{AssertSqlSafe, Row};
use tokio::time::timeout;

use super::database::Statement;
use super::{Location, Store, StoreError};
use crate::approval::waiters::Waiters;

pub const CHANNEL: &str = "doorward_approvals";
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// How often an idle listener checks that its store is still in use, and its server still there.
const IDLE_CHECK: Duration = Duration::from_secs(30);
const BACKEND: &str = "SELECT pg_backend_pid()";

impl Store {
    /// What it misses while it is disconnected, the poll finds. Behind a transaction pooler, that is everything.
    pub async fn listen(store: Weak<Self>, waiters: Weak<Waiters>) {
        while let Some(store) = store.upgrade() {
            let connected = timeout(IDLE_CHECK, store.listener()).await;
            drop(store);
            match connected {
                Ok(Ok(Some(listener))) => drop(relay(listener, &waiters).await),
                Ok(Ok(None)) => return,
                _ => {}
            }
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    /// `None` where there is no session to listen in. A pooler would pass our notices to its other clients.
    async fn listener(&self) -> Result<Option<PgListener>, StoreError> {
        let Location::Postgres(location) = &self.location else { return Ok(None) };
        self.database().await?;
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let mut listener = PgListener::connect_with(&pool.connect_lazy_with(location.options()?)).await?;
        // A session of our own is never lent to another connection, and never changes.
        let before = backend(&mut listener).await?;
        let mut other = self.begin().await?;
        let others = other.row(Statement::new(BACKEND)).await?.map(|row| row.try_get(0)).transpose()?;
        // First, or replicas could each hold one of a pooler's last connections and wait for another.
        other.commit().await?;
        let is_own = others != Some(before) && backend(&mut listener).await? == before;
        if !is_own {
            tracing::info!(event = "approval_store_pooled");
        }
        Ok(is_own.then_some(listener))
    }
}

async fn backend(listener: &mut PgListener) -> sqlx::Result<i32> {
    let rows = sqlx::Executor::fetch_all(listener, BACKEND).await?;
    rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)
}

async fn relay(mut listener: PgListener, waiters: &Weak<Waiters>) -> sqlx::Result<()> {
    listener.ignore_pool_close_event(true);
    listener.listen(CHANNEL).await?;
    loop {
        let heard = timeout(IDLE_CHECK, listener.recv()).await;
        let Some(waiters) = waiters.upgrade() else { return Ok(()) };
        match heard {
            Ok(notification) => waiters.wake(notification?.payload()),
            Err(_) => {
                let probe = sqlx::raw_sql(AssertSqlSafe(format!("LISTEN {CHANNEL}"))).execute(&mut listener);
                timeout(IDLE_CHECK, probe).await.map_err(|_| sqlx::Error::PoolTimedOut)??;
            }
        }
    }
}
