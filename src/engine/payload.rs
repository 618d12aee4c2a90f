//! The body of a request, on a route that reads it.

use std::sync::Arc;

use bytes::Bytes;

use crate::backend::Backend;
use crate::decision::Denial;
use crate::json::Document;
use crate::mcp::Message;
use crate::policy::Format;

#[derive(Default)]
pub enum Payload {
    /// There is no body, or the route does not read it.
    #[default]
    None,
    Plain {
        document: Document,
        raw: Bytes,
        format: Format,
    },
    Mcp {
        message: Arc<Message>,
        raw: Bytes,
    },
}

impl Payload {
    pub fn new(document: Document, raw: Bytes, format: Format, is_mcp: bool) -> Result<Self, Denial> {
        if is_mcp {
            return Ok(Self::Mcp { message: Arc::new(Message::read(document)?), raw });
        }
        Ok(Self::Plain { document, raw, format })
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

    /// Why it cannot be shown whole to a backend or a person, who might then judge what the upstream does not get.
    pub fn why_not_shown(&self) -> Option<String> {
        match self {
            Self::Plain { format: Format::Multipart, .. } => Some("only rules can read an upload".into()),
            Self::Plain { format: Format::Form, document, .. } => (document.json().oddities().next())
                .map(|_| "the form has a bare `;`, or a field that is repeated or spelt in two ways".into()),
            _ => self.document()?.json().require_one_reading().err().map(|why| why.to_string()),
        }
    }

    pub fn require_fit_for(&self, backend: &Backend) -> Result<(), Denial> {
        let is_sent = if self.message().is_some() { backend.sends_message() } else { backend.sends_body() };
        let Some(why) = is_sent.then(|| self.why_not_shown()).flatten() else { return Ok(()) };
        Err(Denial::bad_request(format_args!(
            "the backend `{}` would be sent the body, but {why}",
            backend.name()
        )))
    }

    /// MCP hooks see requests and notifications, as in ToolHive.
    pub fn is_for_hooks(&self) -> bool {
        self.message().is_some_and(|message| !message.is_response())
    }
}
