//! What this replica last heard from the API server. It stands while the server is away.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::Namespaces;
use super::object::Object;
use super::status::Observed;
use crate::config::resources::{Inventory, Key, Kind, Resource, Spec};
use crate::load::{Secret, Secrets};

/// For one namespace's specs of one kind, wrong ones included, and again for its Secrets.
const MAX_KEPT_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Store {
    /// A kind is missing until it has been listed.
    pub tables: HashMap<Kind, Table>,
    pub secrets: HashMap<Arc<str>, Arc<Secrets>>,
    /// Those whose Secrets must be listed before the first inventory is given.
    awaited: Namespaces,
    was_whole: bool,
}

/// The resources of one kind.
#[derive(Default)]
pub struct Table {
    entries: BTreeMap<Key, Entry>,
    bytes: HashMap<Arc<str>, usize>,
}

pub struct Entry {
    pub resource: Arc<Resource>,
    pub resource_version: String,
    pub status: Observed,
}

impl Store {
    pub fn keep(&mut self, namespaces: Option<&Namespaces>) {
        let Some(namespaces) = namespaces else {
            *self = Self::default();
            return;
        };
        self.secrets.retain(|name, _| namespaces.contains(name));
        self.awaited.clone_from(namespaces);
    }

    pub fn has_resources(&self) -> bool {
        self.tables.len() == Kind::ALL.len()
    }

    pub fn inventory(&mut self) -> Option<Inventory> {
        self.was_whole |=
            self.has_resources() && self.awaited.iter().all(|name| self.secrets.contains_key(name));
        let entries = self.tables.values().flat_map(|table| &table.entries);
        self.was_whole.then(|| Inventory {
            resources: entries.map(|(key, entry)| (key.clone(), entry.resource.clone())).collect(),
            secrets: self.secrets.clone(),
        })
    }

    pub fn entry(&self, key: &Key) -> Option<&Entry> {
        self.tables.get(&key.kind)?.entries.get(key)
    }
}

impl Table {
    /// False if only its status or metadata changed, which calls for no new snapshot.
    pub fn put(&mut self, key: Key, object: Object, namespaces: &Namespaces) -> bool {
        let before = self.remove(&key);
        let (status, last_accepted) = Observed::read(object.status.as_deref());
        let metadata = object.metadata;
        let mut resource = Resource {
            uid: metadata.uid.unwrap_or_default(),
            created: metadata.creation_timestamp.map_or(i64::MAX, |time| time.0.as_second()),
            generation: metadata.generation.unwrap_or_default(),
            spec: Spec::new(object.spec.as_ref().map_or("{}", |spec| spec.get())),
            last_accepted,
        };
        let used = self.bytes.get(&key.namespace).copied().unwrap_or_default();
        if !namespaces.contains(&key.namespace) {
            (resource.spec, resource.last_accepted) = (Spec::NotKept, None);
        } else if used + weight(&resource) > MAX_KEPT_BYTES {
            (resource.spec, resource.last_accepted) = (Spec::NoRoom, None);
        }
        self.bytes.insert(key.namespace.clone(), used + weight(&resource));
        let differs = before.is_none_or(|before| *before != resource);
        let resource_version = metadata.resource_version.unwrap_or_default();
        self.entries.insert(key, Entry { resource: Arc::new(resource), resource_version, status });
        differs
    }

    pub fn remove(&mut self, key: &Key) -> Option<Arc<Resource>> {
        let resource = self.entries.remove(key)?.resource;
        let left = self.bytes.remove(&key.namespace).unwrap_or_default() - weight(&resource);
        self.bytes.extend((left > 0).then(|| (key.namespace.clone(), left)));
        Some(resource)
    }
}

fn weight(resource: &Resource) -> usize {
    resource.spec.bytes() + resource.last_accepted.as_ref().map_or(0, |version| version.spec.len())
}

pub fn put_secret(secrets: &mut Secrets, object: k8s_openapi::api::core::v1::Secret) {
    let name = object.metadata.name.unwrap_or_default();
    secrets.remove(&name);
    let secret =
        Secret::new(object.data.into_iter().flatten().map(|(key, value)| (key, value.0.into())).collect());
    let fits =
        secrets.values().map(|secret| secret.bytes()).sum::<usize>() + secret.bytes() <= MAX_KEPT_BYTES;
    secrets.insert(name, Arc::new(if fits { secret } else { Secret::too_large() }));
}
