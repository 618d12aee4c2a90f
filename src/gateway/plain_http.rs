//! Envoy's and Emissary's HTTP protocol: the client's request, replayed to us. Only 200 allows.

use std::time::Duration;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;

use super::{Connection, READ_TIMEOUT, deadline, envoy_body, web};
use crate::decision::{Denial, Edits, Judged};
use crate::engine::Decision;
use crate::request::{Body, Pair, Request};

pub async fn serve(
    connection: &Connection,
    path_prefix: &str,
    call: http::Request<Incoming>,
) -> axum::response::Response {
    let (head, mut body) = call.into_parts();
    let request = web::request(&head, connection);
    let reading_ends = tokio::time::Instant::now() + READ_TIMEOUT;
    let decision = decide(connection, path_prefix, request.clone(), &mut body).await;
    let decision = decision.unwrap_or_else(|denial| connection.engine.refuse(request, denial));
    // Closing over an unread body would reset the connection, and the refusal could be lost with it.
    let _ =
        tokio::time::timeout_at(reading_ends, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    // The gateway takes a 5xx for our own failure, and may then let the request through.
    web::response(web::reply(decision, allowed, |status| if status >= 500 { 403 } else { status }))
}

async fn decide(
    connection: &Connection,
    path_prefix: &str,
    mut request: Request,
    body: &mut Incoming,
) -> Judged<Decision> {
    let _admission = connection.admit()?;
    let timeout = request.headers.get("x-envoy-expected-rq-timeout-ms").and_then(|value| value.parse().ok());
    request.deadline =
        timeout.filter(|milliseconds| *milliseconds > 0).map(Duration::from_millis).and_then(deadline);
    let uri = request
        .uri
        .strip_prefix(path_prefix)
        .ok_or_else(|| Denial::bad_request("the path lacks the listener's `path_prefix`"))?;
    request.uri = uri.into();
    let bytes =
        match tokio::time::timeout(READ_TIMEOUT, Limited::new(body, connection.max_message_bytes).collect())
            .await
        {
            Ok(Ok(collected)) => collected.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(connection.too_large()),
            _ => return Err(Denial::bad_request("the body did not arrive whole")),
        };
    request.body = match envoy_body(bytes, &request.headers) {
        Body::Absent => request.body,
        sent => sent,
    };
    Ok(connection.engine.decide(request).await)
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
