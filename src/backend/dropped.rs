//! `send.drop_arguments`: the fields of a body that a backend is not shown.

use crate::json::{Document, Filter, MAX_DEPTH, Member, fold};
use crate::request::field_path;

pub struct DroppedFields {
    /// Folded, with dots between the keys. `card[number]` is there as written, and as `card.number`.
    json_paths: Vec<String>,
    form_paths: Vec<Vec<String>>,
}

impl DroppedFields {
    pub fn new(dotted: &[String]) -> Self {
        Self {
            json_paths: dotted
                .iter()
                .flat_map(|path| [fold(path), field_path(path).join(".")])
                .filter(|path| !path.is_empty())
                .collect(),
            form_paths: dotted.iter().map(|path| field_path(path)).filter(|path| !path.is_empty()).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.json_paths.is_empty()
    }

    /// Whether a form's field is one of these, or nested in one.
    pub fn covers(&self, form_field: &str) -> bool {
        let names = field_path(form_field);
        self.form_paths.iter().any(|path| leads_into(&names, path))
    }

    pub fn remove_from_form(&self, form: &Document) -> Option<Document> {
        Document::read(form.json().filtered(&self), MAX_DEPTH).ok()
    }

    /// The paths begin at `root`.
    pub fn remove_from_json(&self, document: &Document, root: &[&str]) -> Option<Document> {
        if self.is_empty() {
            return Some(document.clone());
        }
        let paths = self.json_paths.iter().map(String::as_str).collect();
        Document::read(document.json().filtered(&Remaining { way_to_root: root, paths }), MAX_DEPTH).ok()
    }
}

fn leads_into(names: &[String], mut path: &[String]) -> bool {
    for (depth, name) in names.iter().enumerate() {
        // A form writes a list's items as `items[0][price]`, and a path goes through every item.
        let is_index = depth > 0 && name.bytes().all(|byte| byte.is_ascii_digit());
        match path {
            [last] if last == name => return true,
            [first, rest @ ..] if first == name => path = rest,
            _ if is_index => {}
            _ => return false,
        }
    }
    false
}

/// For a form, whose fields are all at the top.
impl Filter for &DroppedFields {
    fn member(&self, name: &str) -> Member<Self> {
        if self.covers(name) { Member::Drop } else { Member::Keep(self) }
    }
}

/// What is left of each path at some depth of a JSON document.
#[derive(Default)]
struct Remaining<'a> {
    way_to_root: &'a [&'a str],
    paths: Vec<&'a str>,
}

impl Filter for Remaining<'_> {
    /// A key is one name, whatever is in it: `secret.sh` is not `secret`.
    fn member(&self, name: &str) -> Member<Self> {
        if let Some((next, way_to_root)) = self.way_to_root.split_first() {
            let on_the_way = (*next == name).then(|| Self { way_to_root, paths: self.paths.clone() });
            return Member::Keep(on_the_way.unwrap_or_default());
        }
        if self.paths.is_empty() {
            return Member::Keep(Self::default());
        }
        let name = fold(name);
        if self.paths.contains(&name.as_str()) {
            return Member::Drop;
        }
        let below =
            self.paths.iter().filter_map(|path| path.split_once('.')).filter(|(first, _)| *first == name);
        Member::Keep(Self { way_to_root: &[], paths: below.map(|(_, rest)| rest).collect() })
    }
}
