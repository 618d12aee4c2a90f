//! What the protocols that speak plain HTTP have in common.

use axum::body::Body;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::Connection;
use crate::decision::{Edits, Reply};
use crate::engine::{Decision, Verdict};
use crate::request::{self, Headers, Pair, Peer, Request};

/// The client's `content-length` or `transfer-encoding`, which a check without the body cannot carry.
pub const BODY_LENGTH: &str = "x-forwarded-body-length";

/// The request as it arrived. Its peer is a gateway, whose address is not the client's.
pub fn request(head: &Parts, connection: &Connection) -> Request {
    let mut headers = Headers::from_http(&head.headers);
    // Gateways write their own 0 when they leave the body out, so it does not mean that there was none.
    if headers.get("content-length").is_some_and(|length| length == "0") {
        headers.take(|name| name == "content-length");
    }
    // Gateways keep `upgrade` out of a check, and a WebSocket must not pass for a plain read.
    if headers.get("upgrade").is_none() && headers.get("sec-websocket-version").is_some() {
        headers = Headers::from_map(headers.iter().cloned().chain([("upgrade".into(), "websocket".into())]));
    }
    let has_body = headers.get(BODY_LENGTH).is_some_and(|length| !matches!(&**length, "" | "0"));
    let authority = head.uri.authority().map(|authority| authority.as_str().into());
    Request {
        method: head.method.as_str().into(),
        scheme: headers.get("x-forwarded-proto").cloned().unwrap_or_else(|| "http".into()),
        authority: authority.or_else(|| headers.get("host").cloned()).unwrap_or_default(),
        uri: head.uri.path_and_query().map_or("", |uri| uri.as_str()).into(),
        headers,
        body: if has_body { request::Body::Withheld } else { request::Body::Absent },
        peer: Peer { address: Some(connection.peer), is_gateway: true, ..Peer::default() },
        ..Request::default()
    }
}

/// `relayed` gives the status in which the gateway is told of a refusal, which is never a success.
pub fn reply(decision: Decision, allowed: impl FnOnce(Edits) -> Vec<Pair>, relayed: fn(u16) -> u16) -> Reply {
    let code = decision.verdict.code();
    match decision.verdict {
        Verdict::Allow(permit) => {
            Reply { status: 200, headers: allowed(permit.into_edits()), body: String::new() }
        }
        Verdict::Deny(_, reply) | Verdict::Answer(reply) => {
            let status = if reply.status < 300 { 403 } else { relayed(reply.status) };
            let meant = reply.status.to_string();
            Reply { status, ..reply.header("x-doorward-code", code).header("x-doorward-status", &meant) }
        }
    }
}

pub fn response(reply: Reply) -> Response<Body> {
    let mut response = Response::new(Body::from(reply.body));
    *response.status_mut() = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::FORBIDDEN);
    if !append(&mut response, reply.headers) {
        // An allow without one of its headers could leave the client's own in place.
        *response.status_mut() = StatusCode::FORBIDDEN;
    }
    response
}

/// False if a header could not be written.
pub fn append(response: &mut Response<Body>, headers: Vec<Pair>) -> bool {
    headers.into_iter().all(|(name, value)| {
        match (HeaderName::try_from(&*name), HeaderValue::from_maybe_shared(value.into_bytes())) {
            (Ok(name), Ok(value)) => response.headers_mut().try_append(name, value).is_ok(),
            _ => false,
        }
    })
}

/// The trace context of a gRPC call itself. Envoy writes its span there, and writes it into the
/// request's own headers only after the check.
pub struct CallTrace(Option<Headers>);

impl CallTrace {
    const NAMES: [&str; 2] = ["traceparent", "tracestate"];

    pub fn of(call: &HeaderMap) -> Self {
        let line = |name: &'static str| Some((name.into(), call.get(name)?.to_str().ok()?.into()));
        Self(
            call.contains_key("traceparent")
                .then(|| Headers::from_map(Self::NAMES.into_iter().filter_map(line))),
        )
    }

    /// Puts it in place of the client's.
    pub fn apply(&self, request: &mut Request) {
        if let Some(trace) = &self.0 {
            let mut headers = request.headers.take(|name| !Self::NAMES.contains(&name));
            headers.extend(trace.iter().cloned());
            request.headers = Headers::from_map(headers);
        }
    }
}
