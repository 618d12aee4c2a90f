//! Claims that `explain` and `test` give in place of a credential.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::{Chain, Identity};
use crate::request::Principal;

pub struct AssumedClaims {
    pub claims: Map<String, Value>,
    /// The authenticator that vouches for them. By default the one for their `iss`, or the route's first.
    pub authenticator: Option<String>,
}

impl AssumedClaims {
    /// `None` if no member of the chain could have accepted them.
    pub(super) fn identity(&self, chain: &Chain) -> Option<Identity> {
        let members = || chain.names().zip(chain.members());
        let is_issuer = |issuer: &String| self.claims.get("iss").is_some_and(|claimed| claimed == issuer);
        let (name, member) = match &self.authenticator {
            Some(wanted) => members().find(|(name, _)| name == wanted)?,
            None => {
                members().find(|(_, member)| member.issuers().iter().any(is_issuer)).or(members().next())?
            }
        };
        let subject = self.claims.get(member.subject_claim()).and_then(Value::as_str).unwrap_or("someone");
        let principal = Principal::new(name.into(), subject.into(), self.claims.clone(), None);
        Some(Identity {
            access_token: member.has_access_token().then(|| "ASSUMED".into()),
            forwarded: member.forwards_token().then(|| "Bearer FORWARDED".into()),
            ..Identity::new(Arc::new(principal), Vec::new())
        })
    }
}
