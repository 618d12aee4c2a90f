//! One loaded policy, immutable.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::approval::Approvals;
use crate::digest::Digest;
use crate::identity::{Chain, ConfiguredAuthenticator, KeyState, Revocations, TokenSigner};
use crate::load::WantedDetails;
use crate::policy::Hosts;
use crate::request::Request;
use crate::telemetry::metrics::Metrics;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogDecisions {
    #[default]
    All,
    Denials,
    None,
}

#[derive(Clone)]
pub struct Snapshot {
    pub version: Digest,
    pub hosts: Hosts,
    pub authenticators: Vec<(String, ConfiguredAuthenticator)>,
    /// The authenticators that resources define.
    pub of_namespaces: Vec<(String, ConfiguredAuthenticator)>,
    pub revocations: Arc<Revocations>,
    pub trusted_proxies: Vec<IpNet>,
    pub log_decisions: LogDecisions,
    pub privacy: bool,
    pub metrics: Arc<Metrics>,
    pub wanted: Arc<WantedDetails>,
    pub approvals: Option<Arc<Approvals>>,
    /// Who may use the approvals API.
    pub approvers: Arc<Chain>,
    pub signer: Option<Arc<TokenSigner>>,
}

impl Snapshot {
    pub fn all_authenticators(&self) -> impl Iterator<Item = &(String, ConfiguredAuthenticator)> {
        self.authenticators.iter().chain(&self.of_namespaces)
    }

    /// The authenticators that verify with keys, and how it stands with them.
    pub fn key_states(&self) -> impl Iterator<Item = (&str, KeyState)> {
        self.all_authenticators()
            .filter_map(|(name, authenticator)| Some((name.as_str(), authenticator.keys()?)))
    }

    /// Begins the background work of a policy that comes into force.
    pub fn start(&self) {
        self.start_fetching_keys();
        if let Some(approvals) = &self.approvals {
            approvals.start();
        }
    }

    pub fn start_fetching_keys(&self) {
        for (_, authenticator) in self.all_authenticators() {
            authenticator.start();
        }
    }

    /// The peer's address or, behind trusted proxies, the last address that one of them added.
    pub(super) fn source_ip(&self, request: &Request) -> Option<IpAddr> {
        let is_trusted = |ip: &IpAddr| self.trusted_proxies.iter().any(|network| network.contains(ip));
        let peer = request.peer.address?.ip().to_canonical();
        let forwarded = is_trusted(&peer).then(|| request.headers.get("x-forwarded-for")).flatten();
        let Some(forwarded) = forwarded else {
            return (!request.peer.is_gateway).then_some(peer);
        };
        let mut client = peer;
        for hop in forwarded.rsplit(',').map(str::trim) {
            let with_port = || hop.parse::<std::net::SocketAddr>().map(|address| address.ip());
            client = hop.parse::<IpAddr>().or_else(|_| with_port()).ok()?.to_canonical();
            if !is_trusted(&client) {
                break;
            }
        }
        Some(client)
    }
}
