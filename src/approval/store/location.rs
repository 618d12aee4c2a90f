//! Where the store is.

mod postgres_url;

use std::path::{Path, PathBuf};

use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, SqlSafeStr, SqlStr};

use crate::load::{ConfigContext, Fingerprint};

/// PostgreSQL would cut a longer name short.
const MAX_SCHEMA_BYTES: usize = 63;

pub enum Location {
    Sqlite(PathBuf),
    Postgres(PostgresLocation),
}

#[derive(Clone)]
pub struct PostgresLocation {
    url: String,
    /// Safe between double quotes. Without one, the role's search path decides.
    pub(super) schema: Option<String>,
}

impl Location {
    /// `cx` is the `approvals` section.
    pub fn compile(store: &str, schema: &Option<String>, cx: &ConfigContext) -> Option<Self> {
        let schema = cx.optional("schema", schema, |name, cx| compile_schema(name, cx));
        let (fix, at_store) =
            ("write sqlite:FILE or postgres://USER:PASSWORD@HOST/DATABASE", cx.key("store"));
        if let Some(file) = store.strip_prefix("sqlite:").map(|file| file.strip_prefix("//").unwrap_or(file))
        {
            if file.is_empty() || file.contains('?') || file.contains(":memory:") {
                return at_store.fail("this does not name a file", fix);
            }
            // `schema` is ignored, so that one policy serves a laptop's SQLite and production's PostgreSQL.
            return at_store.check(std::path::absolute(cx.resolve(Path::new(file))), fix).map(Self::Sqlite);
        }
        if !store.starts_with("postgres://") && !store.starts_with("postgresql://") {
            return at_store.fail("this is not a store's URL", fix);
        }
        Some(Self::Postgres(PostgresLocation {
            url: postgres_url::compile(store, &at_store)?,
            schema: schema?,
        }))
    }

    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::Sqlite(file) => Fingerprint::of(file),
            Self::Postgres(PostgresLocation { url, schema }) => Fingerprint::of(schema).and(url),
        }
    }
}

impl PostgresLocation {
    /// A pooler refuses `extra_float_digits`, and would mix up the named statements of its clients.
    pub(super) fn options(&self) -> sqlx::Result<PgConnectOptions> {
        Ok(self.url.parse::<PgConnectOptions>()?.extra_float_digits(None).statement_cache_capacity(0))
    }

    /// Begins a transaction in which the setting `timeout` is 10 seconds. Nothing is set for the
    /// session, which behind a pooler is shared with strangers.
    pub(super) fn begin(&self, timeout: &'static str) -> SqlStr {
        let mut sql = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL {timeout} = '10s'; \
             SET LOCAL idle_in_transaction_session_timeout = '10s'"
        );
        if let Some(schema) = &self.schema {
            sql += &format!("; SET LOCAL search_path = \"{schema}\"");
        }
        AssertSqlSafe(sql).into_sql_str()
    }
}

fn compile_schema(name: &str, cx: &ConfigContext) -> Option<String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if !is_plain || name.is_empty() || name.len() > MAX_SCHEMA_BYTES || name.starts_with("pg_") {
        return cx.fail(
            format!("{name:?} is not a schema's name"),
            "use up to 63 letters, digits, `_` and `-`, and do not start with `pg_`",
        );
    }
    Some(name.to_owned())
}
