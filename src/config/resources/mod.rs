//! `AccessPolicy` and `MCPWebhookConfig`: policy that namespaces keep in the cluster.

mod claims;
mod compile;
mod composer;
mod crd;
mod manifests;
mod platform;
mod size;
mod versions;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub use composer::{Composer, Reason, Verdict};
pub use crd::definitions;
pub(super) use manifests::Manifests;
pub use platform::{KubernetesSettings, Lent, Platform};

use crate::load::Secrets;

pub const GROUP: &str = "doorward.io";
pub const VERSION: &str = "v1alpha1";
/// Of one spec, as compact JSON.
pub const MAX_SPEC_BYTES: usize = 128 << 10;

/// Hooks come first, since policies name them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    McpWebhookConfig,
    AccessPolicy,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::McpWebhookConfig, Self::AccessPolicy];

    pub fn name(self) -> &'static str {
        match self {
            Self::McpWebhookConfig => "MCPWebhookConfig",
            Self::AccessPolicy => "AccessPolicy",
        }
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::McpWebhookConfig => "mcpwebhookconfigs",
            Self::AccessPolicy => "accesspolicies",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: Kind,
    pub namespace: Arc<str>,
    pub name: Arc<str>,
}

#[derive(PartialEq)]
pub struct Resource {
    /// Tells it from an earlier resource of the same name.
    pub uid: String,
    /// In Unix seconds.
    pub created: i64,
    pub generation: i64,
    pub spec: Spec,
    /// From its status: what a replica that ran earlier had accepted.
    pub last_accepted: Option<Version>,
}

#[derive(PartialEq)]
pub enum Spec {
    Json(Arc<str>),
    /// With the domains that it names.
    TooLarge(Vec<String>),
    /// Its namespace has used up the room for specs.
    NoRoom,
    /// Its namespace was given no domains when it was read.
    NotKept,
}

impl Spec {
    pub fn new(json: &str) -> Self {
        if json.len() > MAX_SPEC_BYTES {
            Self::TooLarge(claims::domains_in(json))
        } else {
            Self::Json(json.into())
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Json(json) => json.len(),
            Self::TooLarge(domains) => domains.iter().map(|domain| size_of::<String>() + domain.len()).sum(),
            Self::NoRoom | Self::NotKept => 0,
        }
    }
}

/// A spec, as JSON, at one generation.
#[derive(Clone, PartialEq)]
pub struct Version {
    pub generation: i64,
    pub spec: Arc<str>,
}

/// What the cluster holds, or what files say that it would.
#[derive(Default)]
pub struct Inventory {
    pub resources: BTreeMap<Key, Arc<Resource>>,
    /// A namespace is missing until its Secrets have been listed.
    pub secrets: HashMap<Arc<str>, Arc<Secrets>>,
}
