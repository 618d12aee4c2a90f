//! Opens or joins a request's record, and holds the request until that is settled.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Approvals;
use super::gate::{Gate, Mode};
use super::record::{Record, Settlement, Status, given, now};
use super::state::{ApprovalState, MAX_READ_WAIT};
use super::store::{Opened, StoreError};
use super::waiters::Waiter;
use crate::decision::{Code, Denial};
use crate::request::Request;

pub const MAX_STORE_WAIT: Duration = Duration::from_secs(10);
/// By how much the manual has a gateway's timeout outlast `wait`.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(10);
const RETRY_AFTER_SECONDS: &str = "5";

impl Approvals {
    /// Gives the request's record as it stands when the request can wait no longer.
    pub(super) async fn decision(
        &self,
        record: &Record,
        gate: &Gate,
        request: &Request,
        draining: &CancellationToken,
    ) -> Result<Record, Denial> {
        let has_time = request.deadline.is_none_or(|deadline| deadline >= Instant::now() + gate.wait);
        let holds = gate.mode == Mode::Hold && has_time && !draining.is_cancelled();
        let mut waiter = self.state.waiters.enter(&record.id);
        let (opened, mut hold) = stored(request, self.open(record, holds)).await?;
        let mut current = match opened {
            Opened::Created => Record { payload: String::new(), ..record.clone() },
            Opened::Joined(open) => {
                waiter = self.state.waiters.enter_late(&open.id);
                *open
            }
            Opened::RequesterFull => {
                return Err(later(Denial::new(
                    Code::RateLimited,
                    "the requester has too many pending approvals",
                )));
            }
            Opened::Full => {
                return Err(later(Denial::new(Code::Overloaded, "too many approvals are pending")));
            }
        };
        if holds && current.status == Status::Pending {
            current = self.wait(current, waiter, hold.id.is_some(), request, draining).await?;
        }
        hold.id = None;
        Ok(current)
    }

    /// Runs in a task of its own. Cut short with its request, it could leave a record that commits
    /// only after the hang-up has looked for it.
    async fn open(&self, record: &Record, holds: bool) -> Result<(Opened, Hold), StoreError> {
        let turn = self.state.openings.clone().acquire_owned().await.map_err(|_| StoreError::NoAnswer)?;
        let (state, subscriptions, record, caps) =
            (self.state.clone(), self.notifier.subscriptions(record), record.clone(), self.caps);
        let opening = async move {
            let _turn = turn;
            let opened = state.store.open(&record, !holds, caps, &subscriptions).await?;
            let is_new = matches!(opened, Opened::Created);
            let hold = Hold { state, id: (is_new && holds).then(|| record.id.clone()) };
            if is_new && let Some(granted) = announce(&hold.state, &record).await {
                return Ok((Opened::Joined(Box::new(granted)), hold));
            }
            Ok((opened, hold))
        };
        let finished = self.state.writes.spawn(timeout(MAX_STORE_WAIT, opening)).await;
        finished.ok().and_then(Result::ok).unwrap_or(Err(StoreError::NoAnswer))
    }

    async fn wait(
        &self,
        record: Record,
        mut waiter: Waiter,
        is_ours: bool,
        request: &Request,
        draining: &CancellationToken,
    ) -> Result<Record, Denial> {
        let (store, id) = (&self.state.store, &record.id);
        let end = Instant::now() + Duration::from_millis((record.expires_at - now()).max(0) as u64);
        loop {
            tokio::select! {
                () = waiter.woken() => match timeout_at(end.min(Instant::now() + MAX_READ_WAIT), store.get_existing(id)).await {
                    Ok(Ok(current)) if current.status != Status::Pending => return Ok(current),
                    // If the store is down, the poll wakes us again when it is back.
                    _ => continue,
                },
                () = tokio::time::sleep_until(end) => {
                    // If a decision came first, this changes nothing and the decision is obeyed.
                    stored(request, self.state.settle(id, Status::Expired, &Settlement::now("timeout", "", ""))).await?;
                }
                () = draining.cancelled() => {
                    if is_ours && !stored(request, store.keep_open(id)).await? {
                        // An identical request's record is open already, and the retry will join that one.
                        stored(request, self.state.settle(id, Status::Expired, &Settlement::now("hang_up", "", ""))).await?;
                    }
                }
            }
            return stored(request, store.get_existing(id)).await;
        }
    }
}

/// Makes a new record known. Gives it back if a grant made while it was being written settles it.
async fn announce(state: &ApprovalState, record: &Record) -> Option<Record> {
    state.wake_deliveries();
    state.metrics.approvals_created.get_or_create(&[]).inc();
    tracing::info!(
        event = "approval_requested",
        approval_id = record.id,
        kind = record.scope.kind,
        subject = record.scope.requested_by,
        tenant = given(&record.scope.tenant)
    );
    let granted = async {
        let grant = state.grant_for(record).await.ok()??;
        state.settle(&record.id, Status::Approved, &Settlement::by_grant(&grant)).await.ok()?;
        state.store.get_existing(&record.id).await.ok()
    };
    // The record stands whatever becomes of this, and its request must go on to wait.
    timeout(MAX_READ_WAIT, granted).await.ok().flatten()
}

/// Expires the record of a held request that is dropped, as when its client hangs up.
struct Hold {
    state: Arc<ApprovalState>,
    id: Option<String>,
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(id) = self.id.take() {
            let state = self.state.clone();
            // If this fails, the sweeper expires the record when its time is up.
            self.state.writes.spawn(timeout(MAX_STORE_WAIT, async move {
                state.settle(&id, Status::Expired, &Settlement::now("hang_up", "", "")).await
            }));
        }
    }
}

/// The refusal of a request whose record is still open. Where its gate holds, this says why it did not.
pub fn pending(gate: &Gate, request: &Request, draining: &CancellationToken) -> Denial {
    let unheld = match request.deadline {
        _ if gate.mode == Mode::Retry => String::new(),
        _ if draining.is_cancelled() => ", and is not held because this replica is shutting down".into(),
        Some(deadline) => format!(
            ", and is not held because the gateway's timeout leaves {:.1}s of the gate's `wait` of {}; \
             raise the check's `timeout` to {}s (for ext_proc, `message_timeout` and `doorward.timeout`), \
             shorten `wait`, or set `mode: retry`",
            deadline.saturating_duration_since(Instant::now()).as_secs_f32(),
            humantime::format_duration(gate.wait),
            (gate.wait + TIMEOUT_MARGIN).as_secs(),
        ),
        None => String::new(),
    };
    later(Denial::new(Code::ApprovalPending, format_args!("it awaits approval{unheld}")))
}

/// Tells an agent that the same request may succeed in a moment.
fn later(denial: Denial) -> Denial {
    denial.header("retry-after", RETRY_AFTER_SECONDS).extra("retry", true)
}

/// Waits for the store no longer than the gateway waits for us.
pub async fn stored<T>(
    request: &Request,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, Denial> {
    let result = timeout_at(request.wait_until(MAX_STORE_WAIT), work).await;
    result.unwrap_or(Err(StoreError::NoAnswer)).map_err(|error| {
        later(Denial::new(Code::StoreUnavailable, format_args!("the approval store failed: {error}")))
    })
}
