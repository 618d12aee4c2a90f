//! Establishes who is calling.

use std::net::IpAddr;

use super::Snapshot;
use super::check::Check;
use super::observer::Event;
use crate::decision::Denial;
use crate::identity::{Chain, CredentialLocation, Identity, ProofUse};
use crate::request::{Request, query_without};

impl Check<'_> {
    pub(super) async fn authenticate(&mut self) -> Result<(), Denial> {
        let (snapshot, state) = (self.env.snapshot, &mut self.state);
        let chain = &state.route.chain;
        let assumed = self.env.simulation.and_then(|simulation| simulation.claims.as_ref());
        if let Some((simulation, assumed)) = self.env.simulation.zip(assumed) {
            simulation.asked.lock().flaw_in_claims = assumed.flaw(chain, state.request);
        }
        let proof_use = if self.env.simulation.is_some() { ProofUse::Simulate } else { ProofUse::Spend };
        let identity = chain.authenticate(state.request, state.target.source_ip, assumed, proof_use).await?;
        if let Some(identity) = &identity {
            self.record.labels.subject = identity.principal().subject.clone();
            snapshot.revocations.check(identity.principal())?;
            let locations = identity.credentials();
            if locations.iter().any(|location| matches!(location, CredentialLocation::Query(_))) {
                let is_credential = |name: &str| locations.contains(&CredentialLocation::Query(name.into()));
                state.target.query = query_without(&state.target.query, is_credential).into();
            }
        }
        self.record.observe(Event::Authenticated(identity.as_ref().map(|identity| &**identity.principal())));
        state.identity = identity;
        // After authentication, because a credential's own header may be a managed one.
        state.hidden = state.request.headers.take(|name| state.host.managed.covers(name));
        Ok(())
    }
}

impl Snapshot {
    pub(super) async fn identify(
        &self,
        chain: &Chain,
        request: &Request,
        source_ip: Option<IpAddr>,
        proof_use: ProofUse,
    ) -> Result<Identity, Denial> {
        let identity = chain
            .authenticate(request, source_ip, None, proof_use)
            .await?
            .ok_or_else(|| chain.missing(request))?;
        self.revocations.check(identity.principal()).map(|()| identity)
    }
}
