//! What the protocols that stand in for Envoy have in common.

use std::collections::BTreeMap;

use envoy_types::pb::google::protobuf::Timestamp;

use crate::backend::Question;
use crate::backend::question::SentBody;

/// The header map of Envoy's check request.
pub fn headers(question: &Question, body: Option<&SentBody>) -> BTreeMap<String, String> {
    let mut headers = BTreeMap::new();
    let mut set = |name: &str, value: &str| headers.insert(name.to_owned(), value.to_owned());
    // Without these, a server takes the body for one that it cannot parse, and judges as if there were none.
    if let Some(body) = body {
        set("content-type", &body.media_type);
        set("content-length", &body.raw.len().to_string());
        set("x-envoy-auth-partial-body", "false");
    }
    for (name, value) in question.headers.iter().chain(&question.identity_headers) {
        set(name, value);
    }
    set(":authority", &question.host);
    set(":method", &question.method);
    set(":path", &question.uri());
    set(":scheme", &question.scheme);
    headers
}

pub fn now() -> Timestamp {
    let now = chrono::Utc::now();
    Timestamp { seconds: now.timestamp(), nanos: now.timestamp_subsec_nanos() as i32 }
}
