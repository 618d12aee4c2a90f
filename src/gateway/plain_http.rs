//! Envoy's and Emissary's HTTP protocol: the client's request, replayed to us. Only 200 allows.

use std::time::Duration;

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::{Connection, READ_TIMEOUT, deadline, says_whole, web};
use crate::decision::{Denial, Edits};
use crate::engine::{Admission, Decision, Engine};
use crate::request::{Body, BodyView, Pair, Request};

pub async fn serve(
    connection: &Connection,
    path_prefix: &str,
    call: http::Request<Incoming>,
) -> axum::response::Response {
    let (head, mut body) = call.into_parts();
    let reading_ends = tokio::time::Instant::now() + READ_TIMEOUT;
    let check = async {
        let mut request = web::request(&head, connection);
        respond(match receive(connection, path_prefix, &mut request, &mut body).await {
            Ok(_admission) => connection.engine.decide(request).await,
            Err(denial) => connection.engine.refuse(request, denial),
        })
    };
    let response = connection.catch_panic(check, respond).await;
    // Closing over an unread body would reset the connection, and the refusal could be lost with it.
    let _ =
        tokio::time::timeout_at(reading_ends, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    response
}

async fn receive<'a>(
    connection: &'a Connection,
    path_prefix: &str,
    request: &mut Request,
    body: &mut Incoming,
) -> Result<Admission<&'a Engine>, Denial> {
    let admission = connection.admit()?;
    let timeout = request.headers.get("x-envoy-expected-rq-timeout-ms").and_then(|value| value.parse().ok());
    request.deadline =
        timeout.filter(|milliseconds| *milliseconds > 0).map(Duration::from_millis).and_then(deadline);
    let uri = request
        .uri
        .strip_prefix(path_prefix)
        .ok_or_else(|| Denial::bad_request("the path lacks the listener's `path_prefix`"))?;
    request.uri = request.uri.slice_ref(uri);
    let bytes =
        tokio::time::timeout(READ_TIMEOUT, read(connection, body)).await.map_err(|_| incomplete())??;
    set_body(request, bytes);
    Ok(admission)
}

/// Counts the announced length at once, and a chunked body as it comes.
async fn read(connection: &Connection, body: &mut Incoming) -> Result<Bytes, Denial> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > connection.max_message_bytes {
        return Err(connection.too_large());
    }
    let mut reservation = connection.engine.budget.reserve(announced)?;
    let mut bytes = Vec::with_capacity(announced);
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|_| incomplete())?.into_data().unwrap_or_default();
        let length = bytes.len() + data.len();
        if length > connection.max_message_bytes {
            return Err(connection.too_large());
        }
        reservation.resize(length.max(announced))?;
        bytes.extend_from_slice(&data);
    }
    bytes.shrink_to_fit();
    Ok(reservation.attach(bytes.into()))
}

/// The check's `content-length` proves nothing: the gateway writes the length of what it sends.
fn set_body(request: &mut Request, bytes: Bytes) {
    let has_same_length = request
        .headers
        .get(web::BODY_LENGTH)
        .and_then(|length| length.parse().ok())
        .map(|n: usize| n == bytes.len());
    request.body = match (says_whole(&request.headers), has_same_length) {
        (Some(false), _) => Body::Cut,
        _ if bytes.is_empty() => return,
        (Some(true), None | Some(true)) | (None, Some(true)) => Body::Whole(bytes),
        _ => Body::Cut,
    };
    // Even beside a length, which Envoy passes on from a client unless it is set up to overwrite it.
    request.capabilities.body_view = BodyView::Buffer;
}

fn incomplete() -> Denial {
    Denial::bad_request("the body did not arrive whole")
}

/// The gateway takes a 5xx for our own failure, and may then let the request through.
fn respond(decision: Decision) -> axum::response::Response {
    web::response(web::reply(decision, allowed, |status| if status >= 500 { 403 } else { status }))
}

fn allowed(edits: Edits) -> Vec<Pair> {
    let names: Vec<&str> = edits.remove.iter().map(|name| &**name).collect();
    let removal =
        (!names.is_empty()).then(|| ("x-envoy-auth-headers-to-remove".into(), names.join(",").into()));
    // One response carries both kinds, so a header for the client must not pass for the upstream's.
    let for_client =
        edits.client_headers.iter().filter(|(name, _)| !edits.set.iter().any(|(known, _)| known == name));
    edits.set.iter().chain(for_client).cloned().chain(removal).collect()
}
