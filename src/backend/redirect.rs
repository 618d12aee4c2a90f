//! Follows the redirects that bring the same call to the same server.

use http::StatusCode;
use url::Url;

use super::client::Exchange;
use crate::outbound::{Call, CallError, ErrorKind, Response};

const MAX_REDIRECTS: usize = 5;

/// Gives the first response that is no redirect. The hops share the call's one timeout.
pub async fn send_and_follow(exchange: &Exchange<'_>, mut call: Call) -> Result<Response, CallError> {
    for _ in 0..=MAX_REDIRECTS {
        let response = exchange.send(call.clone()).await?;
        if !response.status.is_redirection() {
            return Ok(response);
        }
        let next = location(&call.url, &response)?;
        // Only these, so that a user and password stay as they were configured.
        call.url.set_path(next.path());
        call.url.set_query(next.query());
    }
    Err(CallError::new(ErrorKind::Redirect, format_args!("more than {MAX_REDIRECTS} redirects")))
}

fn location(from: &Url, response: &Response) -> Result<Url, CallError> {
    let status = response.status;
    let refused = |why| CallError::new(ErrorKind::Redirect, format_args!("HTTP {} {why}", status.as_u16()));
    if !matches!(status, StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT) {
        return Err(refused("does not keep the method and body, as 307 and 308 do"));
    }
    let location = response.headers.get(http::header::LOCATION).and_then(|value| value.to_str().ok());
    let Some(next) = location.and_then(|location| from.join(location).ok()) else {
        return Err(refused("has no valid location"));
    };
    if next.origin() != from.origin() {
        return Err(refused("leads to another scheme, host or port"));
    }
    Ok(next)
}
