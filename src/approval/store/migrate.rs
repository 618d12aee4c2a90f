//! Brings the tables up to date, in one transaction. A store that is up to date is only read.

use sqlx::migrate::{Migrate, MigrateError, Migration, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqlStr, SqliteConnection};

use super::StoreError;
use super::location::PostgresLocation;

const MIGRATIONS: [(i64, &str, &str); 2] = [
    (1, "approvals", include_str!("migrations/0001_approvals.sql")),
    (2, "tenants and notifications", include_str!("migrations/0002_tenants_and_notifications.sql")),
];
const LATEST: i64 = MIGRATIONS[MIGRATIONS.len() - 1].0;
const LEDGER: &str = "_sqlx_migrations";
const INSUFFICIENT_PRIVILEGE: &str = "42501";
const DUPLICATE_TABLE: &str = "42P07";

/// The store's version before and after. An empty store is at 0.
#[derive(Clone, Copy)]
pub struct Migrated {
    pub from: i64,
    pub to: i64,
}

pub async fn sqlite(connection: &mut SqliteConnection) -> Result<Migrated, StoreError> {
    let mut from = sqlite_version(connection).await?;
    if from < LATEST {
        let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
        from = sqlite_version(&mut transaction).await?;
        migrator().run_direct(None, &mut *transaction, false).await?;
        transaction.commit().await?;
    }
    Ok(Migrated { from, to: LATEST })
}

pub async fn postgres(
    connection: &mut PgConnection,
    location: &PostgresLocation,
) -> Result<Migrated, StoreError> {
    let mut transaction = connection.begin_with(location.begin("statement_timeout")).await?;
    let mut from = postgres_version(&mut transaction, location).await?;
    transaction.commit().await?;
    if from < LATEST {
        // Work on a large table may take long. Waiting for its lock may not, as every query queues behind.
        let mut transaction = connection.begin_with(location.begin("lock_timeout")).await?;
        let lock = "SELECT 1 FROM pg_advisory_xact_lock(hashtext('doorward_migrations'))";
        sqlx::query(lock).execute(&mut *transaction).await?;
        from = postgres_version(&mut transaction, location).await?;
        if from < LATEST {
            change_tables(&mut transaction, location).await.map_err(explain)?;
        }
        transaction.commit().await?;
    }
    Ok(Migrated { from, to: LATEST })
}

async fn change_tables(
    connection: &mut PgConnection,
    location: &PostgresLocation,
) -> Result<(), MigrateError> {
    if let Some(schema) = &location.schema {
        // `IF NOT EXISTS` would need the right to create schemas even where this one exists.
        let find = sqlx::query("SELECT 1 FROM pg_namespace WHERE nspname::text = $1").bind(schema);
        if find.fetch_all(&mut *connection).await?.is_empty() {
            sqlx::query(AssertSqlSafe(format!("CREATE SCHEMA \"{schema}\"")))
                .execute(&mut *connection)
                .await?;
        }
    }
    migrator().run_direct(None, connection, false).await
}

async fn sqlite_version(connection: &mut SqliteConnection) -> Result<i64, StoreError> {
    let find = sqlx::query("SELECT 1 FROM sqlite_master WHERE name = $1").bind(LEDGER);
    if find.fetch_all(&mut *connection).await?.is_empty() { Ok(0) } else { version(connection, LEDGER).await }
}

async fn postgres_version(
    connection: &mut PgConnection,
    location: &PostgresLocation,
) -> Result<i64, StoreError> {
    let find = "SELECT quote_ident(schemaname) || '.' || tablename FROM pg_tables \
                WHERE schemaname::text = COALESCE($1, current_schema()::text) AND tablename::text = $2";
    let find = sqlx::query_scalar::<_, String>(find).bind(&location.schema).bind(LEDGER);
    match find.fetch_all(&mut *connection).await?.pop() {
        Some(ledger) => version(connection, &ledger).await,
        None => Ok(0),
    }
}

/// Every program that uses sqlx gives its ledger the same name, so the checksums tell whose this is.
async fn version(connection: &mut impl Migrate, ledger: &str) -> Result<i64, StoreError> {
    let (applied, known) = (connection.list_applied_migrations(ledger).await?, migrator());
    let is_ours = applied.iter().zip(known.iter()).all(|(applied, known)| applied.checksum == known.checksum);
    match applied.last().map_or(0, |last| last.version) {
        _ if !is_ours => Err(StoreError::Foreign(format!("the table {ledger}"))),
        version if version > LATEST => Err(StoreError::Newer(version)),
        version => Ok(version),
    }
}

/// Without sqlx's lock, which belongs to a session and so would be lost in a pooler.
fn migrator() -> Migrator {
    let migration = |(version, name, sql): (i64, &'static str, &'static str)| {
        Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
    };
    let mut migrator = Migrator::with_migrations(MIGRATIONS.map(migration).into());
    migrator.set_locking(false);
    migrator
}

fn explain(error: MigrateError) -> StoreError {
    if let MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) = &error
        && let Some(cause) = cause.as_database_error()
    {
        match cause.code().as_deref() {
            Some(INSUFFICIENT_PRIVILEGE) => return StoreError::MayNotMigrate(cause.message().to_owned()),
            Some(DUPLICATE_TABLE) => return StoreError::Foreign(format!("{}, and it", cause.message())),
            _ => {}
        }
    }
    error.into()
}
