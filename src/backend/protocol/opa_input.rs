//! The input that OPA's Envoy plugin gives to policies.

use indexmap::IndexMap;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{envoy, object};
use crate::backend::BackendRequest;
use crate::backend::request::SentBody;
use crate::json::Draft;
use crate::request::query_pairs;

/// A part of the request that the plugin refuses to parse, and answers with 400.
#[derive(Debug, thiserror::Error)]
#[error("The {0} has a bare `;` or a broken escape.")]
pub struct Malformed(&'static str);

/// The body of the call, which has the input under `input`.
pub fn input(request: &BackendRequest, uid: &str) -> Result<String, Malformed> {
    let body = request.any_body();
    let path = if request.is_connection() { "" } else { &request.encoded_path };
    // Decoded first, so that `%2F` separates segments.
    let path = percent_decode_str(path).decode_utf8_lossy();
    let mut input = json!({
        "attributes": attributes(request, body.as_ref(), uid),
        "parsed_path": path.trim_start_matches('/').split('/').collect::<Vec<_>>(),
        "parsed_query": fields(request.query.as_deref().unwrap_or_default()).ok_or(Malformed("query"))?,
        "truncated_body": false,
        "version": {"ext_authz": "v3", "encoding": "protojson"},
        "claims": request.caller.as_ref().map(|caller| caller.claims()).unwrap_or_default(),
    });
    if !request.source_principal.is_empty() {
        input["source_principal"] = json!(&*request.source_principal);
    }
    if let Some(has_query) = request.has_query {
        input["has_query"] = has_query.into();
    }
    let input = Draft::from(input).with(&[], "parsed_body", Some(parsed_body(body.as_ref())?));
    Ok(Draft::object([("input".into(), input)]).compact())
}

fn attributes(request: &BackendRequest, body: Option<&SentBody>, uid: &str) -> Value {
    let mut attributes = json!({
        "source": message(json!({
            "address": request.source_ip().map(|ip| json!({"socketAddress": {"address": ip}})),
            "principal": &*request.source_principal,
            "certificate": &*request.source_certificate,
        })),
    });
    if !request.context.is_empty() {
        attributes["contextExtensions"] = object(&request.context);
    }
    if request.is_connection() {
        attributes["tlsSession"] = message(json!({"sni": &*request.host}));
        return attributes;
    }
    if let Some(sni) = request.sni.as_deref() {
        attributes["tlsSession"] = json!({"sni": sni});
    }
    let time = envoy::now();
    attributes["request"]["time"] = message(json!({"seconds": time.seconds, "nanos": time.nanos}));
    attributes["request"]["http"] = message(json!({
        "id": uid,
        "method": &*request.method,
        "scheme": &*request.scheme,
        "host": &*request.host,
        "path": request.uri(),
        "headers": envoy::headers(request, body),
        "size": body.map(|body| body.raw.len()),
        "body": body.map(|body| String::from_utf8_lossy(&body.raw)),
    }));
    attributes
}

fn parsed_body(body: Option<&SentBody>) -> Result<Draft<'_>, Malformed> {
    let Some(body) = body.filter(|body| !body.raw.is_empty()) else { return Ok(Value::Null.into()) };
    if body.is_form() {
        return fields(&String::from_utf8_lossy(&body.raw)).map(Draft::from).ok_or(Malformed("form"));
    }
    Ok(body.document.json().into())
}

/// Leaves out the fields of a protobuf message that are not set. In Rego, `""` and `0` count as true.
fn message(mut fields: Value) -> Value {
    if let Some(fields) = fields.as_object_mut() {
        fields.retain(|_, field| !(field.is_null() || *field == "" || *field == 0));
    }
    fields
}

/// A query or a form as Go reads it: a list of values for each name, or `None` where Go gives an error.
fn fields(encoded: &str) -> Option<Value> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if encoded.contains(';') || !encoded.split('%').skip(1).all(is_escape) {
        return None;
    }
    let mut fields = IndexMap::<_, Vec<_>>::new();
    for (name, value) in query_pairs(encoded) {
        fields.entry(name).or_default().push(value);
    }
    Some(json!(fields))
}
