//! What people do with records: look, decide, and grant.

use std::time::Duration;

use super::Approvals;
use super::access::Person;
use super::record::{Grant, Record, Settlement, Status, given, now};
use super::store::{Cursor, Filter, StoreError, Vote};
use crate::request::random_id;

/// Rows read for one page. Past it, the page ends early and `next` goes on from there.
const MAX_SCANNED: usize = 2000;
const BATCH: usize = 100;
const MAX_PAGE_BYTES: usize = 4 << 20;
const MAX_NOTE_BYTES: usize = 2000;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{0}")]
    Invalid(String),
    #[error("There is no such record, or you may not see it.")]
    NotFound,
    #[error("You may not decide this. A requester cannot approve their own request.")]
    Forbidden,
    #[error("This needs {0} different people, and a grant cannot stand in for them.")]
    NeedsSeveral(i64),
    #[error("You have approved this already. It needs someone else.")]
    Repeated,
    #[error("It is already {0}.")]
    Settled(&'static str),
    #[error("The approval store is unavailable.")]
    Store(#[from] StoreError),
}

impl Approvals {
    /// Newest first, and where the next page starts.
    pub(super) async fn list(
        &self,
        person: &Person,
        mut filter: Filter,
        limit: usize,
    ) -> Result<(Vec<Record>, Option<Cursor>), ApiError> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        for _ in 0..MAX_SCANNED / BATCH {
            let batch = self.state.store.list(&filter, BATCH).await?;
            let is_last = batch.len() < BATCH;
            for record in batch {
                let (cursor, is_visible) = (Cursor::at(&record), person.may_see(&record.scope));
                if is_visible && (page.len() == limit || bytes > MAX_PAGE_BYTES) {
                    return Ok((page, filter.after));
                }
                filter.after = Some(cursor);
                if is_visible {
                    bytes += record.payload.len();
                    page.push(record);
                }
            }
            if is_last {
                return Ok((page, None));
            }
        }
        Ok((page, filter.after))
    }

    pub(super) async fn get(&self, person: &Person, id: &str) -> Result<Record, ApiError> {
        self.state
            .store
            .get(id)
            .await?
            .filter(|record| person.may_see(&record.scope))
            .ok_or(ApiError::NotFound)
    }

    pub(super) async fn decide(
        &self,
        person: &Person,
        id: &str,
        status: Status,
        note: &str,
    ) -> Result<Record, ApiError> {
        if note.len() > MAX_NOTE_BYTES {
            return Err(ApiError::Invalid(format!("A note is at most {MAX_NOTE_BYTES} bytes.")));
        }
        let record = self.decidable(person, id).await?;
        let settlement = Settlement::now("user", person.subject(), note);
        let won = if status == Status::Approved && record.needs_several() {
            match self.state.vote(&record, &settlement).await? {
                Vote::Decisive(_) | Vote::Counted => true,
                Vote::Repeated => return Err(ApiError::Repeated),
                Vote::TooLate => false,
            }
        } else {
            self.state.settle(id, status, &settlement).await?
        };
        let record = self.state.store.get_existing(id).await?;
        if won { Ok(record) } else { Err(ApiError::Settled(record.status_now().name())) }
    }

    /// Approves requests like this record's for a time, and releases those that are waiting.
    pub(super) async fn grant(&self, person: &Person, id: &str, minutes: u32) -> Result<Grant, ApiError> {
        let period = Duration::from_secs(60 * u64::from(minutes));
        if period.is_zero() || period > self.max_grant {
            return Err(ApiError::Invalid(format!(
                "`minutes` is from 1 to {}.",
                self.max_grant.as_secs() / 60
            )));
        }
        let record = self.decidable(person, id).await?;
        if record.needs_several() {
            return Err(ApiError::NeedsSeveral(record.approvals_needed));
        }
        let grant = Grant {
            id: random_id(),
            scope: record.scope,
            granted_by: person.subject().to_owned(),
            created_at: now(),
            expires_at: now() + period.as_millis() as i64,
            revoked_at: 0,
            revoked_by: String::new(),
        };
        self.state.store.insert_grant(&grant, id).await?;
        tracing::info!(
            event = "grant_created",
            grant_id = grant.id,
            kind = grant.scope.kind,
            subject = grant.scope.requested_by,
            by = grant.granted_by,
            minutes,
            tenant = given(&grant.scope.tenant)
        );
        for id in self.state.store.pending_ids_in(&grant.scope).await? {
            self.state.settle(&id, Status::Approved, &Settlement::by_grant(&grant)).await?;
        }
        Ok(grant)
    }

    pub(super) async fn grants(&self, person: &Person) -> Result<Vec<Grant>, ApiError> {
        let mut grants = self.state.store.grants(&person.tenants, MAX_SCANNED).await?;
        grants.retain(|grant| person.may_see(&grant.scope));
        Ok(grants)
    }

    /// Anyone who can see a grant can end it: that only ever makes Doorward ask more.
    pub(super) async fn revoke(&self, person: &Person, id: &str) -> Result<Grant, ApiError> {
        let store = &self.state.store;
        let grant =
            store.grant(id).await?.filter(|grant| person.may_see(&grant.scope)).ok_or(ApiError::NotFound)?;
        if !store.revoke_grant(&grant, person.subject()).await? {
            return Err(ApiError::Settled("revoked"));
        }
        tracing::info!(
            event = "grant_revoked",
            grant_id = id,
            by = person.subject(),
            tenant = given(&grant.scope.tenant)
        );
        store.grant(id).await?.ok_or(ApiError::NotFound)
    }

    async fn decidable(&self, person: &Person, id: &str) -> Result<Record, ApiError> {
        Some(self.get(person, id).await?)
            .filter(|record| person.may_decide(&record.scope))
            .ok_or(ApiError::Forbidden)
    }
}
