//! An authenticator, with the keys that any kind of them can have.

use std::ops::Deref;
use std::sync::Arc;

use indexmap::IndexMap;

use super::claim_rules::ClaimMapping;
use super::failure_limit::{FailureLimit, FailureLimitSettings};
use super::{Authenticator, Identity};
use crate::decision::Denial;
use crate::load::ConfigContext;

#[derive(Clone)]
pub struct ConfiguredAuthenticator {
    authenticator: Arc<dyn Authenticator>,
    mapping: Option<Arc<ClaimMapping>>,
    pub(super) failure_limit: Option<Arc<FailureLimit>>,
}

impl ConfiguredAuthenticator {
    /// Without an `authenticator`, whose mistakes are reported, this still looks for those of the other keys.
    pub(super) fn compile(
        name: &str,
        authenticator: Option<Arc<dyn Authenticator>>,
        map_claims: &Option<IndexMap<String, String>>,
        failure_limit: &Option<FailureLimitSettings>,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let mapping = map_claims
            .as_ref()
            .map(|sources| Arc::new(ClaimMapping::compile(sources, &cx.key("map_claims"))));
        let failure_limit = cx.optional("failure_limit", failure_limit, |settings, cx| {
            if authenticator.as_ref().is_some_and(|authenticator| authenticator.source().is_none()) {
                return cx
                    .fail("this kind of authenticator has no credential to guess", "remove `failure_limit`");
            }
            FailureLimit::compile(name, settings, cx)
        });
        Some(Self { authenticator: authenticator?, mapping, failure_limit: failure_limit? })
    }

    pub(super) fn map_claims(&self, identity: Identity) -> Result<Identity, Denial> {
        match self.mapping.as_ref().map(|mapping| mapping.apply(&identity.principal)) {
            None => Ok(identity),
            Some(Ok(principal)) => Ok(Identity { principal, ..identity }),
            Some(Err(mut denial)) => {
                // A renewed session must reach the browser even now: its old refresh token is spent.
                denial.headers.extend(identity.client_headers);
                Err(denial)
            }
        }
    }
}

impl Deref for ConfiguredAuthenticator {
    type Target = Arc<dyn Authenticator>;

    fn deref(&self) -> &Self::Target {
        &self.authenticator
    }
}
