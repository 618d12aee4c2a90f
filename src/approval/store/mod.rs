//! The approval store, on SQLite or PostgreSQL with the same SQL.

mod connect;
mod grants;
mod listen;
mod read;
mod row;
mod write;

use sqlx::AnyPool;
use sqlx::migrate::MigrateError;
use tokio::sync::OnceCell;

pub use connect::Location;
pub use read::{Cursor, Filter};
pub use write::{Opened, PendingLimits};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Query(#[from] sqlx::Error),
    #[error(transparent)]
    Migration(#[from] MigrateError),
    #[error("no answer in time")]
    NoAnswer,
}

pub struct Store {
    location: Location,
    pool: OnceCell<AnyPool>,
}

impl Store {
    /// Connects on first use, so a store that is down at the start stops nothing else.
    pub fn new(location: Location) -> Self {
        Self { location, pool: OnceCell::new() }
    }

    fn is_postgres(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    async fn pool(&self) -> Result<&AnyPool, StoreError> {
        self.pool.get_or_try_init(|| Box::pin(self.location.connect())).await
    }
}
