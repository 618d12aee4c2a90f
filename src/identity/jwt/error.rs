//! Why a token does not count. Each says what was found and what was wanted.

use super::algorithm::Algorithm;
use crate::decision::{Cause, Code, Denial};
use crate::identity::Rejection;

#[derive(Clone, Debug, thiserror::Error)]
pub enum TokenError {
    #[error("the token is not a JWT")]
    NotAJwt,
    #[error("`{claim}` is {found}, wanted {wanted}")]
    ClaimMismatch { claim: String, found: String, wanted: String },
    #[error("the token expired {seconds} s ago")]
    Expired { seconds: u64 },
    #[error("the token is not valid for another {seconds} s")]
    NotYetValid { seconds: u64 },
    #[error("the token has no `exp`")]
    NoExpiry,
    #[error("`{claim}` is not a number")]
    NotATime { claim: String },
    #[error("the token has no `{claim}` to name the caller")]
    NoSubject { claim: String },
    #[error("a token of type {0} is not a credential")]
    NotACredential(String),
    #[error("a logout or security event token (`events`) is not a credential")]
    SecurityEvent,
    #[error("the header's `typ` is {found}, wanted {wanted}")]
    TypeMismatch { found: String, wanted: String },
    #[error("the token depends on an extension (`crit`) that is not supported")]
    CriticalExtension,
    #[error("the algorithm {0:?} is not allowed")]
    AlgorithmNotAllowed(String),
    #[error("the signature is wrong")]
    BadSignature,
    #[error("the issuer has no {algorithm} key {id:?}")]
    UnknownKey { algorithm: Algorithm, id: String },
    #[error("the token is not a JWT, as `token_format` requires")]
    NotInFormat,
    #[error("`sub` is not a SPIFFE ID under {0}")]
    OtherTrustDomain(String),
    #[error("the token is not active")]
    Inactive,
    #[error("the token is not a bearer access token")]
    NotAnAccessToken,
}

impl TokenError {
    /// The token is this authenticator's, and is refused.
    pub fn invalid(self) -> Rejection {
        Rejection::Refused(self.denial())
    }

    /// The token seems meant for another authenticator.
    pub fn foreign(self) -> Rejection {
        Rejection::Foreign(self.denial())
    }

    fn denial(self) -> Denial {
        let cause = match &self {
            Self::NotAJwt | Self::NotInFormat => Some(Cause::NotAJwt),
            Self::ClaimMismatch { claim, .. } if claim == "aud" => Some(Cause::WrongAudience),
            Self::ClaimMismatch { claim, .. } if claim == "iss" => Some(Cause::WrongIssuer),
            Self::Expired { .. } => Some(Cause::Expired),
            Self::NotYetValid { .. } => Some(Cause::NotYetValid),
            Self::BadSignature => Some(Cause::BadSignature),
            Self::UnknownKey { .. } => Some(Cause::UnknownKey),
            _ => None,
        };
        Denial::new(Code::InvalidCredentials, self).because(cause)
    }
}
