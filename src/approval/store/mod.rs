//! The approval store, on SQLite or PostgreSQL with the same SQL.

mod connect;
mod database;
mod grants;
mod listen;
mod location;
mod migrate;
mod outbox;
mod read;
mod row;
mod settle;
mod write;

use sqlx::any::AnyRow;
use sqlx::migrate::MigrateError;
use tokio::sync::OnceCell;

pub use location::Location;
pub use migrate::Migrated;
pub use outbox::{Notification, Subscription};
pub use read::{Cursor, Filter};
pub use settle::{Settled, Vote};
pub use write::{Opened, PendingLimits};

use database::{Database, Statement, Transaction};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Query(#[from] sqlx::Error),
    #[error(transparent)]
    Migration(#[from] MigrateError),
    #[error("no answer in time")]
    NoAnswer,
    #[error("a newer release of Doorward has migrated the store to version {0}; upgrade this one")]
    Newer(i64),
    #[error("{0} is not Doorward's; give Doorward a SQLite file or an `approvals.schema` of its own")]
    Foreign(String),
    #[error(
        "the tables need a migration that this role may not make ({0}); run `doorward migrate` as their owner"
    )]
    MayNotMigrate(String),
}

pub struct Store {
    location: Location,
    database: OnceCell<Database>,
}

impl Store {
    /// Connects on first use, so a store that is down at the start stops nothing else.
    pub fn new(location: Location) -> Self {
        Self { location, database: OnceCell::new() }
    }

    /// Brings the tables up to date, as the first use would.
    pub async fn migrate(&self) -> Result<Migrated, StoreError> {
        self.location.migrate().await
    }

    fn is_postgres(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    async fn database(&self) -> Result<&Database, StoreError> {
        self.database.get_or_try_init(|| Box::pin(self.location.connect())).await
    }

    async fn begin(&self) -> Result<Transaction, StoreError> {
        Ok(self.database().await?.begin().await?)
    }

    /// Runs one statement by itself.
    async fn all<T>(
        &self,
        statement: Statement,
        read: fn(&AnyRow) -> sqlx::Result<T>,
    ) -> Result<Vec<T>, StoreError> {
        let rows = self.database().await?.rows(statement).await?;
        Ok(rows.iter().map(read).collect::<Result<_, _>>()?)
    }

    async fn run(&self, statement: Statement) -> Result<(), StoreError> {
        self.all(statement, |_| Ok(())).await.map(drop)
    }
}
