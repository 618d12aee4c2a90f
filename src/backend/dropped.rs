//! `send.drop_arguments`: the fields of a body that a backend is not shown.

use crate::json::{Document, Filter, MAX_DEPTH, Member};
use crate::request::field_path;

/// Paths of folded names.
pub struct DroppedFields(Vec<Vec<String>>);

impl DroppedFields {
    pub fn new(dotted: &[String]) -> Self {
        Self(dotted.iter().map(|path| field_path(path)).filter(|path| !path.is_empty()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn covers(&self, form_field: &str) -> bool {
        matches!(self.below(&[]).member(form_field), Member::Drop)
    }

    /// The document without these fields, whose paths begin at `root`.
    pub fn remove_from(&self, document: &Document, root: &[&str]) -> Option<Document> {
        if self.is_empty() {
            return Some(document.clone());
        }
        Document::read(document.json().filtered(&self.below(root)), MAX_DEPTH).ok()
    }

    fn below<'a>(&'a self, root: &'a [&'a str]) -> Remaining<'a> {
        Remaining { way_to_root: root, paths: self.0.iter().map(Vec::as_slice).collect() }
    }
}

/// What is left of each path at some depth of a document.
#[derive(Default)]
struct Remaining<'a> {
    way_to_root: &'a [&'a str],
    paths: Vec<&'a [String]>,
}

impl Filter for Remaining<'_> {
    fn member(&self, name: &str) -> Member<Self> {
        if let Some((next, way_to_root)) = self.way_to_root.split_first() {
            let on_the_way = (*next == name).then(|| Self { way_to_root, paths: self.paths.clone() });
            return Member::Keep(on_the_way.unwrap_or_default());
        }
        let mut paths = self.paths.clone();
        let steps = if paths.is_empty() { Vec::new() } else { field_path(name) };
        for (depth, step) in steps.iter().enumerate() {
            // A form writes a list's items as `items[0][price]`, and a path goes through every item.
            let is_index = depth > 0 && step.bytes().all(|byte| byte.is_ascii_digit());
            paths.retain_mut(|path| match path.split_first() {
                Some((first, rest)) if first == step => {
                    *path = rest;
                    true
                }
                _ => is_index,
            });
            if paths.iter().any(|path| path.is_empty()) {
                return Member::Drop;
            }
        }
        Member::Keep(Self { way_to_root: &[], paths: if steps.is_empty() { Vec::new() } else { paths } })
    }
}
