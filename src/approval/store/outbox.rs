//! Notifications that are still to be sent. Any replica may send them.

use std::time::Duration;

use sqlx::Row;
use sqlx::any::AnyRow;

use super::database::{Statement, Transaction};
use super::{Store, StoreError, row};
use crate::approval::record::{Record, Topic, now};
use crate::request::random_id;

/// From the end of the record's wait.
const LIFETIME_MS: i64 = 86_400_000;

/// Something that a channel wants to be told of a record.
pub struct Subscription {
    pub channel: String,
    pub topic: Topic,
}

pub struct Notification {
    id: String,
    pub approval_id: String,
    pub topic: Topic,
    pub failures: i64,
}

impl Store {
    /// Takes due notifications from the other replicas for the length of `lease`. Those of records that
    /// still wait come first, and an outcome never comes before the news of its request.
    pub async fn claim_notifications(
        &self,
        channel: &str,
        limit: i64,
        lease: Duration,
    ) -> Result<Vec<Notification>, StoreError> {
        let sql = "UPDATE approval_notifications SET due_at = $3 WHERE due_at <= $2 AND id IN (\
                   SELECT due.id FROM approval_notifications due JOIN approvals ON approvals.id = due.approval_id \
                   WHERE due.channel = $1 AND due.due_at <= $2 \
                   AND NOT EXISTS (SELECT 1 FROM approval_notification_pauses WHERE channel = $1 AND ends_at > $2) \
                   AND (due.event = 'requested' OR approvals.status <> 'pending' AND NOT EXISTS (\
                   SELECT 1 FROM approval_notifications earlier WHERE earlier.approval_id = due.approval_id \
                   AND earlier.channel = due.channel AND earlier.event = 'requested')) \
                   ORDER BY approvals.status <> 'pending', due.due_at LIMIT $4) \
                   RETURNING id, approval_id, event, failures";
        let statement = Statement::new(sql).text(channel).number(now()).number(after(lease)).number(limit);
        self.all(statement, notification).await
    }

    pub async fn remove_notification(&self, notification: &Notification) -> Result<(), StoreError> {
        self.run(Statement::new("DELETE FROM approval_notifications WHERE id = $1").text(&notification.id))
            .await
    }

    /// Counts a failure, and says when to try again.
    pub async fn postpone_notification(
        &self,
        notification: &Notification,
        pause: Duration,
    ) -> Result<(), StoreError> {
        let sql = "UPDATE approval_notifications SET failures = failures + 1, due_at = $1 WHERE id = $2";
        self.run(Statement::new(sql).number(after(pause)).text(&notification.id)).await
    }

    /// Keeps every replica from calling the channel for a time, and gives `refused` back to the queue.
    pub async fn pause_channel(
        &self,
        channel: &str,
        refused: &Notification,
        pause: Duration,
    ) -> Result<(), StoreError> {
        let hold = "INSERT INTO approval_notification_pauses (channel, ends_at) VALUES ($1, $2) ON CONFLICT (channel) \
                    DO UPDATE SET ends_at = $2 WHERE approval_notification_pauses.ends_at < $2";
        let give_back = "UPDATE approval_notifications SET due_at = 0 WHERE id = $1";
        let mut transaction = self.begin().await?;
        transaction.run(Statement::new(hold).text(channel).number(after(pause))).await?;
        transaction.run(Statement::new(give_back).text(&refused.id)).await?;
        Ok(transaction.commit().await?)
    }

    /// Deletes a batch of those that have waited too long, and gives the ids of their records.
    pub async fn drop_stale_notifications(&self) -> Result<Vec<String>, StoreError> {
        let sql = "DELETE FROM approval_notifications WHERE id IN \
                   (SELECT id FROM approval_notifications WHERE drop_at < $1 LIMIT 500) RETURNING approval_id AS id";
        self.all(Statement::new(sql).number(now()), row::id).await
    }
}

/// The outcome's notification is written at the start too, and is due by the end of the wait. So it
/// is sent even if the record is settled by a replica that does not know the channel, or the outbox.
pub(super) async fn enqueue(
    transaction: &mut Transaction,
    record: &Record,
    subscriptions: &[Subscription],
) -> sqlx::Result<()> {
    let sql = "INSERT INTO approval_notifications (id, approval_id, channel, event, failures, due_at, drop_at) \
               VALUES ($1, $2, $3, $4, 0, $5, $6)";
    for Subscription { channel, topic } in subscriptions {
        let due_at = if *topic == Topic::Requested { record.created_at } else { record.expires_at };
        let statement =
            Statement::new(sql).text(&random_id()).text(&record.id).text(channel).text(topic.name());
        transaction.run(statement.number(due_at).number(record.expires_at + LIFETIME_MS)).await?;
    }
    Ok(())
}

pub(super) async fn release_outcome(transaction: &mut Transaction, id: &str) -> sqlx::Result<()> {
    let sql = "UPDATE approval_notifications SET due_at = $1 WHERE approval_id = $2 AND event = 'settled'";
    transaction.run(Statement::new(sql).number(now()).text(id)).await
}

fn notification(row: &AnyRow) -> sqlx::Result<Notification> {
    let is_request = row.try_get::<String, _>("event")? == Topic::Requested.name();
    Ok(Notification {
        id: row.try_get("id")?,
        approval_id: row.try_get("approval_id")?,
        topic: if is_request { Topic::Requested } else { Topic::Settled },
        failures: row.try_get("failures")?,
    })
}

fn after(period: Duration) -> i64 {
    now() + period.as_millis() as i64
}
