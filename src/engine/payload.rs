//! The body of a request, on a route that reads it.

use std::sync::Arc;

use bytes::Bytes;

use crate::decision::Denial;
use crate::json::Document;
use crate::mcp::Message;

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
