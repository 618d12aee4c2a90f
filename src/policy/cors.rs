//! CORS preflights, which browsers send without credentials.

use crate::request::{Body, Request};

/// The method that a real preflight asks about: it has an origin, and no credentials, body or method override.
pub fn preflight_method(request: &Request) -> Option<&str> {
    let is_empty = || match &request.body {
        Body::Whole(bytes) => bytes.is_empty(),
        other => matches!(other, Body::Absent),
    };
    asked_method(request)
        .filter(|_| unlike_a_preflight(request).is_none() && !request.announces_body() && is_empty())
}

/// The same for any request that claims to be one.
pub fn asked_method(request: &Request) -> Option<&str> {
    if request.method != "OPTIONS" || request.headers.get("origin").is_none() {
        return None;
    }
    request.headers.get("access-control-request-method").map(|method| &**method)
}

/// A header of the request, in words, that no browser puts on a preflight.
pub fn unlike_a_preflight(request: &Request) -> Option<&'static str> {
    let headers =
        [("authorization", "an `authorization` header"), ("cookie", "a cookie"), ("upgrade", "an upgrade")];
    let found = headers.into_iter().find(|(name, _)| request.headers.get(name).is_some());
    found.map(|(_, words)| words).or_else(|| request.method_overrides().next().map(|_| "a method override"))
}
