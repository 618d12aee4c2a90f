//! One loaded policy, immutable.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::LogDecisions;
use crate::approval::Approvals;
use crate::digest::Digest;
use crate::identity::{Authenticator, Chain, Revocations, TokenSigner};
use crate::policy::Hosts;
use crate::request::Request;

pub struct Snapshot {
    pub version: Digest,
    pub hosts: Hosts,
    pub authenticators: Vec<(String, Arc<dyn Authenticator>)>,
    pub revocations: Revocations,
    pub trusted_proxies: Vec<IpNet>,
    pub log_decisions: LogDecisions,
    pub privacy: bool,
    pub approvals: Option<Arc<Approvals>>,
    /// Who may use the approvals API.
    pub approvers: Chain,
    pub signer: Option<Arc<TokenSigner>>,
}

impl Snapshot {
    /// Begins the background work of a policy that comes into force.
    pub fn start(&self) {
        self.start_fetching_keys();
        self.approvals.iter().for_each(|approvals| approvals.start());
    }

    pub fn start_fetching_keys(&self) {
        self.authenticators.iter().for_each(|(_, authenticator)| authenticator.start());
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
