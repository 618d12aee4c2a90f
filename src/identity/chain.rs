//! The authenticators of a host or route, any one of which may accept a request.

use std::net::IpAddr;
use std::sync::Arc;

use indexmap::IndexMap;

use super::failure_limit::Attempt;
use super::{
    AssumedClaims, Authenticator, Challenge, ConfiguredAuthenticator, DpopMode, Identity, ProofUse,
    Rejection, dpop,
};
use crate::decision::Denial;
use crate::load::{ConfigContext, suggest};
use crate::request::{Request, query_without};

const ANONYMOUS: &str = "anonymous";

/// By name. `None` marks one whose mistakes are already reported.
pub type Authenticators = IndexMap<String, Option<ConfiguredAuthenticator>>;

#[derive(Default)]
pub struct Chain {
    pub(super) members: Vec<(String, ConfiguredAuthenticator)>,
    pub anonymous: bool,
}

impl Chain {
    pub fn compile(names: &[String], known: &Authenticators, cx: &ConfigContext) -> Self {
        if names.is_empty() {
            cx.error(
                "`authenticate` is empty",
                "name an authenticator, or write `anonymous` if that is meant",
            );
        }
        // A namespace's own come before the platform's.
        let find = |name: &String| known.get_key_value(&cx.qualify(name)).or(known.get_key_value(name));
        let own_prefix = cx.qualify("");
        let as_written = || known.keys().map(|name| name.strip_prefix(&own_prefix).unwrap_or(name));
        let members = cx.each(names, |name, cx| match find(name) {
            _ if name == ANONYMOUS => None,
            Some((name, authenticator)) => Some((name.clone(), authenticator.clone()?)),
            None => cx.fail(
                format!("there is no authenticator `{name}`"),
                suggest(name, as_written().chain([ANONYMOUS])),
            ),
        });
        Self { members, anonymous: names.iter().any(|name| name == ANONYMOUS) }
    }

    pub fn members(&self) -> impl Iterator<Item = &Arc<dyn Authenticator>> {
        self.members.iter().map(|(_, authenticator)| &**authenticator)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.members.iter().map(|(name, _)| name.as_str())
    }

    /// Where the session behind `identity` can be ended, if it has one.
    pub fn sign_out_path(&self, identity: &Identity) -> Option<&str> {
        let (_, member) =
            self.members.iter().find(|(name, _)| **name == *identity.principal().authenticator)?;
        member.sign_out_path()
    }

    /// Whether one credential could pass both chains.
    pub fn overlaps(&self, other: &Self) -> bool {
        let theirs: Vec<_> = other.members().flat_map(|member| member.credential_sets()).collect();
        self.names().any(|name| other.names().any(|theirs| theirs == name))
            || self
                .members()
                .flat_map(|member| member.credential_sets())
                .any(|realm| theirs.iter().any(|one| one.overlaps(&realm)))
    }

    /// `None` is an anonymous caller: one who is allowed to be, and who sent no credential at all.
    pub async fn authenticate(
        &self,
        request: &Request,
        source_ip: Option<IpAddr>,
        assumed: Option<&AssumedClaims>,
        proof_use: ProofUse,
    ) -> Result<Option<Identity>, Denial> {
        if let Some(identity) = assumed.and_then(|assumed| assumed.identity(self, request)) {
            return identity.map(Some);
        }
        let (mut refused, mut foreign, mut reasons) = (None, None, Vec::new());
        let (mut causes, mut attempts) = (Vec::new(), Vec::<Attempt>::new());
        for (name, authenticator) in &self.members {
            let outcome = match &authenticator.failure_limit {
                // Neither a simulation nor the second look at a held request is a client's attempt.
                Some(limit) if proof_use == ProofUse::Spend => {
                    Box::pin(limit.authenticate(authenticator.as_ref(), request, source_ip, &mut attempts))
                        .await
                }
                _ => authenticator.authenticate(request, source_ip).await,
            };
            let (first, denial) = match outcome {
                Ok(identity) => {
                    attempts.into_iter().for_each(|attempt| attempt.end_with(&identity));
                    // Here, so that a replayed proof is not tried on the next authenticator.
                    if let Some(proof) = &identity.proof {
                        Box::pin(proof.admit(proof_use, &identity.principal.subject, request)).await?;
                    }
                    return authenticator.map_claims(identity).map(Some);
                }
                Err(Rejection::Absent) => continue,
                Err(Rejection::Denied(denial)) => return Err(denial),
                Err(Rejection::Foreign(denial)) => (&mut foreign, denial),
                Err(Rejection::Refused(denial)) => (&mut refused, denial),
            };
            reasons.push(format!("{name}: {}", denial.why));
            causes.extend(denial.cause);
            first.get_or_insert(denial);
        }
        match refused.or(foreign) {
            Some(mut denial) => {
                denial.why = reasons.join("; ");
                Err(denial.because(causes.into_iter().min()))
            }
            None if self.anonymous => Ok(None),
            None => Err(self.missing(request)),
        }
    }

    /// Keeps a refused token out of the return address that a sign-in page is given.
    pub fn drop_query_credentials(&self, request: &mut Request) {
        let is_credential = |name: &str| self.members().any(|member| member.query_parameter() == Some(name));
        let query = query_without(request.raw_query(), is_credential);
        if query != request.raw_query() {
            let mark = if query.is_empty() { "" } else { "?" };
            request.uri = format!("{}{mark}{query}", request.raw_path()).into();
        }
    }

    /// What a protected resource's metadata says of DPoP (RFC 9728).
    pub fn dpop_metadata(&self) -> Vec<(&'static str, serde_json::Value)> {
        if self.members().all(|member| member.dpop().is_none()) {
            return Vec::new();
        }
        let mut of_tokens =
            self.members().filter(|member| !member.issuers().is_empty() || member.dpop().is_some());
        let is_required = of_tokens.all(|member| member.dpop() == Some(DpopMode::Required));
        vec![
            ("dpop_signing_alg_values_supported", dpop::algorithm_names().into()),
            ("dpop_bound_access_tokens_required", is_required.into()),
        ]
    }

    /// One `WWW-Authenticate` value for each scheme. `bearer` holds the parameters for those of OAuth.
    pub fn challenges(&self, realm: &str, bearer: &[(&str, &str)]) -> Vec<(Challenge, String)> {
        let render = |scheme: &str, more: &[(&str, &str)]| {
            let parameters = [("realm", realm)].into_iter().chain(more.iter().copied());
            let quoted =
                parameters.map(|(name, value)| format!("{name}=\"{}\"", value.replace(['"', '\\'], "")));
            format!("{scheme} {}", quoted.collect::<Vec<_>>().join(", "))
        };
        let is_offered = |challenge: &Challenge| match challenge {
            Challenge::Dpop => self.members().any(|member| member.dpop().is_some()),
            _ => self.members().any(|member| member.challenge().as_ref() == Some(challenge)),
        };
        let line = |challenge: &Challenge| match challenge {
            Challenge::Bearer => {
                let is_for_bearer = |parameter: &(&str, &str)| *parameter != ("error", "invalid_dpop_proof");
                render("Bearer", &Vec::from_iter(bearer.iter().copied().filter(is_for_bearer)))
            }
            Challenge::Dpop => {
                render("DPoP", &[bearer, &[("algs", &dpop::algorithm_names().join(" "))]].concat())
            }
            Challenge::Basic => render("Basic", &[("charset", "UTF-8")]),
            Challenge::ApiKey => render("ApiKey", &[]),
            Challenge::Other(scheme) => render(scheme, &[]),
        };
        let mut all = vec![Challenge::Bearer, Challenge::Dpop, Challenge::Basic, Challenge::ApiKey];
        for challenge in self.members().filter_map(|member| member.challenge()) {
            if !all.contains(&challenge) {
                all.push(challenge);
            }
        }
        all.into_iter().filter(is_offered).map(|challenge| (challenge.clone(), line(&challenge))).collect()
    }
}

/// Only one of a host's authenticators can serve a path, so the other's sign-in would never finish.
pub fn check_own_paths<'a>(
    authenticators: impl Iterator<Item = &'a Arc<dyn Authenticator>>,
    cx: &ConfigContext,
) {
    let mut owners = IndexMap::new();
    for authenticator in authenticators {
        for path in authenticator.own_paths() {
            if owners.insert(path, authenticator).is_some_and(|other| !Arc::ptr_eq(other, authenticator)) {
                cx.error(
                    format!("two authenticators serve {path}"),
                    "give one of them another `callback_path`, `sign_out_path` and, with a store, `backchannel_logout_path`",
                );
            }
        }
    }
}
