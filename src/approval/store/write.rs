//! Changes to records. Each is one conditional statement, in one transaction with its history event.

use sqlx::{AnyConnection, Row};

use super::listen::CHANNEL;
use super::row::{self, Bind};
use super::{Store, StoreError};
use crate::approval::record::{Record, Settlement, Status, now};

#[derive(Clone, Copy)]
pub struct PendingLimits {
    pub overall: i64,
    pub per_requester: i64,
}

pub enum Opened {
    Created,
    /// The same request has a record already.
    Joined(Box<Record>),
    RequesterFull,
    Full,
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Requested,
    Granted,
    Resolved,
    Used,
}

impl Store {
    /// Joins the open record of the same request, or else stores `record`.
    pub async fn open(
        &self,
        record: &Record,
        joinable: bool,
        caps: PendingLimits,
    ) -> Result<Opened, StoreError> {
        let mut transaction = self.exclusive().await?;
        // An answer that has waited too long for its request is no longer that request's.
        let lapse = "UPDATE approvals SET joinable = 0 WHERE joinable = 1 AND binding = $1 \
                     AND (CASE WHEN status IN ('approved', 'rejected') THEN decided_at ELSE expires_at END) + use_within <= $2";
        sqlx::query(lapse).text(&record.binding).bind(now()).execute(&mut *transaction).await?;
        let open =
            sqlx::query("SELECT * FROM approvals WHERE joinable = 1 AND binding = $1").text(&record.binding);
        let opened =
            match open.fetch_optional(&mut *transaction).await?.as_ref().map(row::record).transpose()? {
                Some(open) => {
                    // The requester hears once that nobody decided; the next try asks afresh.
                    if open.status_now() == Status::Expired {
                        sqlx::query("UPDATE approvals SET joinable = 0 WHERE id = $1")
                            .text(&open.id)
                            .execute(&mut *transaction)
                            .await?;
                    }
                    Opened::Joined(Box::new(open))
                }
                None => create(&mut transaction, record, joinable, caps).await?,
            };
        transaction.commit().await?;
        Ok(opened)
    }

    pub async fn insert_settled(&self, record: &Record) -> Result<(), StoreError> {
        let mut transaction = self.pool().await?.begin().await?;
        insert(&mut transaction, record, false).await?;
        add_event(
            &mut transaction,
            &record.id,
            Stage::Resolved,
            &record.settlement.by,
            &resolution(record.status, &record.settlement),
        )
        .await?;
        if record.used_at != 0 {
            add_event(&mut transaction, &record.id, Stage::Used, &record.scope.requested_by, "").await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Of racing calls, one gets the record's creation time and the others `None`. An overdue record can only expire.
    pub async fn settle(
        &self,
        id: &str,
        status: Status,
        settlement: &Settlement,
    ) -> Result<Option<i64>, StoreError> {
        let sql = "UPDATE approvals SET status = $1, decided_at = $2, decided_by = $3, decided_via = $4, note = $5 \
                   WHERE id = $6 AND status = 'pending' AND expires_at > $7 RETURNING created_at";
        let mut transaction = self.pool().await?.begin().await?;
        let statement = sqlx::query(sql)
            .text(status.name())
            .bind(settlement.at)
            .text(&settlement.by)
            .text(&settlement.via);
        let statement =
            statement.text(&settlement.note).text(id).bind(if status == Status::Expired { 0 } else { now() });
        let Some(row) = statement.fetch_all(&mut *transaction).await?.pop() else { return Ok(None) };
        add_event(&mut transaction, id, Stage::Resolved, &settlement.by, &resolution(status, settlement))
            .await?;
        if self.is_postgres() {
            sqlx::query("SELECT 1 FROM pg_notify($1, $2)")
                .text(CHANNEL)
                .text(id)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
        Ok(Some(row.try_get("created_at")?))
    }

    /// Uses an approval up. Of racing calls, one gets true.
    pub async fn redeem(&self, id: &str) -> Result<bool, StoreError> {
        let sql = "UPDATE approvals SET used_at = $1, joinable = 0 \
                   WHERE id = $2 AND status = 'approved' AND used_at = 0 AND decided_at + use_within > $1 RETURNING requested_by";
        let mut transaction = self.pool().await?.begin().await?;
        let Some(row) = sqlx::query(sql).bind(now()).text(id).fetch_all(&mut *transaction).await?.pop()
        else {
            return Ok(false);
        };
        add_event(&mut transaction, id, Stage::Used, &row.try_get::<String, _>("requested_by")?, "").await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// Lets a retry join the record of a request that can be held no longer. False if another record has that place.
    pub async fn keep_open(&self, id: &str) -> Result<bool, StoreError> {
        let sql = "UPDATE approvals SET joinable = 1 WHERE id = $1 AND used_at = 0 AND NOT EXISTS \
                   (SELECT 1 FROM approvals other WHERE other.joinable = 1 AND other.binding = approvals.binding)";
        let mut transaction = self.exclusive().await?;
        let changed = sqlx::query(sql).text(id).execute(&mut *transaction).await?.rows_affected();
        transaction.commit().await?;
        Ok(changed == 1)
    }

    /// Deletes a batch of the records and grants that ended before `time`. An unused approval stays until it lapses.
    pub async fn forget_before(&self, time: i64) -> Result<(), StoreError> {
        let records = "DELETE FROM approvals WHERE id IN (SELECT id FROM approvals WHERE created_at < $1 AND decided_at < $1 \
                       AND status <> 'pending' AND (status <> 'approved' OR used_at <> 0 OR decided_at + use_within < $2) LIMIT 1000)";
        sqlx::query(records).bind(time).bind(now()).execute(self.pool().await?).await?;
        sqlx::query("DELETE FROM grants WHERE expires_at < $1")
            .bind(time)
            .execute(self.pool().await?)
            .await?;
        Ok(())
    }

    /// A transaction that no other of its kind overlaps, on any replica, so that caps and joins are exact.
    /// SQLite gives this to whichever transaction writes first.
    async fn exclusive(&self) -> Result<sqlx::Transaction<'static, sqlx::Any>, StoreError> {
        let mut transaction = self.pool().await?.begin().await?;
        if self.is_postgres() {
            sqlx::query("SELECT 1 FROM pg_advisory_xact_lock(hashtext('doorward_approvals'))")
                .execute(&mut *transaction)
                .await?;
        }
        Ok(transaction)
    }
}

async fn create(
    connection: &mut AnyConnection,
    record: &Record,
    joinable: bool,
    caps: PendingLimits,
) -> sqlx::Result<Opened> {
    let counts = "SELECT (SELECT COUNT(*) FROM approvals WHERE status = 'pending' AND expires_at > $2), \
                  (SELECT COUNT(*) FROM approvals WHERE requested_by = $1 AND status = 'pending' AND expires_at > $2)";
    let counts =
        sqlx::query(counts).text(&record.scope.requested_by).bind(now()).fetch_one(&mut *connection).await?;
    if counts.try_get::<i64, _>(1)? >= caps.per_requester {
        return Ok(Opened::RequesterFull);
    }
    if counts.try_get::<i64, _>(0)? >= caps.overall {
        return Ok(Opened::Full);
    }
    insert(connection, record, joinable).await.map(|()| Opened::Created)
}

async fn insert(connection: &mut AnyConnection, record: &Record, joinable: bool) -> sqlx::Result<()> {
    let sql = "INSERT INTO approvals (kind, session, requested_by, authenticator, host, approvers, \
               id, status, summary, payload, route, method, path, binding, decided_by, decided_via, note, \
               joinable, created_at, expires_at, use_within, decided_at, used_at) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22, $23)";
    let Record { id, status, scope, summary, payload, route, method, path, binding, settlement, .. } = record;
    let texts = [
        id,
        status.name(),
        summary,
        payload,
        route,
        method,
        path,
        binding,
        &settlement.by,
        &settlement.via,
        &settlement.note,
    ];
    let numbers = [
        joinable.into(),
        record.created_at,
        record.expires_at,
        record.use_within,
        settlement.at,
        record.used_at,
    ];
    let statement = texts.into_iter().fold(sqlx::query(sql).scope(scope), Bind::text);
    let statement = numbers.into_iter().fold(statement, |statement, number: i64| statement.bind(number));
    statement.execute(&mut *connection).await?;
    add_event(connection, id, Stage::Requested, &scope.requested_by, "").await
}

pub(super) async fn add_event(
    connection: &mut AnyConnection,
    id: &str,
    stage: Stage,
    actor: &str,
    detail: &str,
) -> sqlx::Result<()> {
    let sql = "INSERT INTO approval_events (approval_id, stage, at, event, actor, detail) VALUES ($1, $2, $3, $4, $5, $6)";
    let name = ["requested", "granted", "resolved", "used"][stage as usize];
    let statement =
        sqlx::query(sql).text(id).bind(stage as i64).bind(now()).text(name).text(actor).text(detail);
    statement.execute(connection).await.map(drop)
}

fn resolution(status: Status, settlement: &Settlement) -> String {
    format!("{} by {}", status.name(), settlement.via)
}
