//! What an embedding program is told to do.

use super::reply::ReplyEditor;
use super::request::Original;
use crate::decision::{Edits, Labels, Reply};
use crate::engine::{Decision, Refusal, ReplyEdits, Verdict};
use crate::request::Pair;

/// What to do with a request.
#[must_use]
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would cost every allow an allocation")]
pub enum Outcome {
    /// Send it upstream, with all of these edits.
    Allow(Allow),
    /// Do not send it upstream, whatever the status. Give the client this response.
    Respond(Response),
}

impl Outcome {
    pub(super) fn new(decision: Decision, original: Original) -> Self {
        let (code, labels) = (decision.verdict.code(), decision.labels);
        match decision.verdict {
            Verdict::Allow(permit) => {
                let mut edits = permit.into_edits();
                if original.is_streamed {
                    edits.add_framing();
                }
                Self::Allow(Allow { edits, labels, original })
            }
            Verdict::Deny(_, reply) | Verdict::Answer(reply) => {
                Self::Respond(Response { code, reply, labels })
            }
        }
    }

    /// For the program's access log: `subject`, `host`, `route` and `code`, as far as they are known.
    pub fn metadata(&self) -> impl Iterator<Item = (&'static str, impl AsRef<str>)> {
        match self {
            Self::Allow(allow) => allow.labels.metadata("ok"),
            Self::Respond(response) => response.labels.metadata(response.code),
        }
    }
}

/// How an allowed request changes on its way.
pub struct Allow {
    edits: Edits,
    labels: Labels,
    original: Original,
}

impl Allow {
    /// Each takes the place of every line of that name.
    pub fn set_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.edits.set)
    }

    /// The policy's own `metadata`, and what its backends add to it. It is for the filters that follow.
    pub fn metadata(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.edits.metadata)
    }

    /// Credentials, and the client's copies of headers that the upstream trusts.
    pub fn remove_headers(&self) -> impl Iterator<Item = &str> {
        self.edits.remove.iter().map(|name| &**name)
    }

    /// The decoded names of query parameters that hold a credential.
    pub fn remove_query(&self) -> impl Iterator<Item = &str> {
        self.edits.remove_query.iter().map(|name| &**name)
    }

    /// The path and query without those parameters, if there are any.
    pub fn path(&self) -> Option<String> {
        self.edits.path(&self.original.uri)
    }

    /// The body to forward, if an [`Upload`](super::Upload) took it. A webhook may have patched it.
    pub fn body(&self) -> Option<&[u8]> {
        self.edits.body.as_deref().or(self.original.body.as_deref())
    }

    /// To add to the upstream's response, such as a renewed session's cookie.
    pub fn response_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.edits.client_headers)
    }

    /// All that must change in the upstream's response, `response_headers` included. `None` if nothing must.
    pub fn into_reply_editor(self) -> Option<ReplyEditor> {
        Some(ReplyEditor { edits: ReplyEdits::of(&self.edits)?, request_id: self.original.id })
    }
}

/// A refusal, a redirect to sign in, or a document that Doorward serves itself.
pub struct Response {
    code: &'static str,
    reply: Reply,
    labels: Labels,
}

impl Response {
    pub(super) fn withheld(refusal: Refusal) -> Self {
        Self { code: refusal.code.name(), reply: refusal.reply, labels: Labels::default() }
    }

    /// The reason code, such as `policy_denied`. It is `answered` where nothing was refused.
    pub fn code(&self) -> &str {
        self.code
    }

    /// The HTTP status. A refused MCP call can have 200.
    pub fn status(&self) -> u16 {
        self.reply.status
    }

    /// A name can come more than once.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.reply.headers)
    }

    /// JSON, or a page for a browser.
    pub fn body(&self) -> &str {
        &self.reply.body
    }
}

pub(super) fn pairs(pairs: &[Pair]) -> impl Iterator<Item = (&str, &str)> {
    pairs.iter().map(|(name, value)| (&**name, &**value))
}
