//! What a person is told when signing in goes wrong. Each page has a next step, and a link to take it by.

use super::addresses::shorten;
use super::client::ProviderError;
use crate::decision::{Code, Denial, Link};
use crate::request::Request;

/// nginx relays only a small page.
const MAX_LINK_BYTES: usize = 500;

pub fn link(text: &'static str, address: &str) -> Link {
    Link { text, url: shorten(address, MAX_LINK_BYTES).to_owned() }
}

/// A link cannot repeat a form's post, and its address may be no page.
pub fn try_again(request: &Request) -> Link {
    link("Try again", &if request.method == "GET" { request.local_uri() } else { "/".into() })
}

/// Not a 401: that would send the browser to sign in again, round and round.
pub fn failed(why: &str) -> Denial {
    let denial = Denial::new(Code::InvalidCredentials, format_args!("sign-in failed: {why}")).status(403);
    denial.message("Sign-in did not succeed. Try again, and if it fails again, give the site's administrator the request below.")
}

/// For a callback that belongs to no sign-in. `plain_http` is the cause, where it is known.
pub fn without_cookie(plain_http: Option<String>) -> Denial {
    match plain_http {
        Some(why) => failed(&why).message("Sign-in needs HTTPS, and this page was loaded over plain HTTP."),
        None => failed(
            "the callback has no `state`, or for the second time came without its cookie; \
             check `cookie_domain`, and that all replicas have the same secrets",
        )
        .message("Sign-in did not succeed. Allow cookies for this site, and try again."),
    }
}

pub fn of_provider(error: ProviderError) -> Denial {
    match error {
        ProviderError::Stale(why) | ProviderError::Refused(why) => failed(&why),
        ProviderError::Unavailable(why) => {
            Denial::new(Code::KeysUnavailable, format_args!("sign-in failed: {why}"))
                .message("The sign-in service does not answer. Try again in a minute.")
        }
    }
}

/// For a refusal of somebody who has a session.
pub fn next_step(denial: &Denial, sign_out_path: &str, request: &Request) -> Option<Link> {
    match denial.code {
        _ if denial.status >= 500 => Some(try_again(request)),
        Code::PolicyDenied | Code::InsufficientScope | Code::InvalidCredentials => {
            Some(link("Sign out, to use another account", sign_out_path))
        }
        _ => None,
    }
}
