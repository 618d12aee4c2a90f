//! A Kubernetes namespace, whose settings are not trusted as the platform's are.
//!
//! Its resources are compiled by the same code as a file. What they may not do is refused in `ConfigContext`
//! and in `outbound`, through which every mechanism reads, remembers and calls.

mod domains;
mod quota;
mod reach;
mod secrets;

use std::cell::{Cell, RefCell};
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use bytestring::ByteString;

pub use domains::{DomainOwners, covering};
pub use quota::{Quota, Share};
pub use reach::Reach;
pub use secrets::{READABLE_LABEL, Secret, SecretReader, Secrets};

use super::ConfigContext;
use crate::request::is_same_header;

/// The most that a namespace may give any size, such as a body's or a cache's.
pub(super) const MAX_SIZE: usize = 4 << 20;
/// Of all that one resource reads from Secrets. Every read counts, since each may be kept as a copy.
const MAX_READ_BYTES: usize = 256 << 10;
/// A namespace's caches and tables are this much smaller than the platform's.
const SHARE: usize = 16;

pub struct Namespace {
    pub name: ByteString,
    pub owners: Arc<DomainOwners>,
    pub reach: Arc<Reach>,
    pub quota: Arc<Quota>,
    pub may_ask_approvers: bool,
}

/// For the fingerprints of what holds one.
impl fmt::Debug for Namespace {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.name)
    }
}

impl Namespace {
    /// How logs, metrics, approvals and backends know one of its names.
    pub fn qualify(&self, name: &str) -> String {
        format!("{}/{name}", self.name)
    }

    /// Whether every host that a browser would send a cookie with this `Domain` is the namespace's.
    pub fn owns_cookie_domain(&self, domain: &str) -> bool {
        self.owners.owns_tree(&self.name, &domain.trim().trim_start_matches('.').to_ascii_lowercase())
    }

    pub fn may_remove_header(&self, name: &str) -> bool {
        !is_gateway_header(name)
    }

    pub fn may_set_cookie(&self, line: &str) -> bool {
        // Some gateways join cookies with commas, and some clients split them there.
        let attributes = line.split([';', ',']).filter_map(|attribute| attribute.split_once('='));
        attributes
            .filter(|(name, _)| name.trim().eq_ignore_ascii_case("domain"))
            .all(|(_, domain)| self.owns_cookie_domain(domain))
    }
}

/// Whose resource a load compiles.
#[derive(Clone, Copy)]
pub struct Confinement<'a> {
    pub namespace: &'a Arc<Namespace>,
    pub secrets: &'a SecretReader<'a>,
    /// What its rules have cost so far.
    pub rule_cost: &'a Cell<usize>,
    /// What it has read from Secrets so far.
    pub bytes_read: &'a Cell<usize>,
    /// Those that were qualified so far, any of which a metric may have.
    pub names: &'a RefCell<Vec<String>>,
}

impl Confinement<'_> {
    pub(super) fn read(&self, path: &Path, cx: &ConfigContext) -> Option<Bytes> {
        let read = self.secrets.read(path, &self.namespace.name);
        let bytes = read.map_err(|(cause, fix)| cx.error(cause, fix)).ok()?;
        let total = self.bytes_read.get() + bytes.len();
        if total > MAX_READ_BYTES {
            return cx.fail(
                "a resource may read 256 KiB from Secrets, where a key counts each time that it is named",
                "shorten it, or name it once: routes take their host's `denials`",
            );
        }
        self.bytes_read.set(total);
        Some(bytes)
    }
}

/// Headers that steer the shared gateway, or that speak for it. `name` is in lower case.
fn is_gateway_header(name: &str) -> bool {
    const PREFIX: &str = "x-envoy-";
    name.get(..PREFIX.len()).is_some_and(|start| is_same_header(start, PREFIX))
        || is_same_header(name, "x-forwarded-client-cert")
}

impl ConfigContext<'_> {
    /// `name` as it is known outside the place that defines it.
    pub fn qualify(&self, name: &str) -> String {
        let Some(confinement) = self.confinement() else { return name.to_owned() };
        let name = confinement.namespace.qualify(name);
        confinement.names.borrow_mut().push(name.clone());
        name
    }

    /// The name of a header that the policy, or its backend, gives a value.
    pub fn header_to_set(&self, name: &str) -> Option<ByteString> {
        match self.header_name(name)? {
            name if self.namespace().is_some() && is_gateway_header(&name) => self.fail(
                format!("a namespace may not set the gateway's header `{name}`"),
                "choose another name",
            ),
            name => Some(name),
        }
    }

    pub fn rule_cost(&self) -> Option<&Cell<usize>> {
        self.confinement().map(|confinement| confinement.rule_cost)
    }

    pub(super) fn lacks_secret(&self, reference: &Path) -> bool {
        self.confinement().is_some_and(|confinement| confinement.secrets.lacks(reference))
    }

    /// A bound on memory: all of it for the platform, and a part for a namespace.
    pub fn share_of(&self, bound: usize) -> usize {
        if self.namespace().is_some() { bound / SHARE } else { bound }
    }
}
