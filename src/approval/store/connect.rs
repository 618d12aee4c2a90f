//! Connections to the store.

use std::path::Path;
use std::time::Duration;

use sqlx::postgres::PgPoolOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Connection, PgConnection, SqliteConnection};
use tokio::time::timeout;

use super::database::Database;
use super::location::PostgresLocation;
use super::migrate::{self, Migrated};
use super::{Location, StoreError};

const POSTGRES_CONNECTIONS: u32 = 8;
const SQLITE_RETRIES: u32 = 5;
const SQLITE_RETRY_PAUSE: Duration = Duration::from_millis(50);
const CONNECTION_WAIT: Duration = Duration::from_secs(5);
/// After a failover an idle connection is silent, and its caller needs time left to make a new one.
const IDLE_PING_WAIT: Duration = Duration::from_millis(500);

impl Location {
    pub(super) async fn connect(&self) -> Result<Database, StoreError> {
        let Migrated { from, to } = self.migrate().await?;
        if from != to {
            tracing::info!(event = "approval_store_migrated", from, to);
        }
        Ok(match self {
            Self::Postgres(location) => {
                // The pool's own checks have no time limit, so a server that vanished would keep the place.
                let pool = PgPoolOptions::new()
                    .max_connections(POSTGRES_CONNECTIONS)
                    .acquire_timeout(CONNECTION_WAIT)
                    .test_before_acquire(false)
                    .before_acquire(|connection, _| Box::pin(answers(connection, IDLE_PING_WAIT)))
                    .after_release(|connection, _| Box::pin(answers(connection, CONNECTION_WAIT)));
                Database::Postgres(pool.connect_lazy_with(location.options()?), location.clone())
            }
            Self::Sqlite(file) => {
                // One connection: SQLite has one writer anyway, and waiting for it in the pool is fair.
                let pool = SqlitePoolOptions::new().max_connections(1).acquire_timeout(CONNECTION_WAIT);
                Database::Sqlite(pool.connect_lazy_with(sqlite_options(file)))
            }
        })
    }

    /// On a connection of its own, whose failure names the cause where the pool would only time out.
    pub(super) async fn migrate(&self) -> Result<Migrated, StoreError> {
        match self {
            Self::Postgres(location) => {
                let mut connection = connect_to_postgres(location).await?;
                let migrated = migrate::postgres(&mut connection, location).await?;
                Ok(connection.close().await.map(|()| migrated)?)
            }
            Self::Sqlite(file) => {
                let mut connection = connect_to_sqlite(file).await?;
                let migrated = migrate::sqlite(&mut connection).await?;
                Ok(connection.close().await.map(|()| migrated)?)
            }
        }
    }
}

async fn connect_to_postgres(location: &PostgresLocation) -> Result<PgConnection, StoreError> {
    let options = location.options()?;
    Ok(timeout(CONNECTION_WAIT, PgConnection::connect_with(&options))
        .await
        .map_err(|_| StoreError::NoAnswer)??)
}

async fn connect_to_sqlite(file: &Path) -> sqlx::Result<SqliteConnection> {
    // Payloads are private. If this fails, the file exists or SQLite will say what is wrong.
    let _ = tokio::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file).await;
    let options = sqlite_options(file);
    // The switch to WAL does not wait for its lock, so of two first starts one can fail.
    for _ in 0..SQLITE_RETRIES {
        if let Ok(connection) = SqliteConnection::connect_with(&options).await {
            return Ok(connection);
        }
        tokio::time::sleep(SQLITE_RETRY_PAUSE).await;
    }
    SqliteConnection::connect_with(&options).await
}

fn sqlite_options(file: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(file)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .foreign_keys(true)
}

async fn answers(connection: &mut PgConnection, within: Duration) -> sqlx::Result<bool> {
    timeout(within, connection.ping()).await.unwrap_or(Err(sqlx::Error::PoolTimedOut)).map(|()| true)
}
