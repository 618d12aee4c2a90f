//! `CheckRequest` to `Request`, and `Decision` to `CheckResponse`.

use std::net::SocketAddr;

use bytes::Bytes;
use bytestring::ByteString;
use prost::Message;

use super::wire::{self, check_response::HttpResponse};
use crate::decision::{Denial, Edits, Judged, Reply};
use crate::engine::{Decision, Verdict};
use crate::gateway::{envoy_body, metadata};
use crate::request::{Abilities, Body, Headers, Pair, Peer, Request, text};

/// Ten times Envoy's own default limit.
pub const MAX_HEADERS: usize = 1000;

pub fn request(message: Bytes) -> Judged<Request> {
    let check = wire::CheckRequest::decode(message)
        .map_err(|_| Denial::bad_request("the check is not a CheckRequest"))?;
    let attributes = check.attributes.ok_or_else(|| Denial::bad_request("the check has no attributes"))?;
    let source = attributes.source.unwrap_or_default();
    let address = source.address.and_then(|address| address.socket_address).and_then(|socket| {
        Some(SocketAddr::new(str::from_utf8(&socket.address).ok()?.parse().ok()?, socket.port_value as u16))
    });
    let request = Request {
        peer: Peer {
            address,
            is_gateway: false,
            principal: text(source.principal),
            certificate: text(source.certificate),
        },
        context: attributes
            .context_extensions
            .into_iter()
            .map(|entry| (text(entry.key), text(entry.value)))
            .collect(),
        abilities: Abilities { replace_body: false, edit_query: true, answer_success: true },
        ..Request::default()
    };
    match attributes.request.and_then(|request| request.http) {
        Some(http) => with_http(request, http),
        None => Ok(Request { authority: text(attributes.tls_session.unwrap_or_default().sni), ..request }),
    }
}

fn with_http(request: Request, http: wire::HttpRequest) -> Judged<Request> {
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
    let body = match envoy_body(if http.raw_body.is_empty() { http.body } else { http.raw_body }, &headers) {
        Body::Whole(bytes) if http.size > bytes.len() as i64 => Body::Cut,
        Body::Absent if http.size > 0 => Body::Withheld,
        body => body,
    };
    Ok(Request {
        id: text(http.id),
        method: text(http.method),
        scheme: text(http.scheme),
        authority: text(http.host),
        uri: text(http.path),
        headers,
        body,
        ..request
    })
}

pub fn response(decision: Decision) -> wire::CheckResponse {
    let fields = metadata(&decision).map(|(key, value)| wire::metadata::FieldsEntry {
        key: Bytes::from_static(key.as_bytes()),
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
        headers: headers(edits.set),
        headers_to_remove: edits.remove.into_iter().map(ByteString::into_bytes).collect(),
        response_headers_to_add: headers(edits.client_headers),
        query_parameters_to_remove: edits.remove_query.into_iter().map(ByteString::into_bytes).collect(),
    })
}

fn denied(reply: Reply) -> HttpResponse {
    let status = Some(wire::Status { code: reply.status.into() });
    HttpResponse::DeniedResponse(wire::DeniedHttpResponse {
        status,
        headers: headers(reply.headers),
        body: reply.body.into(),
    })
}

fn headers(pairs: Vec<Pair>) -> Vec<wire::HeaderValueOption> {
    let header = |(key, value): Pair| wire::HeaderValue {
        key: key.into_bytes(),
        value: value.into_bytes(),
        raw_value: Bytes::new(),
    };
    pairs.into_iter().map(|pair| wire::HeaderValueOption { header: Some(header(pair)) }).collect()
}
