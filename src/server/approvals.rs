//! The approvals listener: authenticates each request, and guards each response against other sites.

use std::time::Duration;

use axum::response::Response;
use hyper::body::Incoming;
use tower_service::Service;

use super::Server;
use crate::decision::Reply;
use crate::gateway::{Connection, web};

const TIMEOUT: Duration = Duration::from_secs(30);
const SECURITY_HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-frame-options", "DENY"),
    // Another site can neither keep a handle on the inbox's window nor load its answers as a resource.
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub async fn serve(
    server: &Server,
    connection: &Connection,
    is_tls: bool,
    call: http::Request<Incoming>,
) -> Response {
    let unavailable = |code, message| {
        web::response(Reply::json(503, &serde_json::json!({"error": code, "message": message})))
    };
    let mut response = if connection.is_surplus {
        unavailable("overloaded", "Too many connections are open.")
    } else {
        let answered = tokio::time::timeout(TIMEOUT, answer(server, connection, is_tls, call)).await;
        answered.unwrap_or_else(|_| unavailable("store_unavailable", "The request took too long."))
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().entry(name).or_insert(http::HeaderValue::from_static(value));
    }
    response
}

async fn answer(
    server: &Server,
    connection: &Connection,
    is_tls: bool,
    call: http::Request<Incoming>,
) -> Response {
    let (mut head, body) = call.into_parts();
    let mut request = web::request(&head, connection);
    request.id = crate::request::random_id().into();
    if is_tls {
        request.scheme = "https".into();
    }
    let (approver, headers) = match connection.engine.snapshot().admit_approver(&request).await {
        Ok(admitted) => admitted,
        Err(reply) => return web::response(reply),
    };
    head.extensions.insert(approver);
    let Ok(mut response) = server.approvals.clone().call(http::Request::from_parts(head, body)).await;
    web::append(&mut response, headers);
    response
}
