//! Tokens that are bound to a key (`cnf`) are worthless without proof of it.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;

use super::Rejection;
use crate::request::{Principal, Request};

/// Verifies a binding to the client certificate (RFC 8705), and refuses every other kind.
pub fn check_binding(principal: &Principal, request: &Request) -> Result<(), Rejection> {
    let Some(confirmation) = principal.claims.get("cnf").filter(|claim| !claim.is_null()) else {
        return Ok(());
    };
    let only_member = confirmation.as_object().filter(|members| members.len() == 1);
    let Some(thumbprint) = only_member.and_then(|members| members.get("x5t#S256")).and_then(Value::as_str)
    else {
        return Err(Rejection::invalid(
            "the token is bound to a key (`cnf`) in a way that cannot be verified",
        ));
    };
    let digest = request.peer.certificate_digest().ok_or_else(|| {
        Rejection::invalid(
            "the token is bound to a certificate, and the gateway sent none (`include_peer_certificate`)",
        )
    })?;
    if BASE64_URL_SAFE_NO_PAD.encode(digest.0) != thumbprint {
        return Err(Rejection::invalid("the token is bound to another certificate"));
    }
    Ok(())
}
