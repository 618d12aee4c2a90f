//! Where the store is, and how it is brought up to date and connected to.

mod postgres_url;

use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{AnyConnection, AnyPool, Connection, SqlStr};
use tokio::time::timeout;

use super::StoreError;
use crate::load::ConfigContext;

const MIGRATIONS: [(i64, &str, &str); 1] = [(1, "approvals", include_str!("migrations/0001_approvals.sql"))];
const POSTGRES_CONNECTIONS: u32 = 8;
const POSTGRES_SETUP: &str = "SET statement_timeout = '10s'; SET idle_in_transaction_session_timeout = '10s'";
const SQLITE_SETUP: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON";
const SQLITE_RETRIES: u32 = 5;
const SQLITE_RETRY_PAUSE: Duration = Duration::from_millis(50);
const CONNECTION_WAIT: Duration = Duration::from_secs(5);
/// After a failover an idle connection is silent, and its caller needs time left to make a new one.
const IDLE_PING_WAIT: Duration = Duration::from_millis(500);

pub enum Location {
    Sqlite { url: String, file: PathBuf },
    Postgres(String),
}

impl Location {
    pub fn parse(text: &str, cx: &ConfigContext) -> Option<Self> {
        let fix = "write sqlite:FILE or postgres://USER:PASSWORD@HOST/DATABASE";
        if let Some(file) = text.strip_prefix("sqlite:").map(|file| file.strip_prefix("//").unwrap_or(file)) {
            if file.is_empty() || file.contains('?') || file.contains(":memory:") {
                return cx.fail("this does not name a file", fix);
            }
            let file = cx.check(std::path::absolute(cx.resolve(Path::new(file))), fix)?;
            let path = percent_encoding::utf8_percent_encode(
                &file.to_string_lossy(),
                percent_encoding::NON_ALPHANUMERIC,
            )
            .to_string();
            return Some(Self::Sqlite {
                url: format!("sqlite://{}?mode=rwc", path.replace("%2F", "/")),
                file,
            });
        }
        if !text.starts_with("postgres://") && !text.starts_with("postgresql://") {
            return cx.fail("this is not a store's URL", fix);
        }
        postgres_url::compile(text, cx).map(Self::Postgres)
    }

    pub fn url(&self) -> &str {
        let (Self::Sqlite { url, .. } | Self::Postgres(url)) = self;
        url
    }

    pub(super) async fn connect(&self) -> Result<AnyPool, StoreError> {
        sqlx::any::install_default_drivers();
        let mut migrated;
        let (options, setup) = match self {
            Self::Postgres(_) => {
                migrated = self.migrate().await;
                // The pool's own checks have no time limit, so a server that vanished would keep the place.
                let options = AnyPoolOptions::new()
                    .max_connections(POSTGRES_CONNECTIONS)
                    .test_before_acquire(false)
                    .before_acquire(|connection, _| Box::pin(answers(connection, IDLE_PING_WAIT)))
                    .after_release(|connection, _| Box::pin(answers(connection, CONNECTION_WAIT)));
                (options, POSTGRES_SETUP)
            }
            Self::Sqlite { file, .. } => {
                // Payloads are private. If this fails, the file exists or SQLite will say what is wrong.
                let _ =
                    tokio::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file).await;
                migrated = self.migrate().await;
                // SQLite has no lock for migrations: of two first starts one fails, and then finds the work done.
                for _ in 0..SQLITE_RETRIES {
                    if migrated.is_err() {
                        tokio::time::sleep(SQLITE_RETRY_PAUSE).await;
                        migrated = self.migrate().await;
                    }
                }
                // One connection: SQLite has one writer anyway, and waiting for it in the pool is fair.
                (AnyPoolOptions::new().max_connections(1), SQLITE_SETUP)
            }
        };
        migrated?;
        let options = options.acquire_timeout(CONNECTION_WAIT).after_connect(move |connection, _| {
            Box::pin(async move { sqlx::raw_sql(setup).execute(connection).await.map(drop) })
        });
        Ok(options.connect_lazy(self.url())?)
    }

    /// On a connection of its own, whose failure names the cause where the pool would only time out.
    async fn migrate(&self) -> Result<(), StoreError> {
        let connecting = timeout(CONNECTION_WAIT, AnyConnection::connect(self.url()));
        let mut connection = connecting.await.map_err(|_| StoreError::NoAnswer)??;
        if matches!(self, Self::Sqlite { .. }) {
            sqlx::raw_sql(SQLITE_SETUP).execute(&mut connection).await?;
        }
        let migration = |(version, name, sql): (i64, &'static str, &'static str)| {
            Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
        };
        let migrator = Migrator::with_migrations(MIGRATIONS.map(migration).into());
        migrator.run_direct(None, &mut connection, false).await?;
        Ok(connection.close().await?)
    }
}

async fn answers(connection: &mut AnyConnection, within: Duration) -> sqlx::Result<bool> {
    timeout(within, connection.ping()).await.unwrap_or(Err(sqlx::Error::PoolTimedOut)).map(|()| true)
}
