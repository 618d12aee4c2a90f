//! What a `subscriptions/listen` asks to be told of.

use serde_json::json;

use super::members::{as_name, check_spelling, given};
use crate::json::{Document, Draft, Json, MAX_DEPTH, Malformed, Shape};

const MAX_SUBSCRIPTIONS: usize = 100;
/// `id` and `_meta` are copied for each watch. This bounds all the copies together.
const MAX_CARRIED_BYTES: usize = 1 << 20;
/// What `subscriptions/listen` can ask for that names nothing.
const LIST_CHANGES: [&str; 3] = ["toolsListChanged", "promptsListChanged", "resourcesListChanged"];
/// Its lists, each with the method that would reveal as much of one item, and that method's parameter.
const WATCH_LISTS: [(&str, &str, &str); 2] =
    [("resourceSubscriptions", "resources/subscribe", "uri"), ("taskIds", "tasks/get", "taskId")];

/// A resource or task in a `subscriptions/listen`.
pub struct Watch {
    method: &'static str,
    parameter: &'static str,
    name: String,
    /// The `id` and `params._meta` of its message, found once for all the watches.
    id: Option<Document>,
    meta: Option<Document>,
}

impl Watch {
    /// The text of the message by which a client could have asked for this alone.
    pub(super) fn equivalent(&self) -> Result<Document, Malformed> {
        let bare =
            json!({"jsonrpc": "2.0", "id": 0, "method": self.method, "params": {self.parameter: self.name}});
        let (id, meta) = (self.id.as_ref().map(Document::json), self.meta.as_ref().map(Document::json));
        let message = Draft::from(bare).with(&[], "id", id).with(&["params"], "_meta", meta);
        Document::read(message.compact(), MAX_DEPTH)
    }
}

/// Doorward cannot tell what an extension's notifications reveal, any more than its methods.
pub fn listens_to_extension(json: Json) -> bool {
    let is_known = |name: &str| LIST_CHANGES.contains(&name) || WATCH_LISTS.iter().any(|list| list.0 == name);
    let mut wanted = json.at(&["params", "notifications"]).into_iter().flat_map(Json::members);
    wanted.any(|(name, value)| !is_known(&name) && !matches!(value.shape(), Shape::Null | Shape::Bool(false)))
}

pub fn watches(json: Json, method: &str) -> Result<Vec<Watch>, String> {
    const WANTED: [&str; 2] = ["params", "notifications"];
    let mut watches = Vec::new();
    let Some(wanted) = given(json, &WANTED).filter(|_| method == "subscriptions/listen") else {
        return Ok(watches);
    };
    if wanted.shape() != Shape::Object {
        return Err("`params.notifications` is not an object".into());
    }
    check_spelling(json, &WANTED, &WATCH_LISTS.map(|list| list.0))?;
    let carried = [json.get("id"), json.at(&["params", "_meta"])];
    for (key, method, parameter) in WATCH_LISTS {
        let Some(list) = given(wanted, &[key]) else { continue };
        if list.shape() != Shape::List || list.items().nth(MAX_SUBSCRIPTIONS).is_some() {
            return Err(format!("`{key}` is not a list of at most {MAX_SUBSCRIPTIONS} names"));
        }
        for item in list.items() {
            let name = as_name(item).ok_or_else(|| format!("an item of `{key}` is not a name"))?;
            let [id, meta] = carried.map(|part| part.map(Json::to_document));
            watches.push(Watch { method, parameter, name: name.into_owned(), id, meta });
        }
    }
    let carried_bytes: usize = carried.iter().flatten().map(|part| part.text().len()).sum();
    if carried_bytes * watches.len() > MAX_CARRIED_BYTES {
        return Err(format!("`id` and `_meta` are too large for {} watches", watches.len()));
    }
    Ok(watches)
}
