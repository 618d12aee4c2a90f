//! A policy as it is written, with the files that each part names. Only `routes` and `diff` ask for it.

use std::path::PathBuf;

use bytes::Bytes;
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::Value;

use super::Step;

/// A policy file, or a resource and its namespace.
pub type Origin = (Option<String>, PathBuf);

#[derive(Default)]
pub struct Transcript(Mutex<IndexMap<Origin, Written>>);

#[derive(Default)]
pub struct Written {
    /// It holds the environment's values, so only its keys and its rules may be shown.
    pub tree: Value,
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
