//! What an embedding program asks about.

use std::net::SocketAddr;
use std::time::Instant;

use crate::decision::Denial;
use crate::request::{Body, Capabilities, Headers, Request};

/// A client's request, as it arrived. Doorward normalizes it, so pass each part on undecoded.
pub struct CheckRequest(pub(super) Request);

impl CheckRequest {
    /// `scheme` is `http` or `https`. `authority` must agree with any `Host` header. `path` includes the query.
    pub fn new(method: &str, scheme: &str, authority: &str, path: &str) -> Self {
        Self(Request {
            method: method.into(),
            scheme: scheme.to_ascii_lowercase().into(),
            authority: authority.into(),
            uri: path.into(),
            capabilities: Capabilities { edit_query: true, answer_success: true, ..Capabilities::default() },
            ..Request::default()
        })
    }

    /// Adds header lines. Give all that the client sent: a header that Doorward does not see, it cannot remove.
    pub fn headers(mut self, lines: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).as_ref().into();
        let lines = lines.into_iter().map(|(name, value)| (text(name.as_ref()), text(value.as_ref())));
        self.0.headers = Headers::from_lines(self.0.headers.iter().cloned().chain(lines));
        self
    }

    /// The whole body, which may be empty. Without it, a route that reads bodies refuses a request that may have one.
    pub fn body(mut self, body: Vec<u8>) -> Self {
        self.0.body = Body::Whole(body.into());
        self
    }

    /// The other end of the client's connection.
    pub fn peer(mut self, address: SocketAddr) -> Self {
        self.0.peer.address = Some(address);
        self
    }

    /// When every wait must end, for a backend or for an approver.
    pub fn deadline(mut self, deadline: Instant) -> Self {
        self.0.deadline = Some(deadline.into());
        self
    }

    /// What Envoy would have refused before it asked.
    pub(super) fn validate(&self) -> Result<(), Denial> {
        let request = &self.0;
        // To the engine, a check without a method is about a bare connection.
        if request.is_connection() {
            return Err(Denial::bad_request("it has no method"));
        }
        if !matches!(&*request.scheme, "http" | "https") {
            return Err(Denial::bad_request("its scheme is not http or https"));
        }
        if request.headers.get("host").is_some_and(|host| !host.eq_ignore_ascii_case(&request.authority)) {
            return Err(Denial::bad_request("its Host header is repeated, or is not its authority"));
        }
        Ok(())
    }
}
