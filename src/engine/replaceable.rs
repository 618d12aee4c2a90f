//! Some proxies can replace only a fixed list of headers.

use crate::decision::Denial;
use crate::request::{Replaceable, Request};

/// Refuses a request that has a header which is `edited`, and which its gateway would pass on unchanged.
pub fn require_replaceable(request: &Request, edited: impl Fn(&str) -> bool) -> Result<(), Denial> {
    let replaceable = &request.capabilities.replace_headers;
    if matches!(replaceable, Replaceable::All) {
        return Ok(());
    }
    match request.headers.iter().find(|(name, _)| edited(name) && !replaceable.has(name)) {
        Some((name, _)) => {
            Err(Denial::bad_request(format_args!("the proxy is not set up to replace the header `{name}`")))
        }
        None => Ok(()),
    }
}
