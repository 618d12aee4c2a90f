//! A policy as it is written, with the files that each part names. Only `routes` and `diff` ask for it.

use std::collections::HashMap;
use std::path::PathBuf;

use bytes::Bytes;
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::Value;

use super::{ConfigContext, Step};

/// A policy file, or a resource and its namespace.
pub type Origin = (Option<String>, PathBuf);

#[derive(Default)]
pub struct Transcript(Mutex<IndexMap<Origin, Written>>);

#[derive(Default)]
pub struct Written {
    /// It holds the environment's values, which may be secret.
    pub tree: Value,
    /// Each text that has some of those, and how the file writes it.
    pub expansions: HashMap<String, String>,
    /// The content of each file that was read, and the place that names it.
    pub files: Vec<(Vec<Step>, Bytes)>,
}

impl Transcript {
    pub(super) fn note_tree(&self, origin: Origin, tree: &Value) {
        let mut all = self.0.lock();
        let written = all.entry(origin).or_default();
        if written.tree.is_null() {
            written.tree = tree.clone();
        }
    }

    pub(super) fn note_file(&self, origin: Origin, place: &[Step], content: &Bytes) {
        self.0.lock().entry(origin).or_default().files.push((place.to_vec(), content.clone()));
    }

    pub fn finish(self) -> IndexMap<Origin, Written> {
        self.0.into_inner()
    }
}

impl ConfigContext<'_> {
    pub fn note_expansion(&self, written: &str, expanded: &str) {
        if let Some(Transcript(all)) = &self.env().transcript {
            all.lock()
                .entry(self.origin())
                .or_default()
                .expansions
                .insert(expanded.to_owned(), written.to_owned());
        }
    }
}
