//! The `kubernetes` key: which namespaces may keep policy, and what each is given.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::Listener;
use crate::config::definitions::Services;
use crate::identity::{Authenticators, Chain};
use crate::load::{ConfigContext, DomainOwners, Fingerprint, List, Namespace, Quota, Reach};
use crate::policy::{Hosts, SharedLimits, domain_key, parse_domain};

/// Turns on the watching of `AccessPolicy` and `MCPWebhookConfig` resources.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KubernetesSettings {
    /// By name. The resources of any other namespace are not accepted.
    namespaces: IndexMap<String, NamespaceSettings>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NamespaceSettings {
    /// What its hosts may claim, such as `"*.a.example.com"`. These refuse while no resource serves them.
    domains: List<String>,
    /// Loopback or link-local addresses or networks, and `unix:/SOCKET`s, that it may call.
    #[serde(default)]
    allow_addresses: List<String>,
    /// Let it use `approve`. Its name is then the tenant of its requests.
    #[serde(default)]
    allow_approvals: bool,
    /// Of each kind. Default 100.
    max_resources: Option<NonZeroU32>,
    /// In flight at once on each replica, held ones included. Default 1000.
    max_checks: Option<NonZeroU32>,
}

/// What the platform's files give to namespaces.
pub struct Platform {
    pub(super) grants: BTreeMap<Arc<str>, Grant>,
    pub(super) lent: Lent,
}

pub(super) struct Grant {
    pub namespace: Arc<Namespace>,
    pub max_resources: usize,
}

/// The parts of the platform's policy that a resource is compiled with. Nothing else of it is in reach.
pub struct Lent {
    pub authenticators: Authenticators,
    /// `None` unless approvers have tenants, which keep one namespace's records from another's.
    pub approvers: Option<Arc<Chain>>,
    pub shared_limits: Option<Arc<SharedLimits>>,
    pub privacy: bool,
    pub listeners: Vec<Listener>,
}

impl Lent {
    pub(super) fn services(&self) -> Services<'_> {
        Services { privacy: self.privacy, listeners: &self.listeners }
    }
}

impl Platform {
    /// Reserves the given domains in `hosts`, which are the platform's own.
    pub fn compile(settings: &KubernetesSettings, lent: Lent, hosts: &mut Hosts, cx: &ConfigContext) -> Self {
        let cx = cx.key("namespaces");
        let owners = Arc::new(owners(settings, hosts, &cx));
        owners.given().for_each(|key| hosts.reserve(key));
        let grants = settings.namespaces.iter().map(|(name, settings)| {
            let cx = cx.key(name);
            check_name(name, hosts, &lent, &cx);
            warn_of_shared_cookies(name, &settings.domains, &owners, &lent, &cx.key("domains"));
            if settings.allow_approvals && lent.approvers.is_none() {
                cx.key("allow_approvals").error(
                    "without tenants, a namespace's requests would mix with all others",
                    "set `approvals.tenant` to a rule that gives an approver's namespaces",
                );
            }
            let max_checks = settings.max_checks.map_or(1000, u32::from) as usize;
            let namespace = Namespace {
                name: name.as_str().into(),
                owners: owners.clone(),
                reach: Arc::new(reach(&settings.allow_addresses, &cx.key("allow_addresses"))),
                quota: cx.reuse(Fingerprint::of(&(name, max_checks)), || Quota::new(max_checks)),
                may_ask_approvers: settings.allow_approvals,
            };
            let max_resources = settings.max_resources.map_or(100, u32::from) as usize;
            (name.as_str().into(), Grant { namespace: Arc::new(namespace), max_resources })
        });
        Self { grants: grants.collect(), lent }
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &Arc<str>> {
        self.grants.keys()
    }
}

fn owners(settings: &KubernetesSettings, hosts: &Hosts, cx: &ConfigContext) -> DomainOwners {
    let mut owners = DomainOwners::default();
    hosts.domain_keys().for_each(|key| owners.keep_for_platform(key.clone()));
    for (name, namespace) in &settings.namespaces {
        cx.key(name).key("domains").each(&namespace.domains, |domain, cx| {
            let key = domain_key(domain, cx)?;
            if let Some(host) = hosts.with_domain_key(&key) {
                return cx.fail(
                    format!("{domain} is already a domain of `{}`", host.name),
                    "give it to the namespace or to the host",
                );
            }
            owners.give(key, name.as_str().into());
            Some(())
        });
    }
    owners
}

fn check_name(name: &str, hosts: &Hosts, lent: &Lent, cx: &ConfigContext) {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if !(1..=63).contains(&name.len()) || !name.bytes().all(is_allowed) {
        cx.error(format!("{name:?} is not a namespace's name"), "use lower-case letters, digits and hyphens");
    }
    let names = hosts.iter().map(|host| &*host.name).chain(lent.authenticators.keys().map(String::as_str));
    for taken in names.filter(|taken| taken.strip_prefix(name).is_some_and(|rest| rest.starts_with('/'))) {
        cx.error(format!("`{taken}` would pass for a name of this namespace"), "rename it");
    }
}

/// The browser sends such a cookie to the namespace's servers, whatever its resources say.
fn warn_of_shared_cookies(
    namespace: &str,
    domains: &[String],
    owners: &DomainOwners,
    lent: &Lent,
    cx: &ConfigContext,
) {
    for (name, authenticator) in &lent.authenticators {
        let Some(below) = authenticator.as_ref().and_then(|it| it.cookie_domain()) else { continue };
        let domain = below.trim_start_matches('.');
        let is_inside =
            domains.iter().filter_map(|given| parse_domain(given)).any(|key| key.ends_with(below));
        if is_inside || owners.owns(namespace, domain) || owners.owns(namespace, below) {
            cx.warn(
                format!("browsers send the session cookie of `{name}` to this namespace, which could use it on any host under {domain}"),
                "give it domains outside that `cookie_domain`",
            );
        }
    }
}

fn reach(addresses: &[String], cx: &ConfigContext) -> Reach {
    let (mut networks, mut sockets) = (Vec::new(), Vec::new());
    for (index, address) in addresses.iter().enumerate() {
        match address.strip_prefix("unix:").map(PathBuf::from) {
            Some(socket) if socket.is_absolute() => sockets.push(socket),
            Some(_) => cx.index(index).error("this socket's path is not absolute", "write unix:/PATH"),
            None => networks.extend(cx.index(index).network(address)),
        }
    }
    Reach::new(networks, sockets)
}
