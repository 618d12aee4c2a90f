//! The upstream's reply to an allowed request, when it needs headers added, tools removed or a session bound.

use std::fmt::Display;
use std::sync::Arc;

use super::budget::{BodyBudget, Reservation};
use crate::decision::{Code, Denial, Edits, SessionBinder, ToolFilter};
use crate::mcp::ListingFilter;
use crate::mcp::session::SESSION_HEADER;
use crate::request::Pair;

pub struct ReplyEdits {
    added: Vec<Pair>,
    tool_filter: Option<ToolFilter>,
    session_binder: Option<SessionBinder>,
}

/// How the reply's headers change, and what its body must pass through.
pub struct ReplyHead {
    pub added: Vec<Pair>,
    pub replaced: Option<Pair>,
    pub listing: Option<Listing>,
}

impl ReplyEdits {
    /// `None` if the reply can go straight to the client.
    pub fn of(edits: &Edits) -> Option<Self> {
        let Edits { client_headers, tool_filter, session_binder, .. } = edits;
        if client_headers.is_empty() && tool_filter.is_none() && session_binder.is_none() {
            return None;
        }
        Some(Self {
            added: client_headers.clone(),
            tool_filter: tool_filter.clone(),
            session_binder: session_binder.clone(),
        })
    }

    pub fn filters_tools(&self) -> bool {
        self.tool_filter.is_some()
    }

    /// `lines` are the reply's headers, with `:status`.
    pub fn apply(
        self,
        lines: &[Pair],
        has_body: bool,
        budget: &Arc<BodyBudget>,
    ) -> Result<ReplyHead, Denial> {
        let header =
            |name: &str| lines.iter().find(|(known, _)| known == name).map_or("", |(_, value)| value);
        let issued = Some(header(SESSION_HEADER)).filter(|id| !id.is_empty());
        let session = self.session_binder.and_then(|bind| bind(header(":status").starts_with('2'), issued));
        let filter = self.tool_filter.filter(|_| has_body && header(":status") == "200");
        if filter.is_some() && !matches!(header("content-encoding"), "" | "identity") {
            return Err(unreadable("the tool list is compressed"));
        }
        let listing = filter.map(|filter| Listing {
            filter: ListingFilter::new(filter, header("content-type")),
            held: 0,
            reservation: budget.empty_reservation(),
        });
        Ok(ReplyHead {
            added: self.added,
            replaced: session.map(|id| (SESSION_HEADER.into(), id.into())),
            listing,
        })
    }
}

impl ReplyHead {
    pub fn removed(&self) -> &'static [&'static str] {
        if self.listing.is_some() { &["content-length", "etag"] } else { &[] }
    }
}

/// A tool list on its way to the client, with its share of the budget.
pub struct Listing {
    filter: ListingFilter,
    /// At least what the filter holds back.
    held: usize,
    reservation: Reservation,
}

impl Listing {
    pub fn push(&mut self, chunk: &[u8], is_last: bool) -> Result<Vec<u8>, Denial> {
        self.held += chunk.len();
        self.reservation.resize(self.held)?;
        let filtered = self.filter.push(chunk, is_last).map_err(unreadable)?;
        // Whatever is still held came after the end of what went on, and so with this chunk.
        if !filtered.is_empty() {
            self.held = chunk.len();
            self.reservation.resize(self.held)?;
        }
        Ok(filtered)
    }
}

fn unreadable(cause: impl Display) -> Denial {
    Denial::new(Code::BackendUnavailable, cause)
        .status(502)
        .message("The server's tool list could not be read.")
}
