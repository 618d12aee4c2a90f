//! nginx's `auth_request`, Caddy's `forward_auth`, Traefik's `forwardAuth` and ingress-nginx's `auth-url`.
//!
//! Only this listener believes `x-forwarded-uri`. On the others, a client could send it.
//!
//! These proxies cannot be told to remove a header. They replace a fixed list of headers with ours, and
//! name that list in the path of the check, which no client controls. The engine refuses a request that
//! would keep a header which it must lose.

mod auth_request;
mod ingress_nginx;

use bytestring::ByteString;
use http::request::Parts;
use hyper::body::Incoming;

use super::{Connection, web};
use crate::config::Proxy;
use crate::decision::{Denial, Edits};
use crate::engine::Decision;
use crate::request::{Body, BodyView, Pair, Replaceable, Request};

pub async fn serve(
    connection: &Connection,
    proxy: Proxy,
    call: http::Request<Incoming>,
) -> axum::response::Response {
    let (head, _) = call.into_parts();
    let (style, names) = head.uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
    let names = if matches!(style, "forward_auth" | "auth_request") { names } else { "" };
    let replaced = Replaceable::Listed(names.into());
    let respond = |decision, sent: &[Pair]| {
        let allowed = |edits| allowed(edits, sent, &replaced);
        web::response(match (proxy, style) {
            (Proxy::IngressNginx, _) => {
                let mut reply = web::reply(decision, allowed, ingress_nginx::relayed);
                auth_request::join_challenges(&mut reply);
                reply
            }
            (_, "auth_request") => auth_request::adapt(web::reply(decision, allowed, |status| status)),
            _ => web::reply(decision, allowed, |status| status),
        })
    };
    let check = async {
        let mut request = web::request(&head, connection);
        request.capabilities.replace_headers = replaced.clone();
        let sent: Vec<Pair> =
            request.headers.iter().filter(|(name, _)| replaced.has(name)).cloned().collect();
        respond(decide(connection, proxy, &head, request).await, &sent)
    };
    connection.catch_panic(check, |refusal| respond(refusal, &[])).await
}

async fn decide(connection: &Connection, proxy: Proxy, head: &Parts, mut request: Request) -> Decision {
    let described = match proxy {
        Proxy::Generic => describe(&mut request, head),
        Proxy::IngressNginx => ingress_nginx::describe(&mut request, head),
    };
    match described.and_then(|()| connection.admit()) {
        Ok(_admission) => connection.engine.decide(request).await,
        Err(denial) => connection.engine.refuse(request, denial),
    }
}

/// Turns the check's own request into the client's.
fn describe(request: &mut Request, head: &Parts) -> Result<(), Denial> {
    if ingress_nginx::is_sender(&request.headers) {
        return Err(Denial::bad_request(
            "it has `x-original-url`, so its `x-forwarded-*` headers may be the client's; behind ingress-nginx, \
             set `listen.forward_auth.proxy: ingress_nginx`",
        ));
    }
    request.method = sent_once("x-forwarded-method", request, head)?;
    request.authority = sent_once("x-forwarded-host", request, head)?;
    request.uri = sent_once("x-forwarded-uri", request, head)?;
    request.capabilities.body_view = BodyView::Presence;
    // Traefik cannot tell. A route then assumes a body, but a CORS preflight is still known as one.
    if request.headers.get(web::BODY_LENGTH).is_some_and(|length| length == "unknown") {
        request.body = Body::Absent;
        request.capabilities.body_view = BodyView::Nothing;
    }
    Ok(())
}

fn sent_once(name: &str, request: &Request, head: &Parts) -> Result<ByteString, Denial> {
    let mut lines = head.headers.get_all(name).iter();
    let value = request.headers.get(name).filter(|value| !value.is_empty());
    let (Some(line), None, Some(value)) = (lines.next(), lines.next(), value) else {
        return Err(Denial::bad_request(format_args!("the proxy must send `{name}`, once")));
    };
    // nginx passes on bytes that Envoy refuses, and a service may drop them from `/.\xff./`.
    if str::from_utf8(line.as_bytes()).is_err() {
        return Err(Denial::bad_request(format_args!("`{name}` is not UTF-8")));
    }
    Ok(value.clone())
}

/// Whatever the proxy replaces and the policy leaves alone is handed back, or it would be lost.
fn allowed(edits: Edits, sent: &[Pair], replaced: &Replaceable) -> Vec<Pair> {
    let kept = sent.iter().filter(|(name, _)| !edits.touches(name));
    let for_client = edits.client_headers.iter().filter(|(name, _)| !replaced.has(name));
    edits.set.iter().chain(kept).chain(for_client).cloned().collect()
}
