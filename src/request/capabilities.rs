//! What the protocol that brought a request can tell, and what it can carry back.

use bytestring::ByteString;

use super::{Body, Request};

#[derive(Clone, Default)]
pub struct Capabilities {
    pub replace_body: bool,
    pub edit_query: bool,
    /// A response with a 2xx status can go to the client without counting as an allow.
    pub answer_success: bool,
    pub set_metadata: bool,
    pub replace_headers: Replaceable,
    pub body_view: BodyView,
}

impl Capabilities {
    /// Those of ext_authz over gRPC, to which ext_proc and the module add.
    pub fn of_envoy() -> Self {
        Self { edit_query: true, answer_success: true, set_metadata: true, ..Self::default() }
    }
}

/// The headers of the client's that a gateway will overwrite or remove when told to.
#[derive(Clone, Default)]
pub enum Replaceable {
    #[default]
    All,
    /// `authorization`, `cookie`, and these names with commas between them. A final `*` makes one a prefix.
    Listed(ByteString),
}

impl Replaceable {
    pub fn has(&self, name: &str) -> bool {
        let Self::Listed(names) = self else { return true };
        let matches = |listed: &str| match listed.strip_suffix('*') {
            Some(prefix) => name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)),
            None => name.eq_ignore_ascii_case(listed),
        };
        matches!(name, "authorization" | "cookie") || names.split(',').any(matches)
    }
}

/// How much a gateway shows of a request's body.
#[derive(Clone, Copy, Default)]
pub enum BodyView {
    /// A body that is called whole is whole.
    #[default]
    Exact,
    /// Envoy's buffer, with no length to compare it to. Envoy calls it whole if it holds all that has arrived
    /// so far, so a client can fill it exactly, wait for the allow, and send more.
    Buffer,
    /// All of it, until it passes the route's limit.
    Stream,
    /// Only whether there is one.
    Presence,
    Nothing,
}

impl Request {
    /// Leaves the body as a route may take it. `max_bytes` is the route's, if it reads bodies.
    pub fn settle_body(&mut self, max_bytes: Option<usize>) {
        self.body = match (self.capabilities.body_view, &self.body, max_bytes) {
            (BodyView::Nothing, ..) | (BodyView::Presence, _, Some(_)) => Body::Withheld,
            // Its memory is freed before any wait.
            (_, Body::Whole(bytes), None) if !bytes.is_empty() => Body::Withheld,
            // The two sizes of buffer that the manual prescribes.
            (BodyView::Buffer, Body::Whole(bytes), Some(max)) if [1, max].contains(&bytes.len()) => Body::Cut,
            _ => return,
        };
    }
}
