//! Decisions on a pending record.

use serde_json::json;
use sqlx::Row;

use super::database::{Statement, Transaction};
use super::listen::CHANNEL;
use super::write::{Stage, add_event, add_resolution};
use super::{Store, StoreError, outbox, row};
use crate::approval::record::{Settlement, Status, now, storable};

/// Of the record that a call has settled.
pub struct Settled {
    pub created_at: i64,
    pub tenant: String,
}

/// What became of one person's approval, on a record that needs several.
pub enum Vote {
    /// It was the last that was needed.
    Decisive(Settled),
    Counted,
    Repeated,
    TooLate,
}

impl Store {
    /// Of racing calls, one settles the record and the others get `None`. An overdue record can only
    /// expire, and one that needs several people is approved only by `vote`.
    pub async fn settle(
        &self,
        id: &str,
        status: Status,
        settlement: &Settlement,
    ) -> Result<Option<Settled>, StoreError> {
        let mut transaction = self.begin().await?;
        let settled = self.settle_in(&mut transaction, id, status, settlement, 1).await?;
        transaction.commit().await?;
        Ok(settled)
    }

    pub async fn vote(&self, id: &str, approval: &Settlement) -> Result<Vote, StoreError> {
        // An update, so that both databases make racing votes take turns.
        let lock = "UPDATE approvals SET approved_by = approved_by \
                    WHERE id = $1 AND status = 'pending' AND expires_at > $2 RETURNING approved_by";
        let mut transaction = self.begin().await?;
        let Some(row) = transaction.row(Statement::new(lock).text(id).number(now())).await? else {
            return Ok(Vote::TooLate);
        };
        let (mut people, person) = (row::approved_by(&row)?, storable(&approval.by));
        if people.contains(&person) {
            return Ok(Vote::Repeated);
        }
        people.push(person);
        let count = Statement::new("UPDATE approvals SET approved_by = $1 WHERE id = $2");
        transaction.run(count.text(&json!(people).to_string()).text(id)).await?;
        add_event(&mut transaction, id, Stage::Approved, &approval.by, &approval.note).await?;
        let settled = self.settle_in(&mut transaction, id, Status::Approved, approval, people.len()).await?;
        transaction.commit().await?;
        Ok(settled.map_or(Vote::Counted, Vote::Decisive))
    }

    async fn settle_in(
        &self,
        transaction: &mut Transaction,
        id: &str,
        status: Status,
        settlement: &Settlement,
        approvals: usize,
    ) -> sqlx::Result<Option<Settled>> {
        let sql = "UPDATE approvals SET status = $1, decided_at = $2, decided_by = $3, decided_via = $4, note = $5 \
                   WHERE id = $6 AND status = 'pending' AND expires_at > $7 AND ($1 <> 'approved' OR approvals_needed <= $8) \
                   RETURNING created_at, tenant";
        let Settlement { at, by, via, note } = settlement;
        let statement = Statement::new(sql).text(status.name()).number(*at).text(by).text(via).text(note);
        let statement = statement.text(id).number(if status == Status::Expired { 0 } else { now() });
        let Some(row) = transaction.row(statement.number(approvals as i64)).await? else { return Ok(None) };
        add_resolution(transaction, id, status, settlement).await?;
        outbox::release_outcome(transaction, id).await?;
        if self.is_postgres() {
            transaction.run(Statement::new("SELECT 1 FROM pg_notify($1, $2)").text(CHANNEL).text(id)).await?;
        }
        Ok(Some(Settled { created_at: row.try_get("created_at")?, tenant: row.try_get("tenant")? }))
    }
}
