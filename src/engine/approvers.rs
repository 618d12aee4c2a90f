//! Guards the approvals listener.

use super::{Snapshot, refusal};
use crate::approval::Approver;
use crate::decision::{Code, Denial, Reply};
use crate::identity::{ProofUse, is_cross_site};
use crate::request::{Pair, Request};

impl Snapshot {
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
        let identity = self
            .identify(&self.approvers, request, self.source_ip(request), ProofUse::Spend)
            .await
            .map_err(refuse)?;
        let sign_out =
            self.approvers.sign_out_path(&identity).map(|path| ("x-doorward-sign-out".into(), path.into()));
        let approver = approvals.admit(identity.principal().clone()).map_err(refuse)?;
        Ok((approver, identity.client_headers.into_iter().chain(sign_out).collect()))
    }
}
