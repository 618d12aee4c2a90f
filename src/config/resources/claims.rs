//! Gives each domain, and each host's name, to the first resource that claims it.

use std::collections::HashMap;

use serde_json::value::RawValue;

use super::Key;
use crate::load::{ConfigContext, Diagnostic, DomainOwners, Namespace, Step};
use crate::policy::{HostSettings, domain_key, parse_domain};

/// A domain or a host's name, which only one resource can have.
pub struct Claim {
    /// A domain's key, or the host's qualified name, whose slash no domain has.
    key: String,
    pub written: String,
    pub is_domain: bool,
    path: Vec<Step>,
}

#[derive(Default)]
pub struct Claims<'a>(HashMap<String, &'a Key>);

impl<'a> Claims<'a> {
    /// The resource of another namespace that serves `domain` so far, by name or by a wildcard.
    pub fn rival(&self, key: &Key, domain: &str, owners: &DomainOwners) -> Option<&'a Key> {
        let holder = owners.fallbacks(domain).find_map(|domain| self.0.get(domain).copied());
        holder.filter(|holder| holder.namespace != key.namespace)
    }

    /// Takes all of a resource's claims, or none.
    pub fn take(
        &mut self,
        key: &'a Key,
        claims: &[Claim],
        owners: &DomainOwners,
    ) -> Result<(), Vec<Diagnostic>> {
        let conflicts = claims.iter().filter_map(|claim| {
            let rival = || self.rival(key, &claim.key, owners).filter(|_| claim.is_domain);
            let holder = self.0.get(&claim.key).copied().or_else(rival)?;
            let holder = if holder.namespace == key.namespace {
                format!("the older AccessPolicy `{}`", holder.name)
            } else {
                "an older AccessPolicy of another namespace".to_owned()
            };
            Some(Diagnostic {
                path: claim.path.clone(),
                ..mistake(format!("{} belongs to {holder}", claim.written), "remove it from one of them")
            })
        });
        let conflicts: Vec<_> = conflicts.collect();
        if !conflicts.is_empty() {
            return Err(conflicts);
        }
        self.0.extend(claims.iter().map(|claim| (claim.key.clone(), key)));
        Ok(())
    }
}

pub fn claims_of(host: &HostSettings, namespace: &Namespace, cx: &ConfigContext) -> Vec<Claim> {
    let mut claims = cx.key("domains").each(&host.domains, |domain, cx| {
        let key = domain_key(domain, cx)?;
        if !namespace.owners.owns(&namespace.name, &key) {
            return cx.fail(
                format!("{domain} is not given to the namespace {}", namespace.name),
                format!("have the platform add it to `kubernetes.namespaces.{}.domains`", namespace.name),
            );
        }
        Some(Claim { key, written: domain.clone(), is_domain: true, path: cx.path().to_vec() })
    });
    let (key, path) = (host.name.clone(), cx.key("name").path().to_vec());
    claims.push(Claim { written: format!("the host name `{key}`"), key, is_domain: false, path });
    claims
}

/// The keys of the domains that a spec names, however wrong the rest of it is.
pub fn domains_in(spec: &str) -> Vec<String> {
    fn members<'a>(list: &'a RawValue, key: &str) -> Vec<&'a RawValue> {
        let member = |item: &'a RawValue| {
            serde_json::from_str::<HashMap<String, &RawValue>>(item.get()).ok()?.remove(key)
        };
        items(list).into_iter().filter_map(member).collect()
    }
    fn items(list: &RawValue) -> Vec<&RawValue> {
        serde_json::from_str(list.get()).unwrap_or_else(|_| vec![list])
    }
    let hosts = serde_json::from_str(spec).map(|spec| members(spec, "hosts")).unwrap_or_default();
    let domains = hosts.into_iter().flat_map(|hosts| members(hosts, "domains")).flat_map(items);
    domains.filter_map(|domain| parse_domain(&serde_json::from_str::<String>(domain.get()).ok()?)).collect()
}

/// A mistake in a resource as a whole.
pub fn mistake(cause: impl Into<String>, fix: impl Into<String>) -> Diagnostic {
    Diagnostic { file: "".into(), path: Vec::new(), position: None, cause: cause.into(), fix: fix.into() }
}
