//! The body of a request, on a route that reads it.

use std::sync::Arc;

use bytes::Bytes;

use super::pipeline::Check;
use crate::decision::Denial;
use crate::json::Document;
use crate::mcp::{Message, check_mirrors};

#[derive(Default)]
pub enum Payload {
    /// There is no body, or the route does not read it.
    #[default]
    None,
    Plain {
        document: Document,
        raw: Bytes,
        is_form: bool,
    },
    Mcp {
        message: Arc<Message>,
        raw: Bytes,
    },
}

impl Payload {
    pub fn new(document: Document, raw: Bytes, is_form: bool, is_mcp: bool) -> Result<Self, Denial> {
        if is_mcp {
            return Ok(Self::Mcp { message: Arc::new(Message::read(document)?), raw });
        }
        Ok(Self::Plain { document, raw, is_form })
    }

    pub fn document(&self) -> Option<&Document> {
        match self {
            Self::None => None,
            Self::Plain { document, .. } => Some(document),
            Self::Mcp { message, .. } => Some(&message.document),
        }
    }

    pub fn raw(&self) -> Option<&Bytes> {
        match self {
            Self::None => None,
            Self::Plain { raw, .. } | Self::Mcp { raw, .. } => Some(raw),
        }
    }

    pub fn message(&self) -> Option<&Arc<Message>> {
        if let Self::Mcp { message, .. } = self { Some(message) } else { None }
    }

    /// MCP hooks see requests and notifications, as in ToolHive.
    pub fn is_for_hooks(&self) -> bool {
        self.message().is_some_and(|message| !message.is_response())
    }
}

impl Check<'_> {
    pub(super) fn read_body(&mut self) -> Result<(), Denial> {
        let (route, request) = (self.state.route, &*self.state.request);
        let Some(rule) = &route.body else { return Ok(()) };
        let parsed = rule.read(request)?;
        if route.mcp.is_some() {
            match (&*request.method, parsed.is_some()) {
                // Messages on an upgraded connection would pass unseen.
                _ if request.headers.get("upgrade").is_some() => {
                    return Err(Denial::bad_request("an MCP route takes no upgrade"));
                }
                ("POST", true) | ("GET" | "HEAD" | "DELETE", false) => {}
                _ => {
                    return Err(Denial::bad_request(
                        "MCP takes a POST with a message, or a GET or DELETE without one",
                    ));
                }
            }
        }
        let Some(parsed) = parsed else { return Ok(()) };
        self.record.step("body", || format!("{} bytes", parsed.raw.len()));
        self.state.payload = Payload::new(parsed.document, parsed.raw, parsed.is_form, route.mcp.is_some())?;
        self.state.payload.message().map_or(Ok(()), |message| check_mirrors(message, &request.headers))
    }
}
