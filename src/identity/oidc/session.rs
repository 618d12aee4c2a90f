//! A signed-in user.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytestring::ByteString;
use serde::{Deserialize, Serialize};

use crate::identity::Rejection;
use crate::identity::jwt::claims::{self, Claims};
use crate::request::Principal;

/// How long requests that still carry an old cookie are given the session that replaced it.
pub const RENEWAL_MEMORY: Duration = Duration::from_secs(60);

/// Browsers and other replicas hold it under these names, which must outlast the fields' own.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Session {
    #[serde(rename = "claims")]
    pub claims: Claims,
    /// The names of the claims that the userinfo endpoint or the access token gave.
    #[serde(rename = "from_userinfo")]
    pub added_claims: Vec<String>,
    #[serde(rename = "refresh_token")]
    pub refresh_token: Option<String>,
    #[serde(rename = "access_token", default, skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    #[serde(rename = "id_token", default, skip_serializing_if = "Option::is_none")]
    pub id_token: Option<String>,
    /// Unix times: the sign-in, and when the provider must be asked again.
    #[serde(rename = "started")]
    pub started: u64,
    #[serde(rename = "renew_at")]
    pub renew_at: u64,
}

impl Session {
    pub fn is_current(&self) -> bool {
        now() < self.renew_at
    }

    pub fn is_over(&self, max_age: Duration) -> bool {
        now() >= self.started + max_age.as_secs()
    }

    /// Its length as JSON, by which caches weigh it.
    pub fn bytes(&self) -> usize {
        serde_json::to_vec(self).map_or(0, |text| text.len())
    }

    pub fn principal(&self, authenticator: ByteString, max_age: Duration) -> Result<Principal, Rejection> {
        let subject = claims::subject(&self.claims, "sub").map_err(Rejection::invalid)?;
        let expires = UNIX_EPOCH + Duration::from_secs(self.renew_at.min(self.started + max_age.as_secs()));
        Ok(Principal::new(authenticator, subject, self.claims.clone(), Some(expires)))
    }
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
