//! What the protocols that stand in for Envoy have in common.

use std::collections::BTreeMap;

use envoy_types::pb::google::protobuf::Timestamp;

use crate::backend::BackendRequest;
use crate::backend::request::SentBody;

/// The header map of Envoy's check request.
pub fn headers(request: &BackendRequest, body: Option<&SentBody>) -> BTreeMap<String, String> {
    let mut headers = BTreeMap::new();
    let mut set = |name: &str, value: &str| headers.insert(name.to_owned(), value.to_owned());
    // Without these, a server takes the body for one that it cannot parse, and judges as if there were none.
    if let Some(body) = body {
        set("content-type", &body.media_type);
        set("content-length", &body.raw.len().to_string());
        set("x-envoy-auth-partial-body", "false");
    }
    for (name, value) in request.headers.iter().chain(&request.identity_headers) {
        set(name, value);
    }
    set(":authority", &request.host);
    set(":method", &request.method);
    set(":path", &request.uri());
    set(":scheme", &request.scheme);
    headers
}

pub fn now() -> Timestamp {
    let now = chrono::Utc::now();
    Timestamp { seconds: now.timestamp(), nanos: now.timestamp_subsec_nanos() as i32 }
}
