//! Puts a gated request to the approval service.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Engine;
use super::applicable::Levels;
use super::check::{Check, RequestState};
use super::observer::Event;
use super::routing;
use crate::approval::ApprovalRequest;
use crate::decision::{Code, Denial};
use crate::digest::Digest;
use crate::identity::{Identity, ProofUse};
use crate::policy::Destination;
use crate::request::{Body, Headers, Principal};
use crate::rule::{Attributes, Data};

impl Check<'_> {
    pub(super) async fn approve(&mut self) -> Result<(), Denial> {
        for operation in self.state.applicable.operations().skip(1) {
            let operation = operation?;
            if operation.policies.gates().any(|gate| gate.asks(&self.state.attributes_of(&operation))) {
                return Err(Denial::new(
                    Code::PolicyDenied,
                    "it would watch something that needs an approval",
                ));
            }
        }
        if self.state.applicable.own.gates().next().is_none() {
            return Ok(());
        }
        Box::pin(self.review()).await
    }

    /// One query then shows every kind of decision on a gated action.
    pub(super) async fn record_denial(&self, denial: &Denial) {
        let by_policy =
            matches!(denial.code, Code::PolicyDenied | Code::InsufficientScope) && !self.record.reached_gate;
        if by_policy
            && self.env.simulation.is_none()
            && self.state.applicable.own.gates().next().is_some()
            && let Some(approvals) = &self.env.snapshot.approvals
            && let Ok(gated) = self.state.approval_request(Digest::default())
        {
            approvals.record_denial(&gated, denial).await;
        }
    }

    async fn review(&mut self) -> Result<(), Denial> {
        self.record.reached_gate = true;
        let state = &self.state;
        let gated = state.approval_request(state.bound_body()?)?;
        if let Some(simulation) = self.env.simulation {
            gated.tenant()?;
            let asks = !gated.asking().is_empty();
            simulation.approval(asks)?;
            self.record.observe(Event::GatePassed { asked: asks });
            return Ok(());
        }
        let engine = self.env.engine;
        let approvals = self.env.snapshot.approvals.as_ref();
        let approvals =
            approvals.ok_or_else(|| Denial::new(Code::StoreUnavailable, "the policy has no `approvals`"))?;
        let latest = Mutex::new(None);
        self.record.approval_id =
            approvals.review(&gated, &engine.draining, || state.recheck(engine, &latest)).await?;
        if let (Some(identity), Some(latest)) = (&mut self.state.identity, latest.into_inner()) {
            identity.take_tokens(latest);
        }
        Ok(())
    }
}

impl RequestState<'_> {
    fn approval_request(&self, body: Digest) -> Result<ApprovalRequest<'_>, Denial> {
        let attributes = self.attributes();
        let requester = attributes.principal.ok_or_else(|| self.route.chain.missing(attributes.request))?;
        Ok(ApprovalRequest {
            gates: self.applicable.own.gates().collect(),
            attributes,
            requester,
            host: &self.host.name,
            route: &self.route.name,
            policy: self.route.digest,
            body,
        })
    }

    /// The body that an approval is bound to. A route that does not read bodies can gate only requests without one.
    fn bound_body(&self) -> Result<Digest, Denial> {
        if let Some(message) = self.payload.message() {
            return Ok(Digest::of(message.repeatable_part()));
        }
        let is_empty = match &self.request.body {
            _ if self.route.body.is_some() => true,
            Body::Whole(bytes) => bytes.is_empty(),
            Body::Cut | Body::Withheld => false,
            Body::Absent => !self.request.may_have_body(),
        };
        if !is_empty {
            let why = "the approver could not see this request's body; give the route `body: {}` and have the gateway send it";
            return Err(Denial::new(Code::BadRequest, why)
                .message("This request needs approval, and its body could not be read."));
        }
        Ok(Digest::of(self.payload.raw().map_or(&[][..], |raw| raw)))
    }

    /// After a wait, the credential and the route's policy must still stand under the policy now in force.
    async fn recheck(&self, engine: &Engine, latest: &Mutex<Option<Identity>>) -> Result<(), Denial> {
        let (snapshot, mut request) = (engine.snapshot(), self.request.clone());
        request.headers = Headers::from_map(request.headers.iter().chain(&self.hidden).cloned());
        let route = match routing::destination(&snapshot, &mut request) {
            Some(Destination::Route(route)) if route.digest == self.route.digest => Arc::clone(route),
            _ => {
                return Err(Denial::new(Code::NotAuthorized, "the route's policy changed during the wait")
                    .extra("retry", true));
            }
        };
        let identity =
            snapshot.identify(&route.chain, &request, self.target.source_ip, ProofUse::Spent).await?;
        let (now, before) = (identity.principal(), self.attributes().principal);
        if !before
            .is_some_and(|before| before.subject == now.subject && before.authenticator == now.authenticator)
        {
            let why = "the credential names another caller than it did before the wait";
            return Err(Denial::new(Code::InvalidCredentials, why));
        }
        let data = snapshot.approvals.as_ref().map(|approvals| approvals.data.clone()).unwrap_or_default();
        self.require_with(&data, now)?;
        *latest.lock() = Some(identity);
        Ok(())
    }

    /// A route's digest does not cover its data, from which the caller may have been struck during the wait.
    fn require_with(&self, data: &Data, principal: &Principal) -> Result<(), Denial> {
        let attributes = Attributes { principal: Some(principal), ..self.attributes() };
        let enforced = self.applicable.own.policy_sets(Levels::All).filter(|policy| !policy.shadow);
        for requirement in enforced.flat_map(|policy| &policy.require) {
            if requirement.rule.reads().data().next().is_some() {
                requirement.with_data(data)?.enforce(&attributes)?;
            }
        }
        Ok(())
    }
}
