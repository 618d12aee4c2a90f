//! The Secrets that a resource reads where a policy file would read files.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use crate::digest::{Digest, Digester};

/// Only a Secret on which this is `"true"` is read.
pub const READABLE_LABEL: &str = "doorward.io/readable";

/// The readable Secrets of one namespace, by name.
pub type Secrets = BTreeMap<String, Arc<Secret>>;

pub struct Secret {
    /// `None` if there was no room for it.
    data: Option<BTreeMap<String, Bytes>>,
    digest: Digest,
}

impl Secret {
    pub fn new(data: BTreeMap<String, Bytes>) -> Self {
        let mut digest = Digester::new();
        for (key, value) in &data {
            digest.field(key).field(value);
        }
        Self { data: Some(data), digest: digest.finish() }
    }

    pub fn too_large() -> Self {
        Self { data: None, digest: Digest::default() }
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn bytes(&self) -> usize {
        self.data.iter().flatten().map(|(key, value)| key.len() + value.len()).sum()
    }

    /// Whether it still has every key that `earlier` had.
    pub fn has_keys_of(&self, earlier: &Self) -> bool {
        let has = |key| self.data.as_ref().is_some_and(|data| data.contains_key(key));
        earlier.data.iter().flat_map(BTreeMap::keys).all(has)
    }
}

/// Remembers which Secrets a load asked for, so that a change to one of them is noticed.
pub struct SecretReader<'a> {
    secrets: &'a Secrets,
    asked: RefCell<BTreeMap<String, Option<Arc<Secret>>>>,
}

impl<'a> SecretReader<'a> {
    pub fn new(secrets: &'a Secrets) -> Self {
        Self { secrets, asked: RefCell::default() }
    }

    pub fn finish(self) -> BTreeMap<String, Option<Arc<Secret>>> {
        self.asked.into_inner()
    }

    /// Whether this is a reference to a Secret that is not here.
    pub fn lacks(&self, path: &Path) -> bool {
        split(&path.to_string_lossy()).is_some_and(|(name, _)| !self.secrets.contains_key(name))
    }

    /// Takes `SECRET/KEY`, or `SECRET` for one with a single key. The error is a cause and a fix.
    pub(super) fn read(&self, path: &Path, namespace: &str) -> Result<Bytes, (String, String)> {
        let reference = path.to_string_lossy();
        let Some((name, key)) = split(&reference) else {
            return Err((
                format!("a resource reads no file, and {reference:?} is not a Secret of its namespace"),
                "write SECRET/KEY".into(),
            ));
        };
        let secret = self.secrets.get(name);
        self.asked.borrow_mut().insert(name.to_owned(), secret.cloned());
        let secret = secret.ok_or_else(|| {
            let cause = format!("the namespace {namespace} has no readable Secret `{name}`");
            (cause, format!("write SECRET/KEY, and give that Secret the label {READABLE_LABEL}: \"true\""))
        })?;
        let data = secret.data.as_ref().ok_or_else(|| {
            let cause = format!("the Secret `{name}` does not fit in the 4 MiB that a namespace's may take");
            (cause, "take the label off others, and apply it again".into())
        })?;
        let found = match key {
            Some(key) => data.get(key),
            None => data.values().next().filter(|_| data.len() == 1),
        };
        found.cloned().ok_or_else(|| {
            let cause = match key {
                Some(key) => format!("the Secret `{name}` has no key `{key}`"),
                None => format!("the Secret `{name}` does not have exactly one key"),
            };
            (cause, format!("write {name}/KEY"))
        })
    }
}

fn split(reference: &str) -> Option<(&str, Option<&str>)> {
    let (name, key) = reference.split_once('/').map_or((reference, None), |(name, key)| (name, Some(key)));
    (name.starts_with(char::is_alphanumeric) && !key.is_some_and(|key| key.contains('/')))
        .then_some((name, key))
}
