//! A sign-in under way: its cookie, and the `state` that the provider hands back.

use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::addresses::shorten;
use super::client::AuthorizationRequest;
use super::cookie::{Cookie, CookieJar};
use super::seal::Purpose;
use super::session::now;
use super::settings::SameSite;
use crate::decision::Denial;
use crate::digest::Digest;
use crate::request::{Pair, Replaceable, Request};

const TTL: Duration = Duration::from_secs(600);
const MAX_LOGINS: usize = 10;
const MAX_STATE_ADDRESS_BYTES: usize = 256;
/// In the clear, so that replicas whose secrets differ do not pass a browser to and fro.
const RETRY_MARK: &str = "retry.";

/// The names are the cookie's format.
#[derive(Deserialize, Serialize)]
pub struct Login {
    #[serde(rename = "attempt")]
    pub attempt: AuthorizationRequest,
    /// A path on the callback's site, or a URL under `cookie_domain`.
    #[serde(rename = "return_to")]
    pub return_to: String,
    #[serde(rename = "began")]
    pub began: u64,
    /// For the ticket that this sign-in ends in.
    #[serde(rename = "lost", default, skip_serializing_if = "Option::is_none")]
    pub lost: Option<u8>,
}

impl Login {
    /// Each sign-in has a cookie of its own, so that several tabs can be at it. The oldest make room.
    pub fn store(&self, jar: &CookieJar, request: &Request) -> Result<Vec<Pair>, Denial> {
        let sealed = jar.seal(Purpose::Login, self, request)?;
        let mut headers = cookie(&self.attempt.state, jar, request).set(&sealed, TTL);
        let all = jar.cookie("~login", "/", request);
        let mut earlier = IndexMap::<_, Vec<_>>::new();
        for (name, value) in all.family() {
            earlier.entry(name[all.name.len()..].split('~').nth(1)).or_default().push((name, value.len()));
        }
        let (mut bytes, max_bytes) = (sealed.len(), max_return_bytes(request) * 3 / 2);
        for (newer, parts) in earlier.values().rev().enumerate().take(32) {
            bytes += parts.iter().map(|(name, length)| name.len() + length).sum::<usize>();
            if newer + 1 >= MAX_LOGINS || bytes > max_bytes {
                headers.extend(parts.iter().take(8).map(|(name, _)| all.expire(name)));
            }
        }
        Ok(headers)
    }

    /// The sign-in that this browser began with `state`.
    pub fn find(state: &str, jar: &CookieJar, request: &Request) -> Option<Self> {
        cookie(state, jar, request).open(Purpose::Login).filter(|login: &Self| {
            let known = login.attempt.state.as_bytes();
            aws_lc_rs::constant_time::verify_slices_are_equal(known, state.as_bytes()).is_ok()
        })
    }

    pub fn is_stale(&self) -> bool {
        now() >= self.began + TTL.as_secs()
    }

    pub fn clear(state: &str, jar: &CookieJar, request: &Request) -> Vec<Pair> {
        cookie(state, jar, request).clear()
    }
}

/// Every request carries the address until the sign-in ends, and nginx takes only 8 KiB of cookies.
pub fn max_return_bytes(request: &Request) -> usize {
    match request.capabilities.replace_headers {
        Replaceable::All => 8 << 10,
        Replaceable::Listed(_) => 4 << 10,
    }
}

/// Unguessable, as a `state` must be. It also holds the way back, for a callback that comes without its cookie.
pub fn new_state(
    return_to: &str,
    is_retry: bool,
    jar: &CookieJar,
    request: &Request,
) -> Result<String, Denial> {
    let sealed = jar.seal(Purpose::State, &shorten(return_to, MAX_STATE_ADDRESS_BYTES), request)?;
    Ok(if is_retry { format!("{RETRY_MARK}{sealed}") } else { sealed })
}

pub fn address_in(state: &str, jar: &CookieJar, request: &Request) -> Option<String> {
    jar.open(Purpose::State, state.strip_prefix(RETRY_MARK).unwrap_or(state), request)
}

/// Without a `state`, nothing could tell a second try from the first.
pub fn may_retry(state: &str) -> bool {
    !state.is_empty() && !state.starts_with(RETRY_MARK)
}

fn cookie<'a>(state: &str, jar: &'a CookieJar, request: &'a Request) -> Cookie<'a> {
    let mut cookie = jar.cookie(&format!("~login~{}", Digest::of(state).short()), "/", request);
    // The callback comes from the provider's site.
    if cookie.same_site == SameSite::Strict {
        cookie.same_site = SameSite::Lax;
    }
    cookie
}
