//! Picks the host for a request.

use std::collections::HashMap;
use std::sync::Arc;

use bytestring::ByteString;

use super::{Definitions, Host, HostSettings};
use crate::identity::Authenticator;
use crate::load::{ConfigContext, covering};
use crate::request::host_of;

#[derive(Clone, Default)]
pub struct Hosts {
    by_name: HashMap<String, Arc<Host>>,
    /// Keyed as written: `shop.example.com`, `.example.com` for a wildcard, and the empty string for any.
    /// `None` is a namespace's domain that nothing serves, which must not fall to a wider host.
    by_domain: HashMap<String, Option<Arc<Host>>>,
}

impl Hosts {
    pub fn add(&mut self, settings: &HostSettings, definitions: &Definitions, cx: &ConfigContext) {
        let host = Arc::new(Host::compile(settings, definitions, cx));
        if settings.name.is_empty() {
            cx.key("name").error("the host's name is empty", "name it");
        } else if self.by_name.insert(settings.name.clone(), host.clone()).is_some() {
            cx.key("name").error(format!("two hosts are named `{}`", settings.name), "rename one");
        }
        cx.key("domains").each(&settings.domains, |domain, cx| {
            let other = self.by_domain.insert(domain_key(domain, cx)?, Some(host.clone()))??;
            cx.fail::<()>(
                format!("{domain} is already a domain of `{}`", other.name),
                "list each domain once",
            )
        });
    }

    /// Adds a resource's hosts, whose names and domains no other has.
    pub fn extend(&mut self, more: &Self) {
        self.by_name.extend(more.by_name.iter().map(|(name, host)| (name.clone(), host.clone())));
        self.by_domain.extend(more.by_domain.iter().map(|(key, host)| (key.clone(), host.clone())));
    }

    pub fn reserve(&mut self, key: &str) {
        self.by_domain.entry(key.to_owned()).or_default();
    }

    pub fn domain_keys(&self) -> impl Iterator<Item = &String> {
        self.by_domain.keys()
    }

    pub fn with_domain_key(&self, key: &str) -> Option<&Arc<Host>> {
        self.by_domain.get(key)?.as_ref()
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Host>> {
        self.by_name.get(name)
    }

    /// The exact domain wins, then the longest wildcard. The flag is false if only `*` matched.
    pub fn serving(&self, domain: &str) -> Option<(&Arc<Host>, bool)> {
        let (host, is_listed) = self.nearest(domain)?;
        Some((host.as_ref()?, is_listed))
    }

    /// Why no host serves `domain`.
    pub fn why_unserved(&self, domain: &str) -> String {
        match self.nearest(domain) {
            Some(_) => format!("the domain {domain:?} is a namespace's, and no accepted resource serves it"),
            None => format!("no host lists the domain {domain:?}"),
        }
    }

    fn nearest(&self, domain: &str) -> Option<(&Option<Arc<Host>>, bool)> {
        // A leading dot would spell a wildcard's key, so only `*` serves such a name.
        let key = if domain.starts_with('.') { "" } else { domain };
        covering(key).find_map(|key| Some((self.by_domain.get(key)?, !key.is_empty())))
    }

    /// Nobody could finish signing in if the provider sent them to a domain that does not take the callback.
    pub fn check_callback(&self, authenticator: &Arc<dyn Authenticator>, cx: &ConfigContext) {
        let Some(url) = authenticator.shared_callback() else { return };
        let domain = url.host_str().unwrap_or_default();
        let uses_it = |host: &Arc<Host>| {
            host.owner_of(url.path()).is_some_and(|owner| Arc::ptr_eq(owner, authenticator))
        };
        if self.iter().any(uses_it) && !self.serving(domain).is_some_and(|(host, _)| uses_it(host)) {
            cx.key("oidc").key("redirect_url").error(
                format!("no host with this authenticator serves {domain}"),
                "add it to the `domains` of one",
            );
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Host>> {
        self.by_name.values()
    }
}

pub fn domain_key(domain: &str, cx: &ConfigContext) -> Option<String> {
    parse_domain(domain).or_else(|| {
        cx.fail(
            format!("{domain:?} is not a domain"),
            "write shop.example.com or \"*.example.com\" in ASCII, with no scheme or port",
        )
    })
}

pub fn parse_domain(domain: &str) -> Option<String> {
    if domain == "*" {
        return Some(String::new());
    }
    let (name, dot) = domain.strip_prefix("*.").map_or((domain, ""), |name| (name, "."));
    let has_port = name.contains(':') && !name.ends_with(']');
    let host = host_of(&ByteString::from(name))?;
    (!has_port && !host.is_empty() && !host.starts_with('.')).then(|| format!("{dot}{host}"))
}
