//! What an embedding program is told to do.

use crate::decision::{Edits, Reply};
use crate::engine::{Decision, Verdict};
use crate::request::Pair;

/// What to do with a request.
#[must_use]
#[derive(Debug)]
pub enum Outcome {
    /// Send it upstream, with all of these edits.
    Allow(Allow),
    /// Do not send it upstream, whatever the status. Give the client this response.
    Respond(Response),
}

impl Outcome {
    pub(super) fn new(decision: Decision) -> Self {
        let code = decision.verdict.code();
        match decision.verdict {
            Verdict::Allow(permit) => Self::Allow(Allow(permit.into_edits())),
            Verdict::Deny(_, reply) | Verdict::Answer(reply) => Self::Respond(Response { code, reply }),
        }
    }
}

/// How an allowed request changes on its way.
pub struct Allow(Edits);

impl Allow {
    /// Each takes the place of every line of that name.
    pub fn set_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.0.set)
    }

    /// Credentials, and the client's copies of headers that the upstream trusts.
    pub fn remove_headers(&self) -> impl Iterator<Item = &str> {
        self.0.remove.iter().map(|name| &**name)
    }

    /// The decoded names of query parameters that hold a credential.
    pub fn remove_query(&self) -> impl Iterator<Item = &str> {
        self.0.remove_query.iter().map(|name| &**name)
    }

    /// To add to the upstream's response, such as a renewed session's cookie.
    pub fn response_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.0.client_headers)
    }
}

/// A refusal, a redirect to sign in, or a document that Doorward serves itself.
pub struct Response {
    code: &'static str,
    reply: Reply,
}

impl Response {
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

fn pairs(pairs: &[Pair]) -> impl Iterator<Item = (&str, &str)> {
    pairs.iter().map(|(name, value)| (&**name, &**value))
}
