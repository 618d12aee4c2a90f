//! The registered claims.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytestring::ByteString;
use serde_json::{Map, Value};

use super::error::TokenError;

pub type Claims = Map<String, Value>;

/// The year 9999. Later times mean "never", and would overflow.
const LATEST: f64 = 253_402_300_799.0;

pub fn check_issuer(claims: &Claims, issuers: &[String]) -> Result<(), TokenError> {
    match claims.get("iss") {
        Some(Value::String(issuer)) if issuers.contains(issuer) => Ok(()),
        found => Err(mismatch("iss", found, issuers)),
    }
}

pub fn check_audience(claims: &Claims, claim: &str, audiences: &[String]) -> Result<(), TokenError> {
    let is_ours = |value: &Value| audiences.iter().any(|audience| value == audience);
    match claims.get(claim) {
        Some(Value::Array(values)) if values.iter().any(is_ours) => Ok(()),
        Some(value) if is_ours(value) => Ok(()),
        found => Err(mismatch(claim, found, audiences)),
    }
}

pub fn check_times(claims: &Claims, skew: Duration) -> Result<(), TokenError> {
    check_times_at(claims, skew, SystemTime::now())
}

pub fn check_times_at(claims: &Claims, skew: Duration, now: SystemTime) -> Result<(), TokenError> {
    if let Some(end) = time(claims, "exp")?
        && let Ok(late) = now.duration_since(end)
        && late >= skew
    {
        return Err(TokenError::Expired { seconds: late.as_secs() });
    }
    if let Some(start) = time(claims, "nbf")?
        && let Ok(early) = start.duration_since(now)
        && early > skew
    {
        return Err(TokenError::NotYetValid { seconds: early.as_secs() });
    }
    Ok(())
}

pub fn unix_time(seconds: f64) -> SystemTime {
    UNIX_EPOCH + Duration::try_from_secs_f64(seconds.clamp(0.0, LATEST)).unwrap_or_default()
}

pub fn time(claims: &Claims, claim: &str) -> Result<Option<SystemTime>, TokenError> {
    let read = |value: &Value| {
        value.as_f64().map(unix_time).ok_or_else(|| TokenError::NotATime { claim: claim.into() })
    };
    claims.get(claim).map(read).transpose()
}

pub fn subject(claims: &Claims, claim: &str) -> Result<ByteString, TokenError> {
    match claims.get(claim) {
        Some(Value::String(subject)) if !subject.is_empty() => Ok(subject.as_str().into()),
        Some(Value::Number(subject)) => Ok(subject.as_str().into()),
        _ => Err(TokenError::NoSubject { claim: claim.into() }),
    }
}

fn mismatch(claim: &str, found: Option<&Value>, wanted: &[String]) -> TokenError {
    let found = found.map_or_else(|| "missing".to_owned(), Value::to_string);
    let wanted: Vec<String> = wanted.iter().map(|one| format!("{one:?}")).collect();
    let found = found[..found.floor_char_boundary(200)].to_owned();
    TokenError::ClaimMismatch { claim: claim.into(), found, wanted: wanted.join(" or ") }
}
