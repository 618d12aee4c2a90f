//! What outlives a reload: the store, the held requests, and the tasks that look after them.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::record::{Grant, Record, Settlement, Status, given, now};
use super::store::{Settled, Store, StoreError, Vote};
use super::waiters::Waiters;
use crate::telemetry::metrics::{Metrics, ResultLabel, SettlementLabels, ok_or_error};

/// A read that is given up is tried again, so a connection that fell silent does not cost the whole wait.
pub const MAX_READ_WAIT: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(500);
const SWEEP_PERIOD: Duration = Duration::from_secs(2);
const MAX_SWEEP: Duration = Duration::from_secs(30);
/// New records queue here rather than in the pool, where a burst of them would keep decisions waiting.
const MAX_OPENINGS: usize = 4;
const MAX_UNRECORDED_DENIALS: usize = 256;
/// A replica that holds a request expires its record itself; the sweeper is for those that died.
const SWEEP_GRACE_MS: i64 = 2000;

pub struct ApprovalState {
    pub store: Arc<Store>,
    pub waiters: Arc<Waiters>,
    /// Writes that go on when their request is gone.
    pub writes: TaskTracker,
    pub openings: Arc<Semaphore>,
    /// Places for policy refusals that are being recorded.
    pub unrecorded_denials: Arc<Semaphore>,
    pub metrics: Arc<Metrics>,
    /// Tells the tasks that send notifications to look for more. They end when it is dropped.
    deliveries: Mutex<watch::Sender<()>>,
    /// 0 until the tasks have started.
    retention_ms: AtomicI64,
}

impl ApprovalState {
    pub fn new(store: Store, metrics: Arc<Metrics>) -> Self {
        Self {
            store: Arc::new(store),
            waiters: Arc::default(),
            writes: TaskTracker::new(),
            openings: Arc::new(Semaphore::new(MAX_OPENINGS)),
            unrecorded_denials: Arc::new(Semaphore::new(MAX_UNRECORDED_DENIALS)),
            metrics,
            deliveries: Mutex::default(),
            retention_ms: AtomicI64::new(0),
        }
    }

    pub fn start(self: &Arc<Self>, retention: Duration) {
        if self.retention_ms.swap(retention.as_millis().max(1) as i64, Ordering::Relaxed) == 0 {
            // Its series is there from the start, so that the first record shows as an increase.
            self.metrics.approvals_created.get_or_create(&[]).inc_by(0);
            tokio::spawn(keep_polling(Arc::downgrade(self)));
            tokio::spawn(keep_sweeping(Arc::downgrade(self)));
            tokio::spawn(Store::listen(Arc::downgrade(&self.store), Arc::downgrade(&self.waiters)));
        }
    }

    /// Ends the deliveries of the previous policy, and gives what wakes those of the new one.
    pub fn restart_deliveries(&self) -> watch::Receiver<()> {
        let (sender, receiver) = watch::channel(());
        *self.deliveries.lock() = sender;
        receiver
    }

    pub fn wake_deliveries(&self) {
        self.deliveries.lock().send_replace(());
    }

    pub async fn finish(&self) {
        self.writes.close();
        let _ = timeout(Duration::from_secs(5), self.writes.wait()).await;
    }

    pub async fn insert_settled(&self, record: &Record) -> Result<(), StoreError> {
        self.store.insert_settled(record).await?;
        self.count_outcome(record.status, &record.settlement.via);
        Ok(())
    }

    /// Settles a pending record and wakes its request. False if it was settled already.
    pub async fn settle(
        &self,
        id: &str,
        status: Status,
        settlement: &Settlement,
    ) -> Result<bool, StoreError> {
        let Some(settled) = self.store.settle(id, status, settlement).await? else { return Ok(false) };
        self.announce_outcome(id, status, settlement, &settled);
        Ok(true)
    }

    /// Counts one person's approval of a record that needs several, and wakes its request after the last.
    pub async fn vote(&self, record: &Record, approval: &Settlement) -> Result<Vote, StoreError> {
        let vote = self.store.vote(&record.id, approval).await?;
        if matches!(vote, Vote::Counted | Vote::Decisive(_)) {
            tracing::info!(
                event = "approval_counted",
                approval_id = record.id,
                by = approval.by,
                needed = record.approvals_needed,
                tenant = given(&record.scope.tenant)
            );
        }
        if let Vote::Decisive(settled) = &vote {
            self.announce_outcome(&record.id, Status::Approved, approval, settled);
        }
        Ok(vote)
    }

    /// A grant is one person's word, so it covers nothing that needs several.
    pub async fn grant_for(&self, record: &Record) -> Result<Option<Grant>, StoreError> {
        if record.needs_several() { Ok(None) } else { self.store.covering_grant(&record.scope).await }
    }

    pub fn count_notification(&self, is_delivered: bool) {
        let labels = ResultLabel { result: ok_or_error(is_delivered) };
        self.metrics.approval_notifications.get_or_create(&labels).inc();
    }

    pub fn report_failed_notification(&self, approval_id: &str, error: &str, dropped: bool) {
        self.count_notification(false);
        tracing::warn!(event = "notification_failed", approval_id, error, dropped);
    }

    fn announce_outcome(&self, id: &str, status: Status, settlement: &Settlement, settled: &Settled) {
        self.waiters.wake(id);
        self.wake_deliveries();
        self.count_outcome(status, &settlement.via);
        if settlement.via == "user" {
            let seconds = (settlement.at - settled.created_at).max(0) as f64 / 1000.0;
            self.metrics.approval_decision_seconds.get_or_create(&[]).observe(seconds);
        }
        tracing::info!(
            event = "approval_settled",
            approval_id = id,
            status = status.name(),
            via = settlement.via,
            by = settlement.by,
            tenant = given(&settled.tenant)
        );
    }

    /// Wakes the requests whose records are no longer pending, in case no notice of it came.
    async fn poll(&self) -> Result<(), StoreError> {
        let held = self.waiters.ids();
        if !held.is_empty() {
            let pending = self.store.pending_ids().await?;
            for id in held.iter().filter(|id| !pending.contains(*id)) {
                self.waiters.wake(id);
            }
        }
        Ok(())
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        for id in self.store.overdue_ids(now() - SWEEP_GRACE_MS).await? {
            self.settle(&id, Status::Expired, &Settlement::now("timeout", "", "")).await?;
        }
        for id in self.store.drop_stale_notifications().await? {
            self.report_failed_notification(&id, "it could not be delivered for a day", true);
        }
        self.store.forget_before(now() - self.retention_ms.load(Ordering::Relaxed)).await?;
        let pending = self.store.count_pending().await?;
        self.metrics.approvals_pending.get_or_create(&[]).set(pending);
        Ok(())
    }

    fn count_outcome(&self, status: Status, via: &str) {
        let labels = SettlementLabels { status: status.name(), via: via.into() };
        self.metrics.approvals_settled.get_or_create(&labels).inc();
    }
}

/// Apart from the sweeper, so that a slow sweep keeps no held request waiting.
async fn keep_polling(state: Weak<ApprovalState>) {
    while let Some(state) = state.upgrade() {
        // A failed poll is made up for by the next, and the sweep reports the outage.
        let _ = timeout(MAX_READ_WAIT, state.poll()).await;
        drop(state);
        tokio::time::sleep(POLL_PERIOD).await;
    }
}

async fn keep_sweeping(state: Weak<ApprovalState>) {
    let mut reported = None;
    while let Some(state) = state.upgrade() {
        let swept = timeout(MAX_SWEEP, state.sweep()).await.unwrap_or(Err(StoreError::NoAnswer));
        let failure = swept.err().map(|error| error.to_string());
        match &failure {
            _ if failure == reported => {}
            Some(error) => tracing::warn!(event = "approval_store_failed", error),
            None => tracing::info!(event = "approval_store_recovered"),
        }
        reported = failure;
        drop(state);
        tokio::time::sleep(SWEEP_PERIOD).await;
    }
}
