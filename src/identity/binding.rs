//! Tokens that are bound to a key (`cnf`) are worthless without proof of it.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;

use super::Rejection;
use super::jwt::claims::Claims;
use crate::request::Request;

/// The thumbprints of what a token's holder must have.
#[derive(Default)]
pub struct Binding<'a> {
    /// RFC 8705.
    certificate: Option<&'a str>,
    /// RFC 9449.
    pub key: Option<&'a str>,
}

impl<'a> Binding<'a> {
    /// Refuses every other kind of binding.
    pub fn of(claims: &'a Claims) -> Result<Self, Rejection> {
        let Some(confirmation) = claims.get("cnf").filter(|claim| !claim.is_null()) else {
            return Ok(Self::default());
        };
        let unknown =
            || Rejection::invalid("the token is bound to a key (`cnf`) in a way that cannot be verified");
        let mut binding = Self::default();
        for (name, value) in confirmation.as_object().ok_or_else(unknown)? {
            match (name.as_str(), value) {
                ("x5t#S256", Value::String(thumbprint)) => binding.certificate = Some(thumbprint),
                ("jkt", Value::String(thumbprint)) => binding.key = Some(thumbprint),
                // Keycloak's note of where `jkt` came from.
                ("kc-jkt-type", _) => {}
                _ => return Err(unknown()),
            }
        }
        binding.certificate.or(binding.key).ok_or_else(unknown)?;
        Ok(binding)
    }

    pub fn check_certificate(&self, request: &Request) -> Result<(), Rejection> {
        let Some(thumbprint) = self.certificate else { return Ok(()) };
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
}
