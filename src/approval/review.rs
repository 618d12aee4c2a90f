//! Takes a gated request from its record to a verdict.

use std::time::Duration;

use tokio::time::{timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::hold::{MAX_STORE_WAIT, pending, stored};
use super::record::{Grant, Record, Settlement, Status, now};
use super::store::StoreError;
use super::{ApprovalRequest, Approvals};
use crate::decision::{Code, Denial};
use crate::request::{Request, random_id};

/// Recording a denial is worth only a moment of the gateway's patience; it then goes on alone.
const MAX_DENIAL_WAIT: Duration = Duration::from_millis(100);
/// Each further round means that an identical request took the approval first.
const MAX_ROUNDS: usize = 4;

impl Approvals {
    /// Gives the id of the record that let the request pass. `recheck` runs before an approval is used,
    /// because the caller's credential may have ended during the wait.
    pub async fn review<F>(
        &self,
        gated: &ApprovalRequest<'_>,
        draining: &CancellationToken,
        recheck: impl Fn() -> F,
    ) -> Result<String, Denial>
    where
        F: Future<Output = Result<(), Denial>>,
    {
        let (request, asking) = (gated.attributes.request, gated.asking());
        let Some(gate) = asking.last() else {
            return self.pass(gated.record(&gated.gates)?, Settlement::now("policy", "", ""), request).await;
        };
        let mut record = gated.record(&asking)?;
        if !record.fits() {
            return Err(Denial::new(
                Code::BodyTooLarge,
                "the payload for the approver is over 256 KiB; narrow it with `payload`",
            ));
        }
        for _ in 0..MAX_ROUNDS {
            if let Some(grant) = stored(request, self.standing_grant(&record)).await? {
                return self.pass(record, Settlement::by_grant(&grant), request).await;
            }
            let decided = self.decision(&record, gate, request, draining).await?;
            let refusal = match decided.status_now() {
                Status::Approved => {
                    recheck().await?;
                    if stored(request, self.state.store.redeem(&decided.id)).await? {
                        return Ok(decided.id);
                    }
                    (record.id, record.created_at) = (random_id(), now());
                    record.expires_at = record.created_at + gate.wait.as_millis() as i64;
                    continue;
                }
                Status::Pending => pending(gate, request, draining),
                Status::Rejected if decided.settlement.note.is_empty() => rejected(&decided),
                Status::Rejected => rejected(&decided).extra("note", decided.settlement.note.as_str()),
                Status::Expired => Denial::new(Code::NotAuthorized, "nobody decided in time"),
            };
            let mut refusal = refusal.extra("retry", decided.status != Status::Rejected);
            refusal.approval_id = Some(decided.id);
            return Err(refusal);
        }
        Err(Denial::new(Code::NotAuthorized, "identical requests took each approval first")
            .extra("retry", true))
    }

    /// Records that policy refused a gated request without asking. The refusal stands if this fails.
    pub async fn record_denial(&self, gated: &ApprovalRequest<'_>, denial: &Denial) {
        let request_id = gated.attributes.request.id.to_string();
        let lost = move || tracing::warn!(event = "approval_not_recorded", request_id);
        let (Ok(place), Ok(record)) =
            (self.state.unrecorded_denials.clone().try_acquire_owned(), gated.record(&gated.gates))
        else {
            return lost();
        };
        let (state, settlement) = (self.state.clone(), Settlement::now("policy", "", denial.code.name()));
        let record = settled(record, Status::Rejected, settlement);
        let write = self.state.writes.spawn(async move {
            if !matches!(timeout(MAX_STORE_WAIT, state.insert_settled(&record)).await, Ok(Ok(()))) {
                lost();
            }
            drop(place);
        });
        let _ = timeout_at(gated.attributes.request.wait_until(MAX_DENIAL_WAIT), write).await;
    }

    /// Records a request that passes without a person being asked.
    async fn pass(
        &self,
        record: Record,
        settlement: Settlement,
        request: &Request,
    ) -> Result<String, Denial> {
        let record = settled(record, Status::Approved, settlement);
        stored(request, self.state.insert_settled(&record)).await.map(|()| record.id)
    }

    /// A decision on this very request counts before a grant: its rejection stands, and its approval is used up.
    async fn standing_grant(&self, record: &Record) -> Result<Option<Grant>, StoreError> {
        let store = &self.state.store;
        let Some(grant) = self.state.grant_for(record).await? else { return Ok(None) };
        Ok((!store.has_open_decision(&record.binding).await?).then_some(grant))
    }
}

fn settled(mut record: Record, status: Status, settlement: Settlement) -> Record {
    if !record.fits() {
        record.payload = r#"{"error":"The payload is too large to keep."}"#.into();
    }
    let used_at = if status == Status::Approved { settlement.at } else { 0 };
    Record { status, settlement, used_at, ..record }
}

fn rejected(record: &Record) -> Denial {
    Denial::new(Code::UserRejected, format_args!("{:?} rejected it", record.settlement.by))
}
