//! A loaded policy, beside what its files say.

use std::collections::HashMap;

use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::digest::Digest;
use crate::engine::Snapshot;
use crate::load::{Origin, Step, Written};
use crate::policy::Host;

pub struct Policy {
    pub snapshot: Snapshot,
    documents: IndexMap<Origin, Written>,
    /// By name: the document of each host, and its place there.
    hosts: HashMap<String, (usize, usize)>,
}

/// One host of a policy.
#[derive(Clone, Copy)]
pub struct HostView<'a> {
    pub policy: &'a Policy,
    pub host: &'a Host,
    pub written: &'a Value,
    document: usize,
}

/// The items of a key that takes a list, for which one bare value may stand.
pub fn items(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        bare => std::slice::from_ref(bare),
    }
}

pub fn texts(value: &Value) -> impl Iterator<Item = &str> {
    items(value).iter().filter_map(Value::as_str)
}

pub fn members(value: &Value) -> impl Iterator<Item = (&str, &Value)> {
    value.as_object().into_iter().flatten().map(|(key, member)| (key.as_str(), member))
}

/// One form for the ways in which a value can be written.
pub fn canonical(value: &Value) -> Value {
    match value {
        Value::Array(items) if items.len() == 1 => canonical(&items[0]),
        Value::Array(items) => items.iter().map(canonical).collect(),
        Value::Object(_) => members(value).map(|(key, member)| (key, canonical(member))).collect(),
        scalar => scalar.clone(),
    }
}

impl Policy {
    pub fn new(snapshot: Snapshot, documents: IndexMap<Origin, Written>) -> Self {
        let mut hosts = HashMap::new();
        for (document, ((namespace, _), written)) in documents.iter().enumerate() {
            for (index, host) in items(&written.tree["hosts"]).iter().enumerate() {
                let name = host["name"].as_str().unwrap_or_default();
                let name =
                    namespace.as_ref().map_or(name.to_owned(), |namespace| format!("{namespace}/{name}"));
                hosts.insert(name, (document, index));
            }
        }
        Self { snapshot, documents, hosts }
    }

    pub fn view<'a>(&'a self, host: &'a Host) -> Result<HostView<'a>, String> {
        let &(document, index) = self
            .hosts
            .get(&*host.name)
            .ok_or_else(|| format!("cannot find where `{}` is written", host.name))?;
        Ok(HostView {
            policy: self,
            host,
            written: &items(&self.documents[document].tree["hosts"])[index],
            document,
        })
    }

    /// In the order of the files.
    pub fn hosts(&self) -> Result<Vec<HostView<'_>>, String> {
        let mut views =
            self.snapshot.hosts.iter().map(|host| self.view(host)).collect::<Result<Vec<_>, _>>()?;
        views.sort_by_key(|view| self.hosts.get(&*view.host.name));
        Ok(views)
    }

    fn platform(&self) -> impl Iterator<Item = &Written> {
        self.documents.iter().filter(|((namespace, _), _)| namespace.is_none()).map(|(_, written)| written)
    }

    pub fn top_level_keys(&self) -> impl Iterator<Item = &str> {
        self.platform().flat_map(|written| members(&written.tree)).map(|(key, _)| key)
    }

    /// The platform's setting at this path, with the digests of the files that it names.
    pub fn setting(&self, path: &[&str]) -> Value {
        self.platform().find_map(|written| setting(written, path)).unwrap_or_default()
    }

    pub fn files_of(&self, key: &str) -> Vec<&[u8]> {
        self.platform().flat_map(|written| files_under(written, &[key])).collect()
    }
}

impl HostView<'_> {
    /// An authenticator, backend, lookup or data set, as this host sees it.
    pub fn definition(&self, section: &str, name: &str) -> Value {
        let path = [section, name];
        setting(&self.policy.documents[self.document], &path).unwrap_or_else(|| self.policy.setting(&path))
    }

    /// The text as the file has it, before the environment's values were put in.
    pub fn unexpanded<'t>(&'t self, text: &'t str) -> &'t str {
        self.policy.documents[self.document].expansions.get(text).map_or(text, String::as_str)
    }

    pub fn route(&self, index: usize) -> &Value {
        items(&self.written["routes"]).get(index).unwrap_or(&Value::Null)
    }
}

fn setting(written: &Written, path: &[&str]) -> Option<Value> {
    let value = canonical(path.iter().try_fold(&written.tree, |value, key| value.get(key))?);
    let mut value = if value.is_object() { value } else { json!({"value": value}) };
    let mut digests: Vec<_> =
        files_under(written, path).iter().map(|bytes| hex::encode(Digest::of(bytes).0)).collect();
    digests.dedup();
    if !digests.is_empty() {
        value["the content of a file"] = digests.into();
    }
    Some(value)
}

fn files_under<'a>(written: &'a Written, path: &[&str]) -> Vec<&'a [u8]> {
    let path: Vec<_> = path.iter().map(|key| Step::Key((*key).to_owned())).collect();
    written.files.iter().filter(|(place, _)| place.starts_with(&path)).map(|(_, bytes)| &**bytes).collect()
}
