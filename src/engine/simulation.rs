//! What stands in for credentials, backends and approvers when `explain` and `test` run the real pipeline.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::backend::{Backend, BackendResponse, Lookup};
use crate::decision::{Code, Denial};
use crate::identity::AssumedClaims;
use crate::json::Document;
use crate::outbound::{CallError, ErrorKind};

#[derive(Default)]
pub struct Simulation {
    /// Taken as verified, in place of a credential.
    pub claims: Option<AssumedClaims>,
    /// With these, no backend is called.
    pub stubs: Option<HashMap<String, Stub>>,
    /// The same for lookups. `None` for one that fails.
    pub replies: Option<HashMap<String, Option<Document>>>,
    /// What a person would decide. Without it, a request that needs approval ends as pending.
    pub approved: Option<bool>,
    pub asked: Mutex<Asked>,
}

/// Whose word the decision needed.
#[derive(Default)]
pub struct Asked {
    pub backends: Vec<String>,
    pub lookups: Vec<String>,
    pub a_person: bool,
    /// Why the authenticator, had it been asked, would have refused the claims.
    pub flaw_in_claims: Option<String>,
}

pub enum Stub {
    Answers(Box<BackendResponse>),
    Fails,
}

impl Simulation {
    /// `None` leaves it to the real backend.
    pub(super) fn answer(&self, backend: &Backend) -> Option<Result<Arc<BackendResponse>, CallError>> {
        self.asked.lock().backends.push(backend.name().to_string());
        Some(match self.stubs.as_ref()?.get(&**backend.name()) {
            Some(Stub::Answers(answer)) => backend.stub((**answer).clone()),
            Some(Stub::Fails) => Err(down()),
            None => Err(not_given()),
        })
    }

    /// `None` leaves it to the real service.
    pub(super) fn reply(&self, lookup: &Lookup) -> Option<Result<Document, CallError>> {
        self.asked.lock().lookups.push(lookup.name.to_string());
        let given = self.replies.as_ref()?.get(&*lookup.name);
        Some(given.ok_or_else(not_given).and_then(|reply| reply.clone().ok_or_else(down)))
    }

    pub(super) fn approval(&self, asks: bool) -> Result<(), Denial> {
        self.asked.lock().a_person = asks;
        match self.approved {
            _ if !asks => Ok(()),
            Some(true) => Ok(()),
            Some(false) => Err(Denial::new(Code::UserRejected, "the case rejects it")),
            None => Err(Denial::new(Code::ApprovalPending, "a person would be asked to approve it")),
        }
    }
}

fn down() -> CallError {
    CallError::new(ErrorKind::Connect, "the case says that it is down")
}

fn not_given() -> CallError {
    CallError::new(ErrorKind::Unsendable, "the case gives no answer for it")
}
