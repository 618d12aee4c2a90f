//! The headers that repeat parts of the body. A router that trusts them must not be misled.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::Message;
use crate::decision::Denial;
use crate::json::Json;
use crate::request::{Headers, Pair};

const HEADER_MISMATCH: i64 = -32020;
/// The first revision that requires the headers. Revisions are dates, so they compare as text.
const FIRST_MIRRORING_REVISION: &str = "2026-07-28";

pub fn check_mirrors(message: &Message, headers: &Headers) -> Result<(), Denial> {
    let header = |name| headers.get(name).map(|value| &**value);
    let in_body = message.json().at(&["params", "_meta", "io.modelcontextprotocol/protocolVersion"]);
    let in_body = in_body.and_then(Json::as_str);
    let in_body = in_body.as_deref();
    let in_header = header("mcp-protocol-version");
    let is_request = !message.is_response() && message.json().get("id").is_some();
    let required = is_request
        && in_body.max(in_header) >= Some(FIRST_MIRRORING_REVISION)
        && message.method != "initialize";
    let agrees = |label: &str, sent: Option<&str>, expected: Option<&str>| match (sent, expected) {
        (None, Some(_)) if required => Err(format!("the {label} header is missing")),
        (Some(sent), Some(expected)) if sent != expected => {
            Err(format!("the {label} header does not match the body"))
        }
        _ => Ok(()),
    };
    let name = header("mcp-name").map(decode);
    agrees("MCP-Protocol-Version", in_header, in_body)
        .and_then(|()| agrees("Mcp-Method", header("mcp-method"), Some(&message.method)))
        .and_then(|()| agrees("Mcp-Name", name.as_deref(), mirrored_name(message)))
        .map_err(|why| Denial::bad_request(why).rpc_code(HEADER_MISMATCH))
}

/// New values for the mirror headers that the client sent, after a patch made `before` into `after`.
pub fn mirrors(before: &Message, after: &Message, headers: &Headers) -> Vec<Pair> {
    let changed = LazyCell::new(|| changed_arguments(before, after, headers));
    let value = |name: &str, sent: &str| match name {
        "mcp-method" => Some(after.method.clone()),
        "mcp-name" => mirrored_name(after).map(encode),
        _ => {
            let argument = (letters(name.strip_prefix("mcp-param-")?), decode(sent));
            changed.get(&argument).map(|value| encode(value))
        }
    };
    headers.iter().filter_map(|(name, sent)| Some((name.clone(), value(name, sent)?.into()))).collect()
}

/// Only the tool's schema says which argument a header mirrors, so new values are found by name and old value.
fn changed_arguments(
    before: &Message,
    after: &Message,
    headers: &Headers,
) -> HashMap<(String, String), String> {
    let mirrored: HashSet<String> =
        headers.iter().filter_map(|(name, _)| name.strip_prefix("mcp-param-")).map(letters).collect();
    let arguments = |message: &Message| -> HashMap<String, String> {
        let members =
            message.arguments.json().members().filter(|(name, _)| mirrored.contains(&letters(name)));
        members.map(|(name, value)| (name.into_owned(), text(value))).collect()
    };
    let mut after = arguments(after);
    let change = |(name, old): (String, String)| {
        let new = after.remove(&name).filter(|new| *new != old)?;
        Some(((letters(&name), old), new))
    };
    arguments(before).into_iter().filter_map(change).collect()
}

fn letters(name: &str) -> String {
    name.replace(['-', '_'], "").to_lowercase()
}

fn text(value: Json) -> String {
    value.as_str().map_or_else(|| value.compact(), String::from)
}

fn mirrored_name(message: &Message) -> Option<&str> {
    let named = ["tools/call", "prompts/get", "resources/read", "tasks/get", "tasks/update", "tasks/cancel"];
    named.contains(&message.method.as_str()).then_some(&message.name)
}

/// A broken encoding gives the empty string, which matches no name.
fn decode(value: &str) -> String {
    match value.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?=")) {
        Some(encoded) => BASE64_STANDARD
            .decode(encoded)
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok())
            .unwrap_or_default(),
        None => value.to_owned(),
    }
}

fn encode(value: &str) -> String {
    let is_plain = value.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        && value.trim() == value
        && !value.starts_with("=?");
    if is_plain { value.to_owned() } else { format!("=?base64?{}?=", BASE64_STANDARD.encode(value)) }
}
