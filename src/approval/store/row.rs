//! Rows as records.

use sqlx::Row;
use sqlx::any::AnyRow;

use crate::approval::record::{Event, Grant, Record, Scope, Settlement, Status};

/// A query of all that this file reads from a table. With `*`, a statement that is prepared already would break
/// when a later release adds a column under it.
macro_rules! select {
    (records $rest:literal) => {
        concat!(
            "SELECT id, status, summary, payload, route, method, path, binding, created_at, expires_at, use_within, ",
            "decided_at, decided_by, decided_via, note, used_at, approvals_needed, approved_by, ",
            "kind, session, requested_by, authenticator, host, approvers, tenant FROM approvals ",
            $rest
        )
    };
    (events $rest:literal) => {
        concat!("SELECT at, event, actor, detail FROM approval_events ", $rest)
    };
    (grants $rest:literal) => {
        concat!(
            "SELECT id, granted_by, created_at, expires_at, revoked_at, revoked_by, ",
            "kind, session, requested_by, authenticator, host, approvers, tenant FROM grants ",
            $rest
        )
    };
}
pub(super) use select;

pub fn record(row: &AnyRow) -> sqlx::Result<Record> {
    let status: String = row.try_get("status")?;
    Ok(Record {
        id: row.try_get("id")?,
        status: Status::parse(&status).ok_or_else(|| sqlx::Error::Decode("an unknown status".into()))?,
        scope: scope(row)?,
        summary: row.try_get("summary")?,
        payload: row.try_get("payload")?,
        route: row.try_get("route")?,
        method: row.try_get("method")?,
        path: row.try_get("path")?,
        binding: row.try_get("binding")?,
        created_at: row.try_get("created_at")?,
        expires_at: row.try_get("expires_at")?,
        use_within: row.try_get("use_within")?,
        settlement: Settlement {
            at: row.try_get("decided_at")?,
            by: row.try_get("decided_by")?,
            via: row.try_get("decided_via")?,
            note: row.try_get("note")?,
        },
        used_at: row.try_get("used_at")?,
        approvals_needed: row.try_get("approvals_needed")?,
        approved_by: approved_by(row)?,
    })
}

pub fn approved_by(row: &AnyRow) -> sqlx::Result<Vec<String>> {
    serde_json::from_str(&row.try_get::<String, _>("approved_by")?).map_err(sqlx::Error::decode)
}

pub fn event(row: &AnyRow) -> sqlx::Result<Event> {
    Ok(Event {
        at: row.try_get("at")?,
        event: row.try_get("event")?,
        actor: row.try_get("actor")?,
        detail: row.try_get("detail")?,
    })
}

pub fn grant(row: &AnyRow) -> sqlx::Result<Grant> {
    Ok(Grant {
        id: row.try_get("id")?,
        scope: scope(row)?,
        granted_by: row.try_get("granted_by")?,
        created_at: row.try_get("created_at")?,
        expires_at: row.try_get("expires_at")?,
        revoked_at: row.try_get("revoked_at")?,
        revoked_by: row.try_get("revoked_by")?,
    })
}

pub fn id(row: &AnyRow) -> sqlx::Result<String> {
    row.try_get("id")
}

fn scope(row: &AnyRow) -> sqlx::Result<Scope> {
    Ok(Scope {
        kind: row.try_get("kind")?,
        session: row.try_get("session")?,
        requested_by: row.try_get("requested_by")?,
        authenticator: row.try_get("authenticator")?,
        host: row.try_get("host")?,
        approvers: row.try_get("approvers")?,
        tenant: row.try_get("tenant")?,
    })
}
