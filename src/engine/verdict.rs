//! What the engine answers.

use super::pipeline::Permit;
use crate::decision::{Code, Labels, Reply};

pub struct Decision {
    pub verdict: Verdict,
    pub labels: Labels,
}

pub enum Verdict {
    Allow(Permit),
    Deny(Code, Reply),
    /// Doorward served the request itself: a sign-in callback, a metadata document.
    Answer(Reply),
}

impl Verdict {
    /// The reason code that logs, metrics and metadata share.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Allow(_) => "ok",
            Self::Deny(code, _) => code.name(),
            Self::Answer(_) => "answered",
        }
    }

    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Allow(_) => "allow",
            Self::Deny(..) => "deny",
            Self::Answer(_) => "answer",
        }
    }
}
