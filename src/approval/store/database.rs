//! One interface to both databases. sqlx's `Any` driver cannot leave out the start-up parameter
//! that PgBouncer refuses, so only its row type is used.

use futures_util::future::BoxFuture;
use sqlx::any::AnyRow;
use sqlx::query::Query;
use sqlx::{Encode, PgPool, Postgres, SqlSafeStr, SqlStr, Sqlite, SqlitePool, Type};

use super::location::PostgresLocation;
use crate::approval::record::{Scope, storable};

pub enum Database {
    Postgres(PgPool, PostgresLocation),
    Sqlite(SqlitePool),
}

/// Rolled back if it is dropped.
pub enum Transaction {
    Postgres(sqlx::Transaction<'static, Postgres>),
    Sqlite(sqlx::Transaction<'static, Sqlite>),
}

pub struct Statement {
    sql: SqlStr,
    parameters: Vec<Parameter>,
}

enum Parameter {
    Text(String),
    Number(i64),
}

impl Database {
    pub fn begin(&self) -> BoxFuture<'_, sqlx::Result<Transaction>> {
        Box::pin(async move {
            match self {
                Self::Postgres(pool, location) => {
                    let begun = pool.begin_with(location.begin("statement_timeout")).await;
                    if matches!(begun, Err(sqlx::Error::Database(_))) {
                        // The password in PGPASSFILE may have changed.
                        pool.set_connect_options(location.options()?);
                    }
                    begun.map(Transaction::Postgres)
                }
                Self::Sqlite(pool) => pool.begin().await.map(Transaction::Sqlite),
            }
        })
    }

    /// On PostgreSQL even one statement gets a transaction, since a pooler keeps nothing between them.
    pub fn rows(&self, statement: Statement) -> BoxFuture<'_, sqlx::Result<Vec<AnyRow>>> {
        Box::pin(async move {
            if let Self::Sqlite(pool) = self {
                return statement.query().fetch_all(pool).await?.iter().map(AnyRow::try_from).collect();
            }
            let mut transaction = self.begin().await?;
            let rows = transaction.rows(statement).await?;
            transaction.commit().await.map(|()| rows)
        })
    }
}

impl Transaction {
    pub fn rows(&mut self, statement: Statement) -> BoxFuture<'_, sqlx::Result<Vec<AnyRow>>> {
        Box::pin(async move {
            match self {
                Self::Postgres(open) => {
                    statement.query().fetch_all(&mut **open).await?.iter().map(AnyRow::try_from).collect()
                }
                Self::Sqlite(open) => {
                    statement.query().fetch_all(&mut **open).await?.iter().map(AnyRow::try_from).collect()
                }
            }
        })
    }

    /// The row of a statement that gives at most one.
    pub async fn row(&mut self, statement: Statement) -> sqlx::Result<Option<AnyRow>> {
        Ok(self.rows(statement).await?.pop())
    }

    pub async fn run(&mut self, statement: Statement) -> sqlx::Result<()> {
        self.rows(statement).await.map(drop)
    }

    pub async fn commit(self) -> sqlx::Result<()> {
        match self {
            Self::Postgres(open) => open.commit().await,
            Self::Sqlite(open) => open.commit().await,
        }
    }
}

impl Statement {
    pub fn new(sql: impl SqlSafeStr) -> Self {
        Self { sql: sql.into_sql_str(), parameters: Vec::new() }
    }

    pub fn text(mut self, text: &str) -> Self {
        self.parameters.push(Parameter::Text(storable(text)));
        self
    }

    pub fn number(mut self, number: i64) -> Self {
        self.parameters.push(Parameter::Number(number));
        self
    }

    /// Kind, session, requester, authenticator, host, approvers and tenant, in that order.
    pub fn scope(self, scope: &Scope) -> Self {
        let Scope { kind, session, requested_by, authenticator, host, approvers, tenant } = scope;
        [kind, session, requested_by, authenticator, host, approvers, tenant]
            .into_iter()
            .fold(self, |statement, part| statement.text(part))
    }

    fn query<D>(self) -> Query<'static, D, D::Arguments>
    where
        D: sqlx::Database,
        String: Encode<'static, D> + Type<D>,
        i64: Encode<'static, D> + Type<D>,
    {
        self.parameters.into_iter().fold(sqlx::query(self.sql), |query, parameter| match parameter {
            Parameter::Text(text) => query.bind(text),
            Parameter::Number(number) => query.bind(number),
        })
    }
}
