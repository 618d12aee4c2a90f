//! Who is calling. Each authenticator is one file or folder, and all of them yield an `Identity`.

mod absence;
mod access_token;
mod address;
pub mod api_key;
mod assumed;
mod basic;
mod binding;
mod cache;
mod chain;
mod claim_rules;
mod configured;
mod dpop;
mod exchange;
mod failure_limit;
mod introspection;
mod jwt;
mod lines;
mod mtls;
mod oauth;
mod oidc;
mod remote;
mod revocation;
mod service;
mod settings;
mod signing_key;
mod source;
mod token_review;
mod upstream_token;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytestring::ByteString;

pub use assumed::AssumedClaims;
pub use chain::{Authenticators, Chain, check_own_paths};
pub use configured::ConfiguredAuthenticator;
pub use dpop::{DpopMode, ProofUse};
pub use exchange::{TokenExchange, TokenExchangeSettings};
pub use revocation::Revocations;
pub use settings::AuthenticatorSettings;
pub use signing_key::SigningKey;
pub use source::is_cross_site;
pub use upstream_token::{TokenSigner, TokenSignerSettings};

use crate::decision::{Cause, Code, Denial, Link, Reply};
use crate::request::{Pair, Principal, Request};
use jwt::TokenError;
use jwt::claims::Claims;
use source::Source;

/// Proof that an authenticator accepted a credential: nothing outside this module can make one.
#[derive(Clone)]
pub struct Identity {
    principal: Arc<Principal>,
    credentials: Vec<CredentialLocation>,
    /// For the client's response, whatever the verdict: a renewed session.
    pub client_headers: Vec<Pair>,
    /// The caller's OAuth access token, which `token_exchange` trades in.
    pub access_token: Option<ByteString>,
    /// The upstream's `authorization`, under `forward_token`.
    pub forwarded: Option<ByteString>,
    /// The chain admits it before it hands the identity out.
    proof: Option<Box<dpop::Proof>>,
}

impl Identity {
    fn new(principal: Arc<Principal>, credentials: Vec<CredentialLocation>) -> Self {
        Self {
            principal,
            credentials,
            client_headers: Vec::new(),
            access_token: None,
            forwarded: None,
            proof: None,
        }
    }

    pub fn principal(&self) -> &Arc<Principal> {
        &self.principal
    }

    /// Takes over what a later look at the same credential gave, as when a session was renewed during a wait.
    pub fn take_tokens(&mut self, later: Self) {
        (self.access_token, self.forwarded) = (later.access_token, later.forwarded);
        if !later.client_headers.is_empty() {
            self.client_headers = later.client_headers;
        }
    }

    pub fn credentials(&self) -> &[CredentialLocation] {
        &self.credentials
    }
}

/// Where in the request a credential was.
#[derive(Clone, Debug, PartialEq)]
pub enum CredentialLocation {
    Header(ByteString),
    Cookie(ByteString),
    Query(ByteString),
}

/// Why an authenticator gave no identity.
pub enum Rejection {
    /// The request has no credential where this authenticator looks.
    Absent,
    /// There is one, but it seems meant for another authenticator.
    Foreign(Denial),
    Refused(Denial),
    /// The credential is good and its caller is refused, so no other authenticator is tried.
    Denied(Denial),
}

impl Rejection {
    fn foreign(why: impl std::fmt::Display) -> Self {
        Self::Foreign(Denial::new(Code::InvalidCredentials, why))
    }

    fn invalid(why: impl std::fmt::Display) -> Self {
        Self::Refused(Denial::new(Code::InvalidCredentials, why))
    }

    fn expired(why: impl std::fmt::Display) -> Self {
        Self::Refused(Denial::new(Code::InvalidCredentials, why).because(Cause::Expired))
    }

    fn unavailable(why: impl std::fmt::Display) -> Self {
        Self::Refused(Denial::new(Code::KeysUnavailable, why))
    }
}

/// A set of credentials, so that a load can tell whether two authenticators might accept the same one.
#[derive(PartialEq)]
pub enum CredentialSet {
    Named(String),
    /// An empty list stands for any.
    Bearer {
        issuers: Vec<String>,
        audiences: Vec<String>,
    },
}

impl CredentialSet {
    pub fn overlaps(&self, other: &Self) -> bool {
        let meet =
            |a: &[String], b: &[String]| a.is_empty() || b.is_empty() || a.iter().any(|one| b.contains(one));
        match (self, other) {
            (
                Self::Bearer { issuers, audiences },
                Self::Bearer { issuers: theirs, audiences: their_audiences },
            ) => meet(issuers, theirs) && meet(audiences, their_audiences),
            _ => self == other,
        }
    }
}

/// How a 401 tells the client what to send.
#[derive(Clone, PartialEq)]
pub enum Challenge {
    Bearer,
    Dpop,
    Basic,
    ApiKey,
    /// What `from.scheme` names.
    Other(ByteString),
}

#[async_trait]
pub trait Authenticator: Send + Sync {
    async fn authenticate(&self, request: &Request, source_ip: Option<IpAddr>)
    -> Result<Identity, Rejection>;

    /// Describes the credentials that it accepts.
    fn credential_sets(&self) -> Vec<CredentialSet>;

    fn challenge(&self) -> Option<Challenge> {
        self.source()?.challenge()
    }

    fn dpop(&self) -> Option<DpopMode> {
        None
    }

    /// Whether its identities have an `access_token`.
    fn has_access_token(&self) -> bool {
        false
    }

    /// Whether its identities have a token to forward.
    fn forwards_token(&self) -> bool {
        false
    }

    /// The domain, after a dot, whose hosts all get and accept its session cookie.
    fn cookie_domain(&self) -> Option<&str> {
        None
    }

    /// Where it finds a credential that could be guessed. `failure_limit` needs it.
    fn source(&self) -> Option<&Source> {
        None
    }

    /// For one without a `source`: what may have kept its credential out of this request.
    fn why_absent(&self, _request: &Request) -> Option<String> {
        None
    }

    /// Why a token with these claims would be refused at `now`. A claim that is left out is taken to be right.
    fn check_assumed(&self, _claims: &Claims, _now: SystemTime) -> Result<(), TokenError> {
        Ok(())
    }

    /// The query parameter that may hold its credential.
    fn query_parameter(&self) -> Option<&str> {
        self.source()?.query()
    }

    /// The claim that names the caller.
    fn subject_claim(&self) -> &str {
        "sub"
    }

    /// The OAuth servers at which a client can get a token.
    fn issuers(&self) -> &[String] {
        &[]
    }

    /// Begins background work, once the policy is in force. Loading alone calls nothing.
    fn start(&self) {}

    /// Whether its first attempt to get keys has ended, and whether it has any. `None` if it needs none.
    fn keys(&self) -> Option<KeyState> {
        None
    }

    /// The paths that it serves itself, through `serve`.
    fn own_paths(&self) -> Vec<&str> {
        Vec::new()
    }

    /// Whether `path` is one of `own_paths`; each request asks, so this builds no list.
    fn owns(&self, _path: &str) -> bool {
        false
    }

    /// The most that `serve` reads of the body of a request to this path, if it needs that.
    fn body_limit(&self, _path: &str) -> Option<usize> {
        None
    }

    /// The callback that several domains share, which a host of the policy must serve.
    fn shared_callback(&self) -> Option<&url::Url> {
        None
    }

    async fn serve(&self, _request: &Request) -> Result<Reply, Denial> {
        Err(Denial::bad_request("nothing is served at this path"))
    }

    fn sign_out_path(&self) -> Option<&str> {
        None
    }

    /// Sends a browser off to sign in, in place of a 401.
    fn sign_in(&self, _request: &Request) -> Option<Result<Reply, Denial>> {
        None
    }

    /// What a person with a session can do about a refusal.
    fn next_step(&self, _denial: &Denial, _request: &Request) -> Option<Link> {
        None
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum KeyState {
    Fetching,
    Failing,
    Ready,
}
