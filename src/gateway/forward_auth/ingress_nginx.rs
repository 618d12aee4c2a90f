//! ingress-nginx's `auth-url`, whose nginx configuration nobody writes by hand.
//!
//! It describes the request in `x-original-*`, and passes on whatever `x-forwarded-uri` the client sent.

use http::request::Parts;

use super::sent_once;
use crate::decision::Denial;
use crate::request::{BodyView, Headers, Request, host_of};

const URL: &str = "x-original-url";

/// Some load balancers put a bare path in this header. ingress-nginx always puts a whole URL.
pub fn is_sender(headers: &Headers) -> bool {
    headers.get(URL).is_some_and(|url| url.starts_with("http://") || url.starts_with("https://"))
}

pub fn describe(request: &mut Request, head: &Parts) -> Result<(), Denial> {
    request.method = sent_once("x-original-method", request, head)?;
    let url = sent_once(URL, request, head)?;
    // Split by hand: a parser would tidy the path, and would end the host at a `?` that the client put in it.
    let parts =
        url.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.split_at(rest.find('/')?))));
    let Some((scheme @ ("http" | "https"), (authority, uri))) = parts else {
        return Err(Denial::bad_request("`x-original-url` is not a URL"));
    };
    (request.scheme, request.authority, request.uri) =
        (url.slice_ref(scheme), url.slice_ref(authority), url.slice_ref(uri));
    // It drops `content-length`, and sends nothing in its place.
    request.capabilities.body_view = BodyView::Nothing;

    // The URL has the client's `Host` header, but nginx routes by the request line if that names a host.
    let Some(routed) = head.uri.query().and_then(|query| query.strip_prefix("host=")) else {
        return Err(Denial::bad_request("the ingress's `auth-url` must end in `?host=$host`"));
    };
    if host_of(&request.authority).is_none_or(|host| host != routed) {
        return Err(Denial::bad_request("the `host` header is not the host that the ingress routed by"));
    }
    Ok(())
}

/// nginx relays a 401 or a 403, and makes a 500 of the rest. A 401 is what sets off `auth-signin`.
pub fn relayed(status: u16) -> u16 {
    match status {
        302 | 401 => 401,
        500.. => status,
        _ => 403,
    }
}
