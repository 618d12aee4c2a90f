//! Queries.

use std::collections::HashSet;
use std::fmt;

use sqlx::{AssertSqlSafe, Row};

use super::database::Statement;
use super::{Store, StoreError, row};
use crate::approval::record::{Event, Record, Scope, Status, now};

/// An empty text or `None` does not narrow the list.
pub struct Filter {
    /// Always narrows it.
    pub tenants: Vec<String>,
    pub status: Option<Status>,
    pub session: String,
    pub kind: String,
    pub requested_by: String,
    /// Searched for in the summary, kind, requester, session and note.
    pub text: String,
    pub from: Option<i64>,
    pub to: Option<i64>,
    pub after: Option<Cursor>,
}

pub struct Cursor(i64, String);

impl Cursor {
    pub fn at(record: &Record) -> Self {
        Self(record.created_at, record.id.clone())
    }

    pub fn parse(text: &str) -> Option<Self> {
        text.split_once('.').and_then(|(time, id)| Some(Self(time.parse().ok()?, id.to_owned())))
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.{}", self.0, self.1)
    }
}

impl Store {
    pub async fn get(&self, id: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.all(Statement::new(row::select!(records "WHERE id = $1")).text(id), row::record).await?.pop())
    }

    pub async fn get_existing(&self, id: &str) -> Result<Record, StoreError> {
        Ok(self.get(id).await?.ok_or(sqlx::Error::RowNotFound)?)
    }

    pub async fn history(&self, id: &str) -> Result<Vec<Event>, StoreError> {
        self.all(
            Statement::new(row::select!(events "WHERE approval_id = $1 ORDER BY at, stage")).text(id),
            row::event,
        )
        .await
    }

    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Record>, StoreError> {
        // Only fixed text and numbers go into the SQL; what the caller wrote is bound.
        let mut sql = format!(
            row::select!(records "WHERE {} AND created_at >= {} AND created_at < {}"),
            among_tenants(&filter.tenants),
            filter.from.unwrap_or(0),
            filter.to.unwrap_or(i64::MAX)
        );
        sql += &match filter.status {
            Some(Status::Pending) => format!(" AND status = 'pending' AND expires_at > {}", now()),
            Some(Status::Expired) => {
                format!(" AND (status = 'expired' OR status = 'pending' AND expires_at <= {})", now())
            }
            Some(status) => format!(" AND status = '{}'", status.name()),
            None => String::new(),
        };
        let pattern = format!("%{}%", filter.text.replace('!', "!!").replace('%', "!%").replace('_', "!_"));
        let searched = "LOWER(summary || ' ' || kind || ' ' || requested_by || ' ' || session || ' ' || note) LIKE LOWER(?) ESCAPE '!'";
        let (time, id) = filter.after.as_ref().map_or((0, ""), |Cursor(time, id)| (*time, id));
        let older = format!("created_at <= {time} AND (created_at < {time} OR id < ?)");
        let conditions = [
            ("session = ?", filter.session.as_str()),
            ("kind = ?", &filter.kind),
            ("requested_by = ?", &filter.requested_by),
            (searched, if filter.text.is_empty() { "" } else { &pattern }),
            (&older, id),
        ];
        let conditions: Vec<_> = conditions.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        for (index, (condition, _)) in conditions.iter().enumerate() {
            sql += &format!(
                " AND {}",
                condition.replace('?', &format!("${}", filter.tenants.len() + index + 1))
            );
        }
        sql += &format!(" ORDER BY created_at DESC, id DESC LIMIT {limit}");
        let values =
            filter.tenants.iter().map(String::as_str).chain(conditions.iter().map(|(_, value)| *value));
        let statement = values.fold(Statement::new(AssertSqlSafe(sql)), Statement::text);
        self.all(statement, row::record).await
    }

    /// Whether the same request has a decision that it has not come back for.
    pub async fn has_open_decision(&self, binding: &str) -> Result<bool, StoreError> {
        let sql = "SELECT id FROM approvals WHERE joinable = 1 AND binding = $1 \
                   AND status <> 'pending' AND status <> 'expired' AND decided_at + use_within > $2";
        Ok(!self.all(Statement::new(sql).text(binding).number(now()), row::id).await?.is_empty())
    }

    /// Read as one row: thousands of rows would keep SQLite's one connection from decisions.
    pub async fn pending_ids(&self) -> Result<HashSet<String>, StoreError> {
        let sql = "SELECT COALESCE(string_agg(id, ' '), '') AS id FROM approvals WHERE status = 'pending'";
        let joined = self.all(Statement::new(sql), row::id).await?.pop().unwrap_or_default();
        Ok(joined.split_whitespace().map(String::from).collect())
    }

    pub async fn pending_ids_in(&self, scope: &Scope) -> Result<Vec<String>, StoreError> {
        let sql = "SELECT id FROM approvals WHERE status = 'pending' AND kind = $1 AND session = $2 \
                   AND requested_by = $3 AND authenticator = $4 AND host = $5 AND approvers = $6 AND tenant = $7";
        self.all(Statement::new(sql).scope(scope), row::id).await
    }

    pub async fn overdue_ids(&self, time: i64) -> Result<Vec<String>, StoreError> {
        let sql = "SELECT id FROM approvals WHERE status = 'pending' AND expires_at <= $1 LIMIT 500";
        self.all(Statement::new(sql).number(time), row::id).await
    }

    pub async fn count_pending(&self) -> Result<i64, StoreError> {
        let statement = Statement::new("SELECT COUNT(*) FROM approvals WHERE status = 'pending'");
        Ok(self.all(statement, |row| row.try_get(0)).await?.pop().unwrap_or(0))
    }
}

/// A condition that takes `tenants` as the statement's first parameters.
pub(super) fn among_tenants(tenants: &[String]) -> String {
    if tenants.is_empty() {
        return "1 = 0".into();
    }
    let places: Vec<String> = (1..=tenants.len()).map(|number| format!("${number}")).collect();
    // SQLite uses a partial index only if the query repeats its condition.
    let indexed = if tenants.iter().any(String::is_empty) { "" } else { " AND tenant <> ''" };
    format!("tenant IN ({}){indexed}", places.join(", "))
}
