//! What an embedding program asks about.

use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;
use bytestring::ByteString;

use crate::decision::Denial;
use crate::engine::Engine;
use crate::request::{Body, BodyView, Capabilities, Destination, Headers, Request};

/// A client's request, as it arrived. Doorward normalizes it, so pass each part on undecoded.
pub struct CheckRequest {
    pub(super) request: Request,
    pub(super) body_source: BodySource,
    /// What went wrong while the body arrived.
    pub(super) refusal: Option<Denial>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum BodySource {
    /// The program still has the body, if there is one.
    Program,
    /// An [`Upload`](super::Upload) took it, and has counted it.
    Upload,
    /// An upload took too much of it, so the request cannot be forwarded.
    Dropped,
}

/// What an allow needs of the request after the engine has consumed it.
#[derive(Default)]
pub(super) struct Original {
    pub id: ByteString,
    pub uri: ByteString,
    /// The body, if an upload took it from the program.
    pub body: Option<Bytes>,
    pub is_streamed: bool,
}

impl CheckRequest {
    /// `scheme` is `http` or `https`. `authority` must agree with any `Host` header. `path` includes the query.
    pub fn new(method: &str, scheme: &str, authority: &str, path: &str) -> Self {
        Self::of(Request {
            method: method.into(),
            scheme: scheme.to_ascii_lowercase().into(),
            authority: authority.into(),
            uri: path.into(),
            capabilities: Capabilities::of_envoy(),
            ..Request::default()
        })
    }

    /// For a proxy that has the whole exchange in hand. `lines` are all the headers, with `:method`, `:scheme`,
    /// `:authority` and `:path`. If a body follows, go on with [`Authorizer::upload`](super::Authorizer::upload).
    ///
    /// The proxy must then carry out an allow's [`body`](super::Allow::body) and
    /// [`reply editor`](super::Allow::into_reply_editor) too.
    pub fn streamed<'a>(lines: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone) -> Self {
        let mut request = Request { body: Body::Whole(Bytes::new()), ..Request::default() };
        let mut headers = Headers::copy_lines(lines);
        headers.retain_mut(|(name, value)| {
            let part = match &**name {
                ":method" => &mut request.method,
                ":scheme" => &mut request.scheme,
                ":authority" => &mut request.authority,
                ":path" => &mut request.uri,
                _ => return true,
            };
            *part = std::mem::take(value);
            false
        });
        request.headers = Headers::from_lines(headers);
        request.capabilities = Capabilities {
            replace_body: true,
            // Bytes that were replaced on reading could not be written back.
            edit_query: !request.uri.contains(char::REPLACEMENT_CHARACTER),
            body_view: BodyView::Stream,
            ..Capabilities::of_envoy()
        };
        Self::of(request)
    }

    /// Adds header lines. Give all that the client sent: a header that Doorward does not see, it cannot remove.
    pub fn headers(mut self, lines: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Self {
        let lines = lines.into_iter().map(|(name, value)| (text(name.as_ref()), text(value.as_ref())));
        self.request.headers = Headers::from_lines(self.request.headers.iter().cloned().chain(lines));
        self
    }

    /// The whole body, which may be empty. Without it, a route that reads bodies refuses a request that may have one.
    pub fn body(mut self, body: Vec<u8>) -> Self {
        self.request.body = Body::Whole(body.into());
        self.body_source = BodySource::Program;
        self
    }

    /// The other end of the client's connection.
    pub fn peer(mut self, address: SocketAddr) -> Self {
        self.request.peer.address = Some(address);
        self
    }

    /// The client certificate that the program verified: its first URI name, else its first DNS name, else
    /// its subject; and the SHA-256 of its DER, in hex.
    pub fn client_certificate(mut self, principal: &[u8], sha256: &[u8]) -> Self {
        self.request.peer.principal = text(principal);
        self.request.peer.certificate_sha256 = text(sha256);
        self
    }

    /// That certificate's subject, in RFC 2253's form.
    pub fn client_certificate_subject(mut self, subject: &[u8]) -> Self {
        self.request.peer.certificate_subject = text(subject);
        self
    }

    /// The program's own end of the client's connection, and the identity in the certificate that it
    /// served there, picked as a client's is. The identity is empty without TLS.
    pub fn destination(mut self, address: Option<SocketAddr>, principal: &[u8]) -> Self {
        self.request.destination = Destination::new(address, &text(principal));
        self
    }

    /// The server name that the client asked for in its TLS handshake.
    pub fn sni(mut self, name: &[u8]) -> Self {
        self.request.sni = text(name);
        self
    }

    /// Adds a namespace to `request.metadata`. A value of `None` is one that is set and that the program
    /// cannot read, which fails every rule that reads the namespace.
    pub fn metadata<'a>(
        mut self,
        namespace: &str,
        members: impl IntoIterator<Item = (&'a str, Option<serde_json::Value>)>,
    ) -> Self {
        self.request.metadata.add(namespace, members);
        self
    }

    /// Adds an entry to `request.context`. The name `doorward.host` picks the policy's host.
    pub fn context(mut self, name: &str, value: &str) -> Self {
        self.request.context.push((name.into(), value.into()));
        self
    }

    /// When every wait must end, for a backend or for an approver.
    pub fn deadline(mut self, deadline: Instant) -> Self {
        self.request.deadline = Some(deadline.into());
        self
    }

    fn of(request: Request) -> Self {
        Self { request, body_source: BodySource::Program, refusal: None }
    }

    /// Refuses what Envoy would have refused before it asked, and counts the body toward the budget.
    pub(super) fn admit(&mut self, engine: &Engine) -> Result<(), Denial> {
        if let Some(denial) = self.refusal.take() {
            return Err(denial);
        }
        let request = &mut self.request;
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
        if let (Body::Whole(bytes), BodySource::Program) = (&mut request.body, self.body_source) {
            *bytes = engine.budget.count(std::mem::take(bytes))?;
        }
        Ok(())
    }

    pub(super) fn original(&self) -> Original {
        let request = &self.request;
        let body = match (&request.body, self.body_source) {
            (Body::Whole(bytes), BodySource::Upload) => Some(bytes.clone()),
            _ => None,
        };
        let is_streamed = request.capabilities.replace_body;
        Original { id: request.id.clone(), uri: request.uri.clone(), body, is_streamed }
    }
}

fn text(bytes: &[u8]) -> ByteString {
    String::from_utf8_lossy(bytes).as_ref().into()
}
