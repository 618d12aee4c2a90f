//! One credential's way through a limited authenticator.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use super::client::Client;
use super::{FailureLimit, MAX_WAIT};
use crate::decision::{Cause, Code, Denial};
use crate::digest::Digest;
use crate::identity::{Authenticator, Challenge, CredentialLocation, Identity, Rejection};
use crate::request::Request;

/// It is counted when it is dropped, so also when the client hangs up.
pub struct Attempt<'a> {
    limit: &'a FailureLimit,
    client: Arc<Client>,
    credential: Digest,
    places: Vec<CredentialLocation>,
    /// It has passed from this address before.
    is_known: bool,
    outcome: Outcome,
    /// Held until the attempt is counted.
    turn: Option<OwnedSemaphorePermit>,
}

#[derive(Clone, Copy)]
enum Outcome {
    Undecided,
    Accepted,
    Wrong,
    /// The limit kept it from being tried.
    Stopped,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(
        limit: &'a FailureLimit,
        client: Arc<Client>,
        credential: Digest,
        places: Vec<CredentialLocation>,
    ) -> Self {
        let is_known = limit.accepted.get(&credential).is_some();
        Self { limit, client, credential, places, is_known, outcome: Outcome::Undecided, turn: None }
    }

    pub(super) async fn run(
        &mut self,
        authenticator: &dyn Authenticator,
        request: &Request,
        source_ip: Option<IpAddr>,
    ) -> Result<Identity, Rejection> {
        if self.is_known {
            self.refuse_for(self.client.wait_for_known())?;
        } else {
            self.outcome = Outcome::Stopped;
            self.take_turn(request).await?;
            // A remembered password passes at once, so even an attempt without a verdict tells a guesser something.
            let is_password = authenticator.challenge() == Some(Challenge::Basic);
            self.outcome = if is_password { Outcome::Wrong } else { Outcome::Undecided };
        }
        let outcome = authenticator.authenticate(request, source_ip).await;
        // An expired credential was once issued, so it is no guess.
        if let Err(Rejection::Foreign(denial) | Rejection::Refused(denial)) = &outcome
            && denial.code == Code::InvalidCredentials
            && denial.cause != Some(Cause::Expired)
        {
            self.outcome = Outcome::Wrong;
        }
        outcome
    }

    /// A credential that a later authenticator takes was not wrong. Another one in the same request excuses nothing.
    pub fn end_with(mut self, identity: &Identity) {
        if self.places.iter().all(|place| identity.credentials.contains(place)) {
            self.outcome = Outcome::Accepted;
        }
    }

    /// Guesses that arrive together must not all be tried before the first of them is counted.
    async fn take_turn(&mut self, request: &Request) -> Result<(), Rejection> {
        self.refuse_for(self.client.wait())?;
        let turn = tokio::time::timeout_at(request.wait_until(MAX_WAIT), self.client.turn()).await;
        self.turn = turn.ok().flatten();
        self.refuse_for(self.client.wait())?;
        if self.turn.is_none() {
            let why = "other credentials from this address are still being checked";
            return Err(Rejection::Refused(Denial::new(Code::Overloaded, why).header("retry-after", "1")));
        }
        Ok(())
    }

    fn refuse_for(&self, wait: Option<Duration>) -> Result<(), Rejection> {
        let Some(wait) = wait else { return Ok(()) };
        let why = format_args!("the address is over the `failure_limit` of {}", self.limit.description);
        let mut denial = Denial::new(Code::RateLimited, why)
            .message("Too many wrong credentials came from your address. Try again later.")
            .header("retry-after", &wait.as_millis().div_ceil(1000).max(1).to_string());
        denial.keeps_status = true;
        Err(Rejection::Refused(denial))
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        match self.outcome {
            Outcome::Accepted if !self.is_known => self.limit.accepted.insert(self.credential, ()),
            Outcome::Wrong => {
                self.limit.accepted.invalidate(&self.credential);
                self.client.count_wrong(&self.credential);
            }
            Outcome::Stopped => self.client.count_stopped(&self.credential),
            Outcome::Accepted | Outcome::Undecided => {}
        }
    }
}
