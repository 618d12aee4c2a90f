//! DPoP (RFC 9449): each request proves that its sender holds the key to which the token is bound.

mod memory;
mod proof;
mod replay;

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
use serde::Deserialize;

use super::Rejection;
use super::jwt::Algorithm;
use crate::decision::{Cause, Code, Denial};
use crate::digest::Digest;
use crate::load::ConfigContext;
use crate::outbound::StoreUrl;
use crate::request::Request;
use replay::SpentProofs;

const MAX_AGE: Duration = Duration::from_secs(60);
/// How far ahead a client's clock may be.
const MAX_LEAD: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DpopMode {
    /// A token that is not bound passes as a bearer token.
    Optional,
    Required,
}

/// What becomes of a request's proof.
#[derive(Clone, Copy, PartialEq)]
pub enum ProofUse {
    /// It must be new, and never passes again.
    Spend,
    /// For `explain` and `test`: it must be recent, and is not remembered.
    Simulate,
    /// This request spent it before it was held, so by now it is both old and known.
    Spent,
}

pub struct Dpop {
    pub mode: DpopMode,
    algorithms: Vec<Algorithm>,
    spent: SpentProofs,
}

/// A proof that fits its request and its token. It may yet be stale, or a replay.
#[derive(Clone)]
pub struct Proof {
    /// Of its key and its `jti`.
    id: Digest,
    issued: SystemTime,
    expires: Option<SystemTime>,
    spent: SpentProofs,
}

impl Dpop {
    pub fn compile(mode: DpopMode, store: &Option<StoreUrl>, cx: &ConfigContext) -> Option<Self> {
        Some(Self { mode, algorithms: Algorithm::asymmetric(), spent: SpentProofs::compile(store, cx)? })
    }

    pub fn verify(&self, token: &str, thumbprint: &str, request: &Request) -> Result<Proof, Rejection> {
        let verified = proof::verify(token, thumbprint, &self.algorithms, request);
        let proof::Verified { id, issued, expires } = verified.map_err(|why| Rejection::Refused(bad(why)))?;
        Ok(Proof { id, issued, expires, spent: self.spent.clone() })
    }
}

impl Proof {
    pub async fn admit(&self, usage: ProofUse, subject: &str, request: &Request) -> Result<(), Denial> {
        if usage == ProofUse::Spent {
            return Ok(());
        }
        let now = SystemTime::now();
        match now.duration_since(self.issued).map_err(|early| early.duration()) {
            Ok(age) if age > MAX_AGE => return Err(bad(format_args!("it was made {} s ago", age.as_secs()))),
            Err(lead) if lead > MAX_LEAD => {
                return Err(bad(format_args!("its `iat` is {} s ahead", lead.as_secs())));
            }
            _ if self.expires.is_some_and(|expires| expires + MAX_LEAD < now) => {
                return Err(bad("it has expired"));
            }
            _ => {}
        }
        if usage == ProofUse::Spend && !self.spent.insert(self.id, subject, request).await? {
            return Err(bad("it was used before"));
        }
        Ok(())
    }
}

/// The algorithms that a proof may use.
pub fn algorithm_names() -> Vec<String> {
    Algorithm::asymmetric().iter().map(ToString::to_string).collect()
}

fn bad(why: impl Display) -> Denial {
    Denial::new(Code::InvalidCredentials, format_args!("the DPoP proof is refused: {why}"))
        .because(Cause::BadProof)
}
