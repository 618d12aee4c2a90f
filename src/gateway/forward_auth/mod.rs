//! nginx's `auth_request`, Caddy's `forward_auth` and Traefik's `forwardAuth`.
//!
//! Only this listener believes `x-forwarded-uri`. On the others, a client could send it.
//!
//! These proxies cannot be told to remove a header. They replace a fixed list of headers with ours, and
//! name that list in the path of the check, which no client controls. A request that would keep a
//! header which it must lose is refused.

mod auth_request;

use bytestring::ByteString;
use http::request::Parts;
use hyper::body::Incoming;

use super::{Connection, web};
use crate::decision::{Denial, Edits, Judged};
use crate::engine::{Decision, Verdict};
use crate::request::{Body, Pair, Request};

pub async fn serve(connection: &Connection, call: http::Request<Incoming>) -> axum::response::Response {
    let (head, _) = call.into_parts();
    let (style, names) = head.uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
    let replaced = Replaced(if matches!(style, "forward_auth" | "auth_request") { names } else { "" });
    let request = web::request(&head, connection);
    let decision = decide(connection, &head, request.clone(), &replaced).await;
    let decision = decision.unwrap_or_else(|denial| connection.engine.refuse(request.clone(), denial));
    let reply = web::reply(decision, |edits| allowed(edits, &request, &replaced), |status| status);
    web::response(if style == "auth_request" { auth_request::adapt(reply) } else { reply })
}

async fn decide(
    connection: &Connection,
    head: &Parts,
    mut request: Request,
    replaced: &Replaced<'_>,
) -> Judged<Decision> {
    let _admission = connection.admit()?;
    let sent = request.headers.clone();
    let forwarded = |name: &str| {
        let value = sent
            .get(name)
            .filter(|value| !value.is_empty() && head.headers.get_all(name).iter().count() == 1);
        value.cloned().ok_or_else(|| Denial::bad_request(format_args!("the proxy must send `{name}`, once")))
    };
    (request.method, request.authority, request.uri) =
        (forwarded("x-forwarded-method")?, forwarded("x-forwarded-host")?, forwarded("x-forwarded-uri")?);
    // nginx passes on bytes that Envoy refuses, and a service may drop them from `/.\xff./`.
    if head.headers.get("x-forwarded-uri").is_some_and(|uri| str::from_utf8(uri.as_bytes()).is_err()) {
        return Err(Denial::bad_request("the path or query is not UTF-8"));
    }
    if connection.engine.wants_body(&request) {
        request.body = Body::Withheld;
    }
    // Known before the check, so that a forged header costs no backend call and spends no approval.
    replaced.require(connection.engine.snapshot().managed_headers(&request))?;
    let decision = connection.engine.decide(request).await;
    if let Verdict::Allow(permit) = &decision.verdict {
        replaced.require(sent.iter().map(|(name, _)| name).filter(|name| is_edited(permit.edits(), name)))?;
    }
    Ok(decision)
}

/// Whatever the proxy replaces and the policy leaves alone is handed back, or it would be lost.
fn allowed(edits: Edits, request: &Request, replaced: &Replaced) -> Vec<Pair> {
    let kept = request.headers.iter().filter(|(name, _)| replaced.has(name) && !is_edited(&edits, name));
    let for_client = edits.client_headers.iter().filter(|(name, _)| !replaced.has(name));
    edits.set.iter().chain(kept).chain(for_client).cloned().collect()
}

fn is_edited(edits: &Edits, name: &ByteString) -> bool {
    edits.remove.contains(name) || edits.set.iter().any(|(known, _)| known == name)
}

/// Header names with commas between them. A final `*` makes one a prefix.
struct Replaced<'a>(&'a str);

impl Replaced<'_> {
    fn has(&self, name: &str) -> bool {
        let matches = |listed: &str| match listed.strip_suffix('*') {
            Some(prefix) => name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)),
            None => name.eq_ignore_ascii_case(listed),
        };
        matches!(name, "authorization" | "cookie") || self.0.split(',').any(matches)
    }

    fn require<'n>(&self, mut names: impl Iterator<Item = &'n ByteString>) -> Judged<()> {
        names.find(|name| !self.has(name)).map_or(Ok(()), |name| {
            Err(Denial::bad_request(format_args!("the proxy is not set up to replace the header `{name}`")))
        })
    }
}
