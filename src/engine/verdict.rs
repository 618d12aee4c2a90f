//! What the engine answers.

use bytestring::ByteString;

use super::pipeline::{Passage, Permit};
use super::refusal::Refusal;
use crate::decision::{Code, Labels, Reply};
use crate::request::Pair;

pub struct Decision {
    pub verdict: Verdict,
    pub labels: Labels,
}

impl Decision {
    /// The dynamic metadata, for the gateway's access log and later filters.
    pub fn metadata(&self) -> impl Iterator<Item = Pair> + use<> {
        let own = self
            .labels
            .metadata(self.verdict.code())
            .map(|(key, value)| (ByteString::from_static(key), value));
        own.chain(match &self.verdict {
            Verdict::Allow(permit) => permit.edits().metadata.clone(),
            _ => Vec::new(),
        })
    }
}

impl From<Refusal> for Decision {
    fn from(refusal: Refusal) -> Self {
        Self { verdict: Verdict::new(Err(refusal)), labels: Labels::default() }
    }
}

pub enum Verdict {
    Allow(Permit),
    Deny(Code, Reply),
    /// Doorward served the request itself: a sign-in callback, a metadata document, a route's `respond`.
    Answer(Reply),
}

impl Verdict {
    pub(super) fn new(ending: Result<Passage, Refusal>) -> Self {
        match ending {
            Ok(Passage::Upstream(permit)) => Self::Allow(permit),
            Ok(Passage::Served(reply)) => Self::Answer(reply),
            Err(Refusal { code, reply }) => Self::Deny(code, reply),
        }
    }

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
