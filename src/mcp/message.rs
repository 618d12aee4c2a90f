//! One JSON-RPC message from an MCP client, and what it asks for.

use super::members::{check_spelling, given, name_at};
use super::watch::{Watch, listens_to_extension, watches};
use crate::decision::Denial;
use crate::json::{Document, Filter, Json, Member, Shape};

/// Methods that use no tool, prompt or resource.
const HOUSEKEEPING: [&str; 8] = [
    "initialize",
    "ping",
    "server/discover",
    "logging/setLevel",
    "tools/list",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
];
const NOTIFICATIONS: [&str; 4] = [
    "notifications/initialized",
    "notifications/cancelled",
    "notifications/progress",
    "notifications/roots/list_changed",
];

pub struct Message {
    pub document: Document,
    /// Empty for a client's response to the server.
    pub method: String,
    /// The tool, prompt, resource or task that it names; else empty.
    pub name: String,
    pub arguments: Document,
    /// The kind of entry that it needs in the policy. `None` for housekeeping.
    pub uses: Option<Primitive>,
    /// What it asks to be told of, if it is a `subscriptions/listen`.
    pub watches: Vec<Watch>,
}

/// The things that a policy lists by name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Primitive {
    Tool,
    Prompt,
    Resource,
    /// A method that Doorward does not know, such as an extension's.
    Method,
}

impl Primitive {
    /// Each with the key that lists its entries in a policy.
    pub const ALL: [(&str, Self); 4] = [
        ("tools", Self::Tool),
        ("prompts", Self::Prompt),
        ("resources", Self::Resource),
        ("methods", Self::Method),
    ];
}

impl Message {
    /// Only its arguments may have more than one reading, which is left to whoever reads them.
    pub fn read(document: Document) -> Result<Self, Denial> {
        let json = document.json();
        json.require_one_reading_outside(json.at(&["params", "arguments"]))
            .map_err(|why| Denial::bad_request(why).rpc_code(super::PARSE_ERROR))?;
        let method = method(json).map_err(Denial::bad_request)?;
        let (name, uses) = subject(json, &method).map_err(Denial::bad_request)?;
        let watches = watches(json, &method).map_err(Denial::bad_request)?;
        let arguments = match given(json, &["params", "arguments"]) {
            None => Document::empty_object(),
            Some(arguments) if arguments.shape() == Shape::Object => arguments.to_document(),
            Some(_) => return Err(Denial::bad_request("`params.arguments` is not an object")),
        };
        Ok(Self { document, method, name, arguments, uses, watches })
    }

    /// The message by which a client could have asked for one watch alone.
    pub fn of_watch(watch: &Watch) -> Result<Self, Denial> {
        Self::read(watch.equivalent().map_err(Denial::bad_request)?)
    }

    pub fn json(&self) -> Json<'_> {
        self.document.json()
    }

    pub fn is_response(&self) -> bool {
        self.method.is_empty()
    }

    /// The message less what a client changes when it tries the same call again, in one spelling.
    pub fn repeatable_part(&self) -> String {
        self.json().filtered(&Repeatable::Message)
    }
}

/// Leaves out `id` and `params._meta`, where each client puts values of its own that name one attempt.
enum Repeatable {
    Message,
    Params,
    Deeper,
}

impl Filter for Repeatable {
    const SORTS: bool = true;

    fn member(&self, name: &str) -> Member<Self> {
        match (self, name) {
            (Self::Message, "id") | (Self::Params, "_meta") => Member::Drop,
            (Self::Message, "params") => Member::Keep(Self::Params),
            _ => Member::Keep(Self::Deeper),
        }
    }
}

/// The id of a request, to which an error can be the answer.
pub fn readable_id(json: Json<'_>) -> Option<Json<'_>> {
    json.get("method").and(json.get("id")).filter(|id| is_id(*id))
}

fn is_id(id: Json) -> bool {
    id.shape() == Shape::String || (id.shape() == Shape::Number && !id.text().contains(['.', 'e', 'E']))
}

/// Checks the JSON-RPC envelope. A response has the empty method.
fn method(json: Json) -> Result<String, String> {
    match json.shape() {
        Shape::Object => {}
        Shape::List => return Err("JSON-RPC batches are not allowed".into()),
        _ => return Err("the body is not a JSON-RPC message".into()),
    }
    if json.get("jsonrpc").and_then(Json::as_str).as_deref() != Some("2.0") {
        return Err("`jsonrpc` is not \"2.0\"".into());
    }
    let (id, is_response) = (json.get("id"), json.get("method").is_none());
    let own = if is_response { ["result", "error"] } else { ["method", "params"] };
    if json.members().any(|(name, _)| !matches!(&*name, "jsonrpc" | "id") && !own.contains(&&*name)) {
        return Err("the message has a member that JSON-RPC does not define for it".into());
    }
    if is_response {
        return match (json.get("result"), json.get("error")) {
            (Some(_), None) if id.is_some_and(is_id) => Ok(String::new()),
            (None, Some(_)) => Ok(String::new()),
            _ => Err("the message is neither a request nor a response".into()),
        };
    }
    let method = name_at(json, &["method"])?;
    if id.map_or(!method.starts_with("notifications/"), |id| !is_id(id)) {
        return Err("a request needs an `id` that is a string or an integer".into());
    }
    if given(json, &["params"]).is_some_and(|params| params.shape() != Shape::Object) {
        return Err("`params` is not an object".into());
    }
    check_spelling(
        json,
        &["params"],
        &["name", "uri", "arguments", "ref", "notifications", "taskId", "_meta"],
    )?;
    Ok(method)
}

/// What the message names, and the kind of entry that it needs.
fn subject(json: Json, method: &str) -> Result<(String, Option<Primitive>), String> {
    let using = |primitive, path: &[&str]| Ok((name_at(json, path)?, Some(primitive)));
    match method {
        "tools/call" => using(Primitive::Tool, &["params", "name"]),
        "prompts/get" => using(Primitive::Prompt, &["params", "name"]),
        "resources/read" | "resources/subscribe" | "resources/unsubscribe" => {
            using(Primitive::Resource, &["params", "uri"])
        }
        // Completions reveal the values that a prompt or resource takes.
        "completion/complete" => {
            check_spelling(json, &["params", "ref"], &["type", "name", "uri"])?;
            match name_at(json, &["params", "ref", "type"])?.as_str() {
                "ref/prompt" => using(Primitive::Prompt, &["params", "ref", "name"]),
                "ref/resource" => using(Primitive::Resource, &["params", "ref", "uri"]),
                _ => Err("`params.ref.type` is not known".into()),
            }
        }
        "subscriptions/listen" => {
            Ok((String::new(), listens_to_extension(json).then_some(Primitive::Method)))
        }
        _ if method.is_empty() || HOUSEKEEPING.contains(&method) || NOTIFICATIONS.contains(&method) => {
            Ok((String::new(), None))
        }
        _ => Ok((name_at(json, &["params", "taskId"]).unwrap_or_default(), Some(Primitive::Method))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::json::{MAX_DEPTH, fold};

    fn read(text: &str) -> Option<Message> {
        Message::read(Document::read(text.to_owned(), MAX_DEPTH).ok()?).ok()
    }

    #[test]
    fn what_is_unclear_is_refused() {
        for message in [
            json!([{"jsonrpc": "2.0", "id": 1, "method": "ping"}]),
            json!({"id": 1, "method": "ping"}),
            json!({"jsonrpc": "2.0", "id": null, "method": "ping"}),
            json!({"jsonrpc": "2.0", "id": 1.5, "method": "ping"}),
            json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "a"}}),
            json!({"jsonrpc": "2.0", "id": 1, "result": {}, "Method": "tools/call"}),
            json!({"jsonrpc": "2.0", "id": 1, "result": {}, "method": "ping"}),
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": ["a"]}),
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": ["a"]}}),
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "a", "Arguments": {}}}),
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "a", "arguments": "{}"}}),
        ] {
            assert!(read(&message.to_string()).is_none(), "{message}");
        }
    }

    /// An object of members drawn from look-alikes, in any order and with repeats.
    fn object(choices: &'static [&'static str]) -> impl Strategy<Value = Vec<&'static str>> {
        prop::collection::vec(prop::sample::select(choices), 0..3)
    }

    /// The last match in any case wins, as in Go.
    fn lenient<'a>(json: &'a Value, name: &str) -> Option<&'a Value> {
        json.as_object()?.iter().rfind(|(key, _)| fold(key) == name).map(|(_, value)| value)
    }

    proptest! {
        #![proptest_config(crate::seeded(4000))]

        #[test]
        fn a_lenient_server_reads_an_accepted_message_as_we_do(
            top in object(&[r#""method":"ping""#, r#""method":"tools/call""#, r#""METHOD":"tools/call""#, r#""result":{}"#, r#""paramſ":{"name":"c"}"#]),
            params in object(&[r#""name":"a""#, r#""Name":"b""#, r#""n\u0061me":"b""#, r#""arguments":{"x":1}"#, r#""argumentſ":{"x":2}"#]),
        ) {
            let top: String = top.iter().map(|member| format!(",{member}")).collect();
            let text = format!(r#"{{"jsonrpc":"2.0","id":1,"params":{{{}}}{top}}}"#, params.join(","));
            if let Some(message) = read(&text) {
                let theirs: Value = serde_json::from_str(&text).unwrap();
                let param = |name| lenient(lenient(&theirs, "params")?, name);
                prop_assert_eq!(lenient(&theirs, "method").unwrap(), &json!(message.method));
                prop_assert_eq!(param("arguments").unwrap_or(&json!({})).to_string(), message.arguments.json().compact());
                if message.method == "tools/call" {
                    prop_assert_eq!(param("name").unwrap(), &json!(message.name));
                    prop_assert_eq!(message.uses, Some(Primitive::Tool));
                }
            }
        }

        #[test]
        fn no_part_of_a_message_is_a_message(cut in 0..79usize) {
            let whole = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"search","x":1}}"#;
            prop_assert!(read(whole).is_some() && read(&whole[..cut]).is_none());
        }
    }
}
