//! Tells a credential from the other JWTs that an issuer signs with the same keys (RFC 8725, 3.11 and 3.12).

use serde_json::Value;

use super::JwtSettings;
use super::claims::Claims;
use super::error::TokenError;
use super::token::Token;
use crate::load::ConfigContext;

/// Types of JWT that never say who is calling.
const NOT_CREDENTIALS: [&str; 14] = [
    "logout+jwt",
    "secevent+jwt",
    "dpop+jwt",
    "token-introspection+jwt",
    "oauth-authz-req+jwt",
    "client-authentication+jwt",
    "oauth-id-jag+jwt",
    "oauth-client-attestation+jwt",
    "oauth-client-attestation-pop+jwt",
    "openid4vci-proof+jwt",
    "kb+jwt",
    "statuslist+jwt",
    "entity-statement+jwt",
    "jwk-set+jwt",
];

/// The `typ` values that a token may have. Without the setting there are none, and any will do.
pub fn required_types(settings: &JwtSettings, cx: &ConfigContext) -> Vec<String> {
    let Some(names) = &settings.typ else { return Vec::new() };
    if names.is_empty() {
        cx.error("`typ` is empty", "remove it to accept any access token");
    }
    cx.each(names, |name, cx| {
        let (name, fix) = (media_type(name), "give the `typ` in your access tokens' header, such as at+jwt");
        if name.is_empty() {
            return cx.fail("this `typ` is empty", fix);
        }
        if NOT_CREDENTIALS.contains(&name.as_str()) {
            return cx.fail(format!("a token of type {name} is never a credential"), fix);
        }
        Some(name)
    })
}

pub fn check_credential(token: &Token) -> Result<(), TokenError> {
    if let Some(name) = type_of(token).filter(|name| NOT_CREDENTIALS.contains(&name.as_str())) {
        return Err(TokenError::NotACredential(name));
    }
    check_no_events(&token.claims)
}

/// Logout and security event tokens need no `typ`. What marks them is `events`, which maps URIs to objects
/// (RFC 8417, 2.2). An application's own claim of that name has another shape.
pub fn check_no_events(claims: &Claims) -> Result<(), TokenError> {
    let is_event = |(name, payload): (&String, &Value)| {
        let scheme = name.split_once(':').map_or("", |(scheme, _)| scheme);
        let is_uri = ["http", "https", "urn"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
        // PHP, for one, writes an empty object as `[]`.
        (is_uri && payload.is_object()) || name.contains("://schemas.openid.net/")
    };
    match claims.get("events") {
        Some(Value::Object(events)) if events.iter().any(is_event) => Err(TokenError::SecurityEvent),
        _ => Ok(()),
    }
}

pub fn check_type(token: &Token, required: &[String]) -> Result<(), TokenError> {
    if required.is_empty() {
        return Ok(());
    }
    let found = match type_of(token) {
        Some(name) if required.contains(&name) => return Ok(()),
        Some(name) => format!("{:?}", &name[..name.floor_char_boundary(64)]),
        None => "missing".into(),
    };
    Err(TokenError::TypeMismatch { found, wanted: required.join(" or ") })
}

pub fn type_of(token: &Token) -> Option<String> {
    token.header.typ.as_ref()?.as_str().map(media_type)
}

/// A `typ` is a media type: its case is free, and `application/` is optional (RFC 7515, 4.1.9).
fn media_type(typ: &str) -> String {
    let name = typ.split_once(';').map_or(typ, |(name, _)| name).trim().to_ascii_lowercase();
    name.strip_prefix("application/").unwrap_or(&name).to_owned()
}
