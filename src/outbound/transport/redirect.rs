//! Follows the redirects that bring the same call to the same server.

use http::Method;
use url::Url;

use super::{Call, Response};
use crate::outbound::{CallError, ErrorKind};

const MAX_REDIRECTS: usize = 5;

/// Gives the first response that is no redirect. The caller bounds the time of all the hops together.
pub async fn follow_redirects<F>(mut call: Call, send: impl Fn(Call) -> F) -> Result<Response, CallError>
where
    F: Future<Output = Result<Response, CallError>>,
{
    for _ in 0..=MAX_REDIRECTS {
        let response = send(call.clone()).await?;
        if !response.status.is_redirection() {
            return Ok(response);
        }
        let next = location(&call, &response)?;
        // Only these, so that a user and password stay as they were configured.
        call.url.set_path(next.path());
        call.url.set_query(next.query());
    }
    Err(CallError::new(ErrorKind::Redirect, format_args!("more than {MAX_REDIRECTS} redirects")))
}

fn location(call: &Call, response: &Response) -> Result<Url, CallError> {
    let status = response.status.as_u16();
    let refused = |why| CallError::new(ErrorKind::Redirect, format_args!("HTTP {status} {why}"));
    match status {
        307 | 308 => {}
        301..=303 if call.method == Method::GET => {}
        _ => return Err(refused("does not keep the method and body, as 307 and 308 do")),
    }
    let location = response.headers.get(http::header::LOCATION).and_then(|value| value.to_str().ok());
    let Some(next) = location.and_then(|location| call.url.join(location).ok()) else {
        return Err(refused("has no valid location"));
    };
    if next.origin() != call.url.origin() {
        return Err(refused("leads to another scheme, host or port"));
    }
    Ok(next)
}
