//! The upstream's reply to an allowed request, when it needs headers added, its body filtered or a session bound.

use std::fmt::Display;
use std::sync::Arc;

use super::budget::{BodyBudget, Reservation};
use crate::decision::{Code, Denial, Edits, ReplyFilter, SessionBinder};
use crate::mcp::session::SESSION_HEADER;
use crate::mcp::{CacheScopeFilter, ListingFilter};
use crate::request::Pair;

pub struct ReplyEdits {
    added: Vec<Pair>,
    reply_filter: Option<ReplyFilter>,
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
        let Edits { client_headers, reply_filter, session_binder, .. } = edits;
        if client_headers.is_empty() && reply_filter.is_none() && session_binder.is_none() {
            return None;
        }
        Some(Self {
            added: client_headers.clone(),
            reply_filter: reply_filter.clone(),
            session_binder: session_binder.clone(),
        })
    }

    pub fn filters_lists(&self) -> bool {
        matches!(self.reply_filter, Some(ReplyFilter::Lists(_)))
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
        let is_compressed = !matches!(header("content-encoding"), "" | "identity");
        let filter = match self.reply_filter.filter(|_| has_body && header(":status") == "200") {
            Some(ReplyFilter::Lists(_)) if is_compressed => return Err(unreadable("the list is compressed")),
            Some(ReplyFilter::Lists(visible)) => {
                Some(BodyFilter::Lists(ListingFilter::new(visible, header("content-type"))))
            }
            Some(ReplyFilter::CacheScope) if !is_compressed => {
                Some(BodyFilter::CacheScope(CacheScopeFilter::START))
            }
            _ => None,
        };
        let listing =
            filter.map(|filter| Listing { filter, held: 0, reservation: budget.empty_reservation() });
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

enum BodyFilter {
    Lists(ListingFilter),
    CacheScope(CacheScopeFilter),
}

/// A list or resource on its way to the client, with its share of the budget.
pub struct Listing {
    filter: BodyFilter,
    /// At least what the filter holds back.
    held: usize,
    reservation: Reservation,
}

impl Listing {
    pub fn push(&mut self, chunk: &[u8], is_last: bool) -> Result<Vec<u8>, Denial> {
        let filter = match &mut self.filter {
            BodyFilter::Lists(filter) => filter,
            BodyFilter::CacheScope(filter) => return Ok(filter.push(chunk)),
        };
        self.held += chunk.len();
        self.reservation.resize(self.held)?;
        let filtered = filter.push(chunk, is_last).map_err(unreadable)?;
        // Whatever is still held came after the end of what went on, and so with this chunk.
        if !filtered.is_empty() {
            self.held = chunk.len();
            self.reservation.resize(self.held)?;
        }
        Ok(filtered)
    }
}

fn unreadable(cause: impl Display) -> Denial {
    Denial::new(Code::BackendUnavailable, cause).status(502).message("The server's reply could not be read.")
}
