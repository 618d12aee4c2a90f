//! Callers known by their address, such as sandboxes.

use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Authenticator, CredentialSet, Identity, Rejection};
use crate::load::{ConfigContext, List};
use crate::request::{Principal, Request};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddressSettings {
    /// The narrowest network that holds the client's address gives its identity.
    networks: List<NetworkSettings>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NetworkSettings {
    cidr: String,
    subject: String,
    #[serde(default)]
    claims: Map<String, Value>,
}

/// Narrowest first.
pub struct Address(Vec<(IpNet, Arc<Principal>)>);

impl Address {
    pub fn compile(name: &str, settings: &AddressSettings, cx: &ConfigContext) -> Option<Self> {
        let mut seen = std::collections::HashSet::new();
        let mut networks = cx.key("networks").each(&settings.networks, |entry, cx| {
            let network = cx.key("cidr").network(&entry.cidr)?;
            if !seen.insert(network) {
                return cx.key("cidr").fail(format!("{network} is listed twice"), "remove one");
            }
            let principal = Principal::listed(name, &entry.subject, entry.claims.clone(), None);
            Some((network, Arc::new(cx.key("subject").check(principal, "name the caller")?)))
        });
        networks.sort_by_key(|(network, _)| std::cmp::Reverse(network.prefix_len()));
        Some(Self(networks))
    }
}

#[async_trait]
impl Authenticator for Address {
    async fn authenticate(&self, _: &Request, source_ip: Option<IpAddr>) -> Result<Identity, Rejection> {
        let known = source_ip.and_then(|ip| self.0.iter().find(|(network, _)| network.contains(&ip)));
        known.map(|(_, principal)| Identity::new(principal.clone(), Vec::new())).ok_or(Rejection::Absent)
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        vec![CredentialSet::Named("address".into())]
    }
}
