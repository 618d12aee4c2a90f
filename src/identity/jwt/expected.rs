//! The issuers and audiences that an authenticator of tokens takes.

use std::time::{Duration, SystemTime};

use super::claims::{Claims, check_audience, check_issuer, check_times_at};
use super::error::TokenError;
use crate::load::ConfigContext;

/// What an authenticator asks of a token. An empty list stands for any.
pub struct Expected<'a> {
    pub issuers: &'a [String],
    pub audience_claim: &'a str,
    pub audiences: &'a [String],
    pub skew: Duration,
}

impl Expected<'_> {
    /// Judges only the claims that are there.
    pub fn check_given(&self, claims: &Claims, now: SystemTime) -> Result<(), TokenError> {
        if claims.contains_key("iss") && !self.issuers.is_empty() {
            check_issuer(claims, self.issuers)?;
        }
        if claims.contains_key(self.audience_claim) && !self.audiences.is_empty() {
            check_audience(claims, self.audience_claim, self.audiences)?;
        }
        check_times_at(claims, self.skew, now)
    }
}

pub fn check_settings(issuers: &[String], audiences: &[String], any_audience: bool, cx: &ConfigContext) {
    let fix = "give the value that your tokens carry";
    for (key, values) in [("issuer", issuers), ("audience", audiences)] {
        for (index, value) in values.iter().enumerate() {
            if value.is_empty() {
                cx.key(key).error(format!("`{key}` is empty"), fix);
            } else if value.contains('*') {
                let cause =
                    format!("`*` is no wildcard in `{key}`, so only a token with that very text passes");
                cx.key(key).index(index).warn(cause, "list each value that your tokens carry");
            }
        }
    }
    match (audiences.is_empty(), any_audience) {
        (true, true) => cx.key("any_audience").warn(
            "a token that the issuer made for any other application passes here",
            "set `audience` if the tokens have one; if not, `require` a claim that only yours have",
        ),
        (false, false) => {}
        (true, false) => cx.key("audience").error(
            "`audience` is empty or missing, and exactly one of it and `any_audience` is needed",
            "set `audience` to this API's name",
        ),
        (false, true) => {
            cx.key("any_audience").error("exactly one of `audience` and `any_audience` is needed", "keep one")
        }
    }
}
