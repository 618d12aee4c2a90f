//! A limit on the wrong credentials that one client address may show an authenticator.

mod attempt;
mod client;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use schemars::JsonSchema;
use serde::Deserialize;

pub use attempt::Attempt;

use super::{Authenticator, Identity, Rejection};
use crate::digest::{Digest, Digester};
use crate::load::{ConfigContext, Fingerprint, List, Period};
use crate::request::Request;
use client::{Client, Rate};

/// Of addresses, and of accepted credentials. Past it, the one used longest ago is forgotten.
const MAX_ENTRIES: usize = 100_000;
const DAY: Duration = Duration::from_secs(86_400);
const MAX_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FailureLimitSettings {
    /// Wrong credentials in a burst, from one address.
    limit: NonZeroU32,
    /// The time in which a spent burst comes back. At most 24h.
    per: Period,
    /// IPv6 addresses that share this many bits count as one. Default 64.
    ipv6_prefix: Option<u16>,
    /// Networks that are never limited.
    #[serde(default)]
    exempt: List<String>,
}

pub struct FailureLimit {
    rate: Rate,
    description: String,
    ipv6_prefix: u8,
    exempt: Vec<IpNet>,
    /// `None` stands for every client whose address is not known.
    clients: Cache<Option<IpNet>, Arc<Client>>,
    /// Credentials that passed, each with the address that it came from.
    accepted: Cache<Digest, ()>,
    /// Keeps the digests from being a fast hash of each password.
    pepper: [u8; 32],
}

impl FailureLimit {
    pub fn compile(name: &str, settings: &FailureLimitSettings, cx: &ConfigContext) -> Option<Arc<Self>> {
        let per = cx.period("per", Some(settings.per), DAY)?.min(DAY);
        let exempt = cx.key("exempt").each(&settings.exempt, |network, cx| cx.network(network));
        let ipv6_prefix = match settings.ipv6_prefix.unwrap_or(64) {
            bits @ 32..=128 => bits as u8,
            _ => return cx.key("ipv6_prefix").fail("`ipv6_prefix` is out of range", "use 32 to 128"),
        };
        Some(cx.reuse(Fingerprint::of(&(name, settings)), || Self {
            rate: Rate { limit: settings.limit.get(), per },
            description: format!("{} per {}", settings.limit, humantime::format_duration(per)),
            ipv6_prefix,
            exempt,
            // Attempts that were under way when the limit was met can take as long again to pay off.
            clients: bounded(2 * per + MAX_WAIT, cx),
            accepted: bounded(DAY, cx),
            pepper: rand::random(),
        }))
    }

    /// Asks the authenticator, unless the address is over its limit. The attempt is counted when `attempts` goes.
    pub async fn authenticate<'a>(
        &'a self,
        authenticator: &dyn Authenticator,
        request: &Request,
        source_ip: Option<IpAddr>,
        attempts: &mut Vec<Attempt<'a>>,
    ) -> Result<Identity, Rejection> {
        let Some(mut attempt) = self.begin(authenticator, request, source_ip) else {
            return authenticator.authenticate(request, source_ip).await;
        };
        let outcome = attempt.run(authenticator, request, source_ip).await;
        attempts.push(attempt);
        outcome
    }

    /// `None` if there is nothing to count.
    fn begin(
        &self,
        authenticator: &dyn Authenticator,
        request: &Request,
        source_ip: Option<IpAddr>,
    ) -> Option<Attempt<'_>> {
        if source_ip.is_some_and(|ip| self.exempt.iter().any(|network| network.contains(&ip))) {
            return None;
        }
        let presented = authenticator.source()?.find(request).ok()?;
        let network = source_ip.and_then(|ip| {
            IpNet::new(ip, if ip.is_ipv4() { 32 } else { self.ipv6_prefix }).ok().map(|net| net.trunc())
        });
        let credential = Digester::new()
            .field(self.pepper)
            .optional(network.map(|network| network.to_string()))
            .field(&presented.token)
            .finish();
        let client = self.clients.get_with(network, || Arc::new(Client::new(self.rate)));
        Some(Attempt::new(self, client, credential, presented.places))
    }
}

fn bounded<K, V>(idle: Duration, cx: &ConfigContext) -> Cache<K, V>
where
    K: std::hash::Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    Cache::builder()
        .eviction_policy(EvictionPolicy::lru())
        .max_capacity(cx.share_of(MAX_ENTRIES) as u64)
        .time_to_idle(idle)
        .build()
}
