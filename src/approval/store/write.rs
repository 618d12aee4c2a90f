//! A record's beginning and end. Each change is one conditional statement, in one transaction with its history event.

use sqlx::Row;

use super::database::{Statement, Transaction};
use super::outbox::{self, Subscription};
use super::{Store, StoreError, row};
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
    /// By one of the several people that it takes.
    Approved,
    Resolved,
    Used,
}

impl Store {
    /// Joins the open record of the same request, or else stores `record` with its notifications.
    pub async fn open(
        &self,
        record: &Record,
        joinable: bool,
        caps: PendingLimits,
        subscriptions: &[Subscription],
    ) -> Result<Opened, StoreError> {
        let mut transaction = self.exclusive().await?;
        // An answer that has waited too long for its request is no longer that request's.
        let lapse = "UPDATE approvals SET joinable = 0 WHERE joinable = 1 AND binding = $1 \
                     AND (CASE WHEN status IN ('approved', 'rejected') THEN decided_at ELSE expires_at END) + use_within <= $2";
        transaction.run(Statement::new(lapse).text(&record.binding).number(now())).await?;
        let open =
            Statement::new(row::select!(records "WHERE joinable = 1 AND binding = $1")).text(&record.binding);
        let opened = match transaction.row(open).await?.as_ref().map(row::record).transpose()? {
            Some(open) => {
                // The requester hears once that nobody decided; the next try asks afresh.
                if open.status_now() == Status::Expired {
                    let close = Statement::new("UPDATE approvals SET joinable = 0 WHERE id = $1");
                    transaction.run(close.text(&open.id)).await?;
                }
                Opened::Joined(Box::new(open))
            }
            None => create(&mut transaction, record, joinable, caps).await?,
        };
        if matches!(opened, Opened::Created) {
            outbox::enqueue(&mut transaction, record, subscriptions).await?;
        }
        transaction.commit().await?;
        Ok(opened)
    }

    pub async fn insert_settled(&self, record: &Record) -> Result<(), StoreError> {
        let mut transaction = self.begin().await?;
        insert(&mut transaction, record, false).await?;
        add_resolution(&mut transaction, &record.id, record.status, &record.settlement).await?;
        if record.used_at != 0 {
            add_event(&mut transaction, &record.id, Stage::Used, &record.scope.requested_by, "").await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Uses an approval up. Of racing calls, one gets true.
    pub async fn redeem(&self, id: &str) -> Result<bool, StoreError> {
        let sql = "UPDATE approvals SET used_at = $1, joinable = 0 \
                   WHERE id = $2 AND status = 'approved' AND used_at = 0 AND decided_at + use_within > $1 RETURNING requested_by";
        let mut transaction = self.begin().await?;
        let Some(row) = transaction.row(Statement::new(sql).number(now()).text(id)).await? else {
            return Ok(false);
        };
        add_event(&mut transaction, id, Stage::Used, &row.try_get::<String, _>("requested_by")?, "").await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// Lets a retry join the record of a request that can be held no longer. False if another record has that place.
    pub async fn keep_open(&self, id: &str) -> Result<bool, StoreError> {
        let sql = "UPDATE approvals SET joinable = 1 WHERE id = $1 AND used_at = 0 AND NOT EXISTS \
                   (SELECT 1 FROM approvals other WHERE other.joinable = 1 AND other.binding = approvals.binding) RETURNING id";
        let mut transaction = self.exclusive().await?;
        let changed = transaction.row(Statement::new(sql).text(id)).await?;
        transaction.commit().await?;
        Ok(changed.is_some())
    }

    /// Deletes a batch of the records and grants that ended before `time`. An unused approval stays until it lapses.
    pub async fn forget_before(&self, time: i64) -> Result<(), StoreError> {
        let records = "DELETE FROM approvals WHERE id IN (SELECT id FROM approvals WHERE created_at < $1 AND decided_at < $1 \
                       AND status <> 'pending' AND (status <> 'approved' OR used_at <> 0 OR decided_at + use_within < $2) LIMIT 1000)";
        self.run(Statement::new(records).number(time).number(now())).await?;
        self.run(Statement::new("DELETE FROM grants WHERE expires_at < $1").number(time)).await
    }

    /// A transaction that no other of its kind overlaps, on any replica, so that caps and joins are exact.
    /// SQLite gives this to whichever transaction writes first.
    async fn exclusive(&self) -> Result<Transaction, StoreError> {
        let mut transaction = self.begin().await?;
        if self.is_postgres() {
            let lock = Statement::new("SELECT 1 FROM pg_advisory_xact_lock(hashtext('doorward_approvals'))");
            transaction.run(lock).await?;
        }
        Ok(transaction)
    }
}

async fn create(
    transaction: &mut Transaction,
    record: &Record,
    joinable: bool,
    caps: PendingLimits,
) -> sqlx::Result<Opened> {
    let counts = "SELECT (SELECT COUNT(*) FROM approvals WHERE status = 'pending' AND expires_at > $3), \
                  (SELECT COUNT(*) FROM approvals WHERE requested_by = $1 AND tenant = $2 AND status = 'pending' AND expires_at > $3)";
    let counts =
        Statement::new(counts).text(&record.scope.requested_by).text(&record.scope.tenant).number(now());
    let counts = transaction.row(counts).await?.ok_or(sqlx::Error::RowNotFound)?;
    if counts.try_get::<i64, _>(1)? >= caps.per_requester {
        return Ok(Opened::RequesterFull);
    }
    if counts.try_get::<i64, _>(0)? >= caps.overall {
        return Ok(Opened::Full);
    }
    insert(transaction, record, joinable).await.map(|()| Opened::Created)
}

async fn insert(transaction: &mut Transaction, record: &Record, joinable: bool) -> sqlx::Result<()> {
    let sql = "INSERT INTO approvals (kind, session, requested_by, authenticator, host, approvers, tenant, \
               id, status, summary, payload, route, method, path, binding, decided_by, decided_via, note, \
               joinable, created_at, expires_at, use_within, decided_at, used_at, approvals_needed) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, \
               $20, $21, $22, $23, $24, $25)";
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
        record.approvals_needed,
    ];
    let statement = texts.into_iter().fold(Statement::new(sql).scope(scope), Statement::text);
    transaction.run(numbers.into_iter().fold(statement, Statement::number)).await?;
    add_event(transaction, id, Stage::Requested, &scope.requested_by, "").await
}

pub(super) async fn add_event(
    transaction: &mut Transaction,
    id: &str,
    stage: Stage,
    actor: &str,
    detail: &str,
) -> sqlx::Result<()> {
    let sql = "INSERT INTO approval_events (approval_id, stage, at, event, actor, detail) VALUES ($1, $2, $3, $4, $5, $6)";
    let (order, name) = match stage {
        Stage::Requested => (0, "requested"),
        Stage::Granted => (1, "granted"),
        Stage::Approved => (1, "approved"),
        Stage::Resolved => (2, "resolved"),
        Stage::Used => (3, "used"),
    };
    transaction
        .run(Statement::new(sql).text(id).number(order).number(now()).text(name).text(actor).text(detail))
        .await
}

pub(super) async fn add_resolution(
    transaction: &mut Transaction,
    id: &str,
    status: Status,
    settlement: &Settlement,
) -> sqlx::Result<()> {
    let detail = format!("{} by {}", status.name(), settlement.via);
    add_event(transaction, id, Stage::Resolved, &settlement.by, &detail).await
}
