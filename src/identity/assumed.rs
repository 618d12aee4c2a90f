//! Claims that `explain` and `test` give in place of a credential.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::{Chain, ConfiguredAuthenticator, Identity};
use crate::decision::Denial;
use crate::request::{Principal, Request};

pub struct AssumedClaims {
    pub claims: Map<String, Value>,
    /// The authenticator that vouches for them. By default the one for their `iss`, or the route's first.
    pub authenticator: Option<String>,
}

impl AssumedClaims {
    /// `None` if no member of the chain could have accepted them.
    pub(super) fn identity(&self, chain: &Chain, request: &Request) -> Option<Result<Identity, Denial>> {
        let (name, member) = self.member(chain, request)?;
        let subject = self.claims.get(member.subject_claim()).and_then(Value::as_str).unwrap_or("someone");
        let principal = Principal::new(name.as_str().into(), subject.into(), self.claims.clone(), None);
        Some(member.map_claims(Identity {
            access_token: member.has_access_token().then(|| "ASSUMED".into()),
            forwarded: member.forwards_token().then(|| "Bearer FORWARDED".into()),
            ..Identity::new(Arc::new(principal), Vec::new())
        }))
    }

    /// Why a real token with these claims would be refused.
    pub fn flaw(&self, chain: &Chain, request: &Request) -> Option<String> {
        let (name, member) = self.member(chain, request)?;
        let error = member.check_assumed(&self.claims, request.now()).err()?;
        Some(format!("`{name}` would refuse a real token with these claims: {error}"))
    }

    fn member<'c>(
        &self,
        chain: &'c Chain,
        request: &Request,
    ) -> Option<&'c (String, ConfiguredAuthenticator)> {
        let mut members = chain.members.iter();
        if let Some(wanted) = &self.authenticator {
            return members.find(|(name, _)| name == wanted);
        }
        let is_issuer = |issuer: &String| self.claims.get("iss").is_some_and(|claimed| claimed == issuer);
        let of_issuer = members.filter(|(_, member)| member.issuers().iter().any(is_issuer));
        // One issuer may have an authenticator for each audience.
        let best =
            of_issuer.min_by_key(|(_, member)| member.check_assumed(&self.claims, request.now()).is_err());
        best.or(chain.members.first())
    }
}
