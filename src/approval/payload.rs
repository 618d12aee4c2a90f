//! What an approver is shown of a request.

use serde_json::{Map, Value, json};

use super::gate::Gate;
use super::redaction::{Nesting, Redaction, Secrets, names_only_in_query};
use crate::decision::Denial;
use crate::json::{Document, Json, Oddity};
use crate::request::{FORM_TYPE, query_pairs};
use crate::rule::{Attributes, McpAttributes};

/// JSON text, as `gate` describes the request, without the fields that any of `gates` redacts.
pub fn shown(gate: &Gate, gates: &[&Gate], attributes: &Attributes) -> Result<String, Denial> {
    let secrets = Secrets::new(gates.iter().flat_map(|gate| &gate.redact));
    let is_form = attributes.request.media_type() == FORM_TYPE;
    let redaction = Redaction::new(&secrets, if is_form { Nesting::Always } else { Nesting::Never });
    match gate.payload.as_ref().map(|rule| rule.value(attributes)) {
        Some(Ok(payload)) if is_form => Ok(readable(&payload)?.json().filtered(&redaction)),
        Some(Ok(payload)) => {
            let names = names_only_in_query(attributes);
            Ok(readable(&payload)?.json().filtered(&Redaction::new(&secrets, Nesting::Only(&names))))
        }
        // The default could show what the rule was written to leave out.
        Some(Err(failure)) => {
            Ok(json!({"error": format!("The payload rule failed: {failure}.")}).to_string())
        }
        None => labelled_parts(attributes, redaction),
    }
}

/// The labels are not fields: `redact: [body]` must not hide the whole body.
fn labelled_parts(attributes: &Attributes, redaction: Redaction) -> Result<String, Denial> {
    let mut parts = Vec::new();
    match (attributes.mcp, attributes.body) {
        (Some(mcp), message) => {
            if mcp.name.is_empty() {
                parts.push(("method", Value::from(mcp.method).to_string()));
            } else {
                parts.push(("name", Value::from(mcp.name).to_string()));
                parts.push(("arguments", mcp.arguments.json().filtered(&redaction)));
            }
            let params = message.and_then(|message| message.json().get("params"));
            let others = params.map(|params| other_params(params, mcp, redaction));
            parts.extend(others.filter(|others| others != "{}").map(|others| ("params", others)));
        }
        (None, Some(body)) => parts.push(("body", body.json().filtered(&redaction))),
        (None, None) => {}
    }
    let query = query_fields(&attributes.target.query);
    if !query.is_empty() {
        let redaction = Redaction { nesting: Nesting::Always, ..redaction };
        parts.push(("query", readable(&query.into())?.json().filtered(&redaction)));
    }
    let members: Vec<String> = parts.into_iter().map(|(label, text)| format!("\"{label}\":{text}")).collect();
    Ok(format!("{{{}}}", members.join(",")))
}

fn query_fields(query: &str) -> Map<String, Value> {
    let mut fields = Map::new();
    for (name, value) in query_pairs(query) {
        match fields.get_mut(&*name) {
            Some(Value::Array(values)) => values.push(value.into()),
            Some(first) => *first = json!([first.take(), value]),
            None => drop(fields.insert(name.into_owned(), value.into())),
        }
    }
    fields
}

/// What an MCP message says beyond its name and arguments. For a method that names nothing, that is all of it.
fn other_params(params: Json, mcp: McpAttributes, redaction: Redaction) -> String {
    let mut shown_apart = vec!["_meta"];
    if !mcp.name.is_empty() {
        let is_the_name = |key: &&str| params.get(key).and_then(Json::as_str).as_deref() == Some(mcp.name);
        shown_apart.extend(["name", "uri"].into_iter().filter(is_the_name).chain(["arguments"]));
    }
    params.filtered(&Redaction { shown_apart: &shown_apart, ..redaction })
}

/// A reader that uses serde_json would take an object with a reserved name for another value.
fn readable(value: &Value) -> Result<Document, Denial> {
    let document = Document::from_value(value).map_err(Denial::bad_request)?;
    if document.json().oddities().any(|oddity| oddity == Oddity::ReservedKey) {
        return Err(Denial::bad_request("a field has a reserved name"));
    }
    Ok(document)
}
