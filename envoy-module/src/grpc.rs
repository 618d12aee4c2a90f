//! A refusal's status for a gRPC client.
//!
//! Envoy turns a module's response into gRPC's form, and calls it a success unless it has a `grpc-status`.

use crate::abi::{Headers, Stream};

/// `None` unless the request is gRPC. The codes are gRPC's standard reading of an HTTP status, as over ext_authz.
pub fn status_header<'a>(stream: &Stream, http_status: u16) -> Option<(&'a str, &'a str)> {
    let lines = stream.headers(Headers::Request);
    let [_, content_type] = lines.iter().find(|[name, _]| name.bytes() == b"content-type")?;
    let code = match http_status {
        400 => "13",
        401 => "16",
        403 => "7",
        404 => "12",
        429 | 502..=504 => "14",
        _ => "2",
    };
    let subtype = content_type.bytes().strip_prefix(b"application/grpc")?;
    matches!(subtype.first(), None | Some(b'+' | b';')).then_some(("grpc-status", code))
}
