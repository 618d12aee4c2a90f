//! What the authenticators of OAuth access tokens share: where a token is, and what it is bound to.

use std::sync::Arc;

use super::binding::Binding;
use super::dpop::{Dpop, DpopMode};
use super::source::{Presented, Source, SourceSettings};
use super::{Challenge, CredentialLocation, Identity, Rejection};
use crate::load::{ConfigContext, Size};
use crate::outbound::StoreUrl;
use crate::request::{Principal, Request};

pub struct AccessTokens {
    pub source: Source,
    dpop: Option<Dpop>,
}

impl AccessTokens {
    pub fn compile(
        from: Option<&SourceSettings>,
        max_bytes: Option<Size>,
        dpop: Option<DpopMode>,
        dpop_store: &Option<StoreUrl>,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let mut source = Source::compile(from, "authorization", cx);
        source.limit_bytes(max_bytes, cx);
        source.takes_dpop = dpop.is_some();
        let dpop = match dpop {
            Some(_) if !source.reads_authorization() => {
                return cx.key("dpop").fail(
                    "a DPoP token comes in `authorization`, which `from` does not name",
                    "add `header: authorization` to `from`",
                );
            }
            Some(_) if source.has_own_scheme() => {
                return cx.key("dpop").fail("DPoP has a scheme of its own", "remove `scheme` from `from`");
            }
            Some(mode) => Some(Dpop::compile(mode, dpop_store, cx)?),
            None if dpop_store.is_some() => {
                return cx.key("dpop_store").fail("no proofs are accepted", "set `dpop`, or remove this");
            }
            None => None,
        };
        Some(Self { source, dpop })
    }

    pub fn dpop_mode(&self) -> Option<DpopMode> {
        self.dpop.as_ref().map(|dpop| dpop.mode)
    }

    pub fn challenge(&self) -> Option<Challenge> {
        if self.dpop_mode() == Some(DpopMode::Required) {
            return None;
        }
        self.source.challenge().or(Some(Challenge::Bearer))
    }

    /// The caller behind a verified token. It runs on every request, so no cache stands in for a binding.
    pub fn identity(
        &self,
        principal: Arc<Principal>,
        presented: Presented,
        request: &Request,
    ) -> Result<Identity, Rejection> {
        let Presented { token, mut places, is_dpop } = presented;
        let binding = Binding::of(&principal.claims)?;
        binding.check_certificate(request)?;
        let proof = match (binding.key, &self.dpop, is_dpop) {
            (Some(thumbprint), Some(dpop), true) => Some(Box::new(dpop.verify(&token, thumbprint, request)?)),
            (Some(_), Some(_), false) => {
                return Err(Rejection::invalid("the token is bound to a key, and came as a bearer token"));
            }
            (Some(_), None, _) => {
                return Err(Rejection::invalid("the token is bound to a key (`cnf`), and `dpop` is not set"));
            }
            (None, ..) if is_dpop || self.dpop_mode() == Some(DpopMode::Required) => {
                return Err(Rejection::invalid("DPoP needs a token that is bound to a key (`cnf.jkt`)"));
            }
            (None, ..) => None,
        };
        // A spent proof without its token is harmless, so a proxy that cannot remove it may pass it on.
        if proof.is_some() && request.capabilities.replace_headers.has("dpop") {
            places.push(CredentialLocation::Header("dpop".into()));
        }
        Ok(Identity { access_token: Some(token), proof, ..Identity::new(principal, places) })
    }
}
