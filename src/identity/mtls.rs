//! The identity in the client certificate that the gateway verified.

use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Map;

use super::{Authenticator, CredentialSet, Identity, Rejection};
use crate::load::{ConfigContext, List};
use crate::request::{Principal, Request};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MtlsSettings {
    /// The principals to accept, each exact or ending in `/*`. By default, any that the gateway verified.
    principals: Option<List<String>>,
}

pub struct Mtls {
    name: ByteString,
    principals: Option<Vec<String>>,
}

impl Mtls {
    pub fn compile(name: &str, settings: &MtlsSettings, cx: &ConfigContext) -> Option<Self> {
        let principals = settings.principals.as_ref().map(|principals| {
            cx.key("principals").each(principals, |pattern, cx| {
                if pattern.strip_suffix("/*").unwrap_or(pattern).contains('*') {
                    return cx.fail(
                        "`*` stands only at the end, after a slash",
                        "write spiffe://DOMAIN/ns/NAME/*",
                    );
                }
                if pattern.contains("/ns/") && !pattern.contains("://") {
                    return cx.fail(
                        "the gateway gives a principal with its scheme",
                        format!("write spiffe://{pattern}"),
                    );
                }
                Some(pattern.clone())
            })
        });
        Some(Self { name: name.into(), principals })
    }
}

#[async_trait]
impl Authenticator for Mtls {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let peer = &request.peer.principal;
        if peer.is_empty() {
            return Err(Rejection::Absent);
        }
        let fits = |pattern: &String| {
            pattern.strip_suffix('*').map_or(*pattern == **peer, |prefix| peer.starts_with(prefix))
        };
        if self.principals.as_ref().is_some_and(|patterns| !patterns.iter().any(fits)) {
            return Err(Rejection::foreign(format_args!("the principal {peer:?} is not listed")));
        }
        let mut claims = vec![("sub", &**peer)];
        let parts: Vec<&str> =
            peer.strip_prefix("spiffe://").into_iter().flat_map(|rest| rest.split('/')).collect();
        claims.extend(parts.first().map(|domain| ("trust_domain", *domain)));
        if let [_, "ns", namespace, "sa", account] = parts[..] {
            claims.extend([("namespace", namespace), ("service_account", account)]);
        }
        let claims: Map<_, _> =
            claims.into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect();
        Ok(Identity::new(Arc::new(Principal::new(self.name.clone(), peer.clone(), claims, None)), Vec::new()))
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        vec![CredentialSet::Named("mtls".into())]
    }
}
