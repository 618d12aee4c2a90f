//! `CheckRequest` to `Request`, and `Decision` to `CheckResponse`.

use std::net::SocketAddr;

use bytes::Bytes;
use bytestring::ByteString;
use prost::Message;

use super::wire::{self, check_response::HttpResponse};
use crate::decision::{Denial, Edits, Reply};
use crate::engine::{Decision, Verdict};
use crate::gateway::grpc::MAX_HEAD_BYTES;
use crate::gateway::says_whole;
use crate::request::{
    Body, BodyView, Capabilities, Destination, FilterMetadata, Headers, Pair, Peer, Request, text,
};

/// Ten times Envoy's own default limit.
pub const MAX_HEADERS: usize = 1000;
/// A body of this size is worth parting from the rest of its message.
const LARGE_BODY_BYTES: usize = 8 << 10;
/// Of Envoy's `HeaderAppendAction`.
const ADD_IF_ABSENT: i32 = 1;

pub fn request(message: Bytes) -> Result<Request, Denial> {
    let (check, body) =
        decode(message).map_err(|_| Denial::bad_request("the check is not a CheckRequest"))?;
    let attributes = check.attributes.ok_or_else(|| Denial::bad_request("the check has no attributes"))?;
    let source = attributes.source.unwrap_or_default();
    let address = source.address.and_then(|address| address.socket_address).and_then(|socket| {
        Some(SocketAddr::new(str::from_utf8(&socket.address).ok()?.parse().ok()?, socket.port_value as u16))
    });
    let request = Request {
        peer: Peer {
            address,
            principal: text(source.principal),
            certificate: text(source.certificate),
            ..Peer::default()
        },
        destination: Destination::Encoded(attributes.destination),
        sni: text(attributes.tls_session.unwrap_or_default().sni),
        metadata: FilterMetadata::Encoded(attributes.metadata_context),
        context: attributes
            .context_extensions
            .into_iter()
            .map(|entry| (text(entry.key), text(entry.value)))
            .collect(),
        capabilities: Capabilities::of_envoy(),
        ..Request::default()
    };
    match attributes.request.and_then(|request| request.http) {
        Some(http) => with_http(request, http, body),
        None => Ok(Request { authority: request.sni.clone(), ..request }),
    }
}

/// Every field is a slice of the message. Beside a large body the others are copied, so that dropping the body frees it.
fn decode(message: Bytes) -> Result<(wire::CheckRequest, Bytes), prost::DecodeError> {
    let mut check = wire::CheckRequest::decode(message)?;
    let Some(http) = check.attributes.as_mut().and_then(|all| all.request.as_mut()?.http.as_mut()) else {
        return Ok((check, Bytes::new()));
    };
    let (raw, as_text) = (std::mem::take(&mut http.raw_body), std::mem::take(&mut http.body));
    let body = if raw.is_empty() { as_text } else { raw };
    if body.len() >= LARGE_BODY_BYTES && check.encoded_len() <= MAX_HEAD_BYTES {
        check = wire::CheckRequest::decode(Bytes::from(check.encode_to_vec()))?;
    }
    Ok((check, body))
}

fn with_http(request: Request, http: wire::HttpRequest, body: Bytes) -> Result<Request, Denial> {
    if http.method.is_empty() {
        return Err(Denial::bad_request("the request has no method"));
    }
    let lines = http.header_map.map(|map| map.headers).unwrap_or_default();
    if http.headers.len() + lines.len() > MAX_HEADERS {
        return Err(Denial::bad_request("the request has more than 1000 headers"));
    }
    let entries = http.headers.into_iter().filter(|entry| !entry.key.starts_with(b":"));
    let entries = entries.map(|entry| (text(entry.key), text(entry.value)));
    let line = |line: wire::HeaderValue| {
        (text(line.key), text(if line.raw_value.is_empty() { line.value } else { line.raw_value }))
    };
    let headers = if lines.is_empty() {
        Headers::from_map(entries)
    } else {
        Headers::from_lines(entries.chain(lines.into_iter().map(line)))
    };
    let mut request = Request {
        id: text(http.id),
        method: text(http.method),
        scheme: text(http.scheme),
        authority: text(http.host),
        uri: text(http.path),
        headers,
        ..request
    };
    set_body(&mut request, body, http.size);
    Ok(request)
}

/// `size` is the gateway's count of the client's bytes: -1 if it has not seen the end, and 0 if it does not count.
fn set_body(request: &mut Request, bytes: Bytes, size: i64) {
    let (said, length) = (says_whole(&request.headers), bytes.len() as i64);
    let has_length =
        request.content_length() == Some(bytes.len()) && request.headers.get("transfer-encoding").is_none();
    if said.is_some() && !has_length {
        request.capabilities.body_view = BodyView::Buffer;
    }
    request.body = match size {
        _ if said == Some(false) => Body::Cut,
        0 if bytes.is_empty() => Body::Absent,
        _ if bytes.is_empty() => Body::Withheld,
        0 if has_length => Body::Whole(bytes),
        _ if size == length => Body::Whole(bytes),
        // A filter before the check has made the body longer, as by unpacking it.
        1.. if size < length && said == Some(true) => Body::Whole(bytes),
        _ => Body::Cut,
    };
}

pub fn response(decision: Decision) -> wire::CheckResponse {
    let fields = decision.metadata().map(|(key, value)| wire::metadata::FieldsEntry {
        key: key.into_bytes(),
        value: Some(wire::MetadataValue { string_value: Some(value.into_bytes()) }),
    });
    let (code, response) = match decision.verdict {
        Verdict::Allow(permit) => (tonic::Code::Ok, allowed(permit.into_edits())),
        Verdict::Deny(_, reply) if reply.status == 401 => (tonic::Code::Unauthenticated, denied(reply)),
        Verdict::Deny(_, reply) | Verdict::Answer(reply) => (tonic::Code::PermissionDenied, denied(reply)),
    };
    wire::CheckResponse {
        status: Some(wire::Status { code: code.into() }),
        http_response: Some(response),
        dynamic_metadata: Some(wire::Metadata { fields: fields.collect() }),
    }
}

fn allowed(edits: Edits) -> HttpResponse {
    HttpResponse::OkResponse(wire::OkHttpResponse {
        headers: edits.set.into_iter().map(header).collect(),
        headers_to_remove: edits.remove.into_iter().map(ByteString::into_bytes).collect(),
        response_headers_to_add: client_headers(edits.client_headers),
        query_parameters_to_remove: edits.remove_query.into_iter().map(ByteString::into_bytes).collect(),
    })
}

fn denied(reply: Reply) -> HttpResponse {
    let status = Some(wire::Status { code: reply.status.into() });
    HttpResponse::DeniedResponse(wire::DeniedHttpResponse {
        status,
        headers: denial_headers(reply.headers),
        body: reply.body.into(),
    })
}

/// An allow's headers for the client. agentgateway overwrites a repeated one unless `append` is set.
fn client_headers(pairs: Vec<Pair>) -> Vec<wire::HeaderValueOption> {
    pairs.into_iter().map(|pair| appended(header(pair))).collect()
}

/// In a denial, Envoy drops a header that has `append` and adds any other, whatever its action. agentgateway
/// needs `append` on a repeat, and obeys the action. So a repeat is written for each, and each skips the other's.
fn denial_headers(pairs: Vec<Pair>) -> Vec<wire::HeaderValueOption> {
    let mut options = Vec::with_capacity(pairs.len());
    for (index, pair) in pairs.iter().enumerate() {
        let option = header(pair.clone());
        if pairs.iter().take(index).any(|earlier| earlier.0 == pair.0) {
            options.push(wire::HeaderValueOption { append_action: ADD_IF_ABSENT, ..option.clone() });
            options.push(appended(option));
        } else {
            options.push(option);
        }
    }
    options
}

fn appended(option: wire::HeaderValueOption) -> wire::HeaderValueOption {
    wire::HeaderValueOption { append: Some(wire::BoolValue { value: true }), ..option }
}

fn header((key, value): Pair) -> wire::HeaderValueOption {
    let header =
        wire::HeaderValue { key: key.into_bytes(), value: value.into_bytes(), raw_value: Bytes::new() };
    wire::HeaderValueOption { header: Some(header), append: None, append_action: 0 }
}
