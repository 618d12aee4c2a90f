//! Tokens that people take for good ones. Naming what they are saves a search for the wrong cause.

use super::token::Header;
use crate::identity::Rejection;

/// Adds the likely cause to the reason why `text` was refused.
pub fn explain(mut rejection: Rejection, text: &str) -> Rejection {
    if let Rejection::Foreign(denial) | Rejection::Refused(denial) = &mut rejection
        && let Some(cause) = likely_cause(text)
    {
        denial.why = format!("{}: {cause}", denial.why);
    }
    rejection
}

fn likely_cause(text: &str) -> Option<&'static str> {
    let parts = text.split('.').count();
    Some(match text {
        "" => "it is empty",
        "null" | "undefined" => "the client sent an unset variable",
        _ if text.starts_with(['"', '\'']) => "it is in quotes",
        _ if text.contains(char::is_whitespace) => "it has a space in it, as when `Bearer` is written twice",
        _ if parts == 5 && text.starts_with("ey") => "it has five parts, so it is encrypted (JWE)",
        _ if parts == 3 && text.contains(['=', '+', '/']) => {
            "its parts are padded, or in standard Base64, where a JWT has Base64url without `=`"
        }
        _ if parts == 3 && Header::of(text).is_some_and(|header| header.nonce.is_some()) => {
            "its header has `nonce`, so it is for Microsoft Graph, which alone can verify it; \
             ask for a scope of your own API"
        }
        _ if parts == 3 => return None,
        _ if text.starts_with("eyJ") => "it does not have three parts, so it may be cut short",
        _ => "it looks opaque; ask the issuer for a token with this API's audience, or use `introspection`",
    })
}
