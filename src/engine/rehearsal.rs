//! Runs a request through the real pipeline for `explain` and `test`, without touching any store.

mod reads;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::report::Notes;
use super::{Decision, Engine, pipeline};
use crate::backend::{Answer, Backend, Class, Failure};
use crate::decision::{Code, Denial, Judged};
use crate::identity::AssumedClaims;
use crate::request::Request;
use crate::telemetry::trace::{Parent, Span};

#[derive(Default)]
pub struct Rehearsal {
    /// Taken as verified, in place of a credential.
    pub claims: Option<AssumedClaims>,
    /// With these, no backend is called.
    pub stand_ins: Option<HashMap<String, StandIn>>,
    /// What a person would decide. Without it, a request that needs approval ends as pending.
    pub approved: Option<bool>,
    pub asked: Mutex<Asked>,
}

/// Whose word the decision needed.
#[derive(Default)]
pub struct Asked {
    pub backends: Vec<String>,
    pub a_person: bool,
}

pub enum StandIn {
    Answers(Box<Answer>),
    Fails,
}

pub struct Rehearsed {
    pub decision: Decision,
    pub steps: Vec<Step>,
    pub asked: Asked,
}

pub struct Step {
    pub mark: Mark,
    pub name: &'static str,
    pub detail: String,
}

#[derive(Clone, Copy)]
pub enum Mark {
    Passed,
    Noted,
    Refused,
}

impl Engine {
    pub async fn rehearse(&self, mut request: Request, rehearsal: Rehearsal) -> Rehearsed {
        let (snapshot, span) = (self.snapshot(), Span::Off(Parent::default()));
        let mut notes = Notes { trail: Some(Vec::new()), ..Notes::default() };
        let setting =
            pipeline::Setting { engine: self, snapshot: &snapshot, span: &span, rehearsal: Some(&rehearsal) };
        super::identify(&mut request);
        let verdict = pipeline::run(setting, &mut request, &mut notes).await;
        Rehearsed {
            decision: Decision { verdict, labels: notes.labels },
            steps: notes.trail.unwrap_or_default(),
            asked: rehearsal.asked.into_inner(),
        }
    }
}

impl Rehearsal {
    /// `None` leaves it to the real backend.
    pub(super) fn answer(&self, backend: &Backend) -> Option<Result<Arc<Answer>, Failure>> {
        self.asked.lock().backends.push(backend.name().to_string());
        Some(match self.stand_ins.as_ref()?.get(&**backend.name()) {
            Some(StandIn::Answers(answer)) => backend.stand_in((**answer).clone()),
            Some(StandIn::Fails) => Err(Failure::new(Class::Connect, "the case says that it is down")),
            None => Err(Failure::new(Class::Unsendable, "the case gives no answer for it")),
        })
    }

    pub(super) fn approval(&self, asks: bool) -> Judged<()> {
        self.asked.lock().a_person = asks;
        match self.approved {
            _ if !asks => Ok(()),
            Some(true) => Ok(()),
            Some(false) => Err(Denial::new(Code::UserRejected, "the case rejects it")),
            None => Err(Denial::new(Code::ApprovalPending, "a person would be asked to approve it")),
        }
    }
}
