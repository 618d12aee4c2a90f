//! Establishes who is calling, on a route or at the approvals API.

use std::net::IpAddr;

use super::pipeline::Check;
use super::{Snapshot, refusal};
use crate::approval::Approver;
use crate::decision::{Code, Denial, Reply};
use crate::identity::{Chain, CredentialLocation, Identity, is_cross_site};
use crate::request::{Pair, Request, query_without};

impl Check<'_> {
    pub(super) async fn authenticate(&mut self) -> Result<(), Denial> {
        let (snapshot, state) = (self.env.snapshot, &mut self.state);
        let chain = &state.route.chain;
        let assumed = self.env.simulation.and_then(|simulation| simulation.claims.as_ref());
        let identity = chain.authenticate(state.request, state.target.source_ip, assumed).await?;
        if let Some(identity) = &identity {
            self.record.labels.subject = identity.principal().subject.clone();
            snapshot.revocations.check(identity.principal())?;
            let is_credential =
                |name: &str| identity.credentials().contains(&CredentialLocation::Query(name.into()));
            if identity
                .credentials()
                .iter()
                .any(|credential| matches!(credential, CredentialLocation::Query(_)))
            {
                state.target.query = query_without(&state.target.query, is_credential).into();
            }
        }
        self.record.step("authenticate", || match identity.as_ref().map(Identity::principal) {
            Some(principal) => format!("{} by {}", principal.subject, principal.authenticator),
            None => "anonymous".into(),
        });
        self.record.show("claims", || {
            identity
                .iter()
                .map(|identity| serde_json::json!(identity.principal().claims).to_string())
                .collect()
        });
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
    ) -> Result<Identity, Denial> {
        let identity = chain.authenticate(request, source_ip, None).await?.ok_or_else(|| chain.missing())?;
        self.revocations.check(identity.principal()).map(|()| identity)
    }

    /// Admits a request to the approvals listener, with headers for its response, or gives the whole response.
    pub async fn admit_approver(&self, request: &Request) -> Result<(Approver, Vec<Pair>), Reply> {
        let refuse = |denial: Denial| {
            tracing::info!(event = "approver_refused", code = denial.code.name(), why = denial.why);
            refusal::at_approvals(denial, &self.approvers, request)
        };
        let approvals = self
            .approvals
            .clone()
            .ok_or_else(|| refuse(Denial::new(Code::PolicyDenied, "the policy has no `approvals`")))?;
        if let Some(authenticator) = self.approvers.members().find(|member| member.owns(request.raw_path())) {
            return Err(authenticator.serve(request).await.unwrap_or_else(refuse));
        }
        // Browsers send passwords and certificates with any site's requests, as they do cookies.
        if !matches!(&*request.method, "GET" | "HEAD") && is_cross_site(request, &[]) {
            return Err(refuse(Denial::new(Code::PolicyDenied, "a page of another origin tried to decide")));
        }
        let identity =
            self.identify(&self.approvers, request, self.source_ip(request)).await.map_err(refuse)?;
        let sign_out =
            self.approvers.sign_out_path(&identity).map(|path| ("x-doorward-sign-out".into(), path.into()));
        let approver = Approver { person: identity.principal().clone(), approvals };
        Ok((approver, identity.client_headers.into_iter().chain(sign_out).collect()))
    }
}
