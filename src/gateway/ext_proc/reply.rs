//! The server's reply to an allowed request, when it needs headers added, tools removed or a session bound.

use std::fmt::Display;

use tonic::Status;

use super::wire::Phase;
use super::{Exchange, State, Step, refused, translate};
use crate::decision::{Code, Denial, Edits, SessionBinder, ToolFilter};
use crate::engine::Reservation;
use crate::mcp::ListingFilter;
use crate::mcp::session::SESSION_HEADER;
use crate::request::Pair;

pub struct ReplyEdits {
    added: Vec<Pair>,
    pub tool_filter: Option<ToolFilter>,
    session_binder: Option<SessionBinder>,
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
}

/// A tool list on its way to the client, with its share of the budget.
pub struct Listing {
    filter: ListingFilter,
    /// At least what the filter holds back.
    held: usize,
    reservation: Reservation,
}

impl Listing {
    fn push(&mut self, chunk: &[u8], is_last: bool) -> Result<Vec<u8>, Denial> {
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

impl Exchange {
    pub(super) async fn on_reply_headers(&mut self, edits: ReplyEdits) -> Step {
        let phase = match self.next().await.map(|(message, _)| message.request) {
            Ok(Some(phase)) => phase,
            Err(denial) if edits.tool_filter.is_some() && is_past_limit(&denial) => {
                return self.withhold(denial);
            }
            _ => return edits.tool_filter.and_then(|_| cut_off()),
        };
        let Phase::ResponseHeaders(reply) = phase else {
            return Some((Ok(translate::pass(&phase)), State::ReplyHeaders(edits)));
        };
        let (has_body, headers) = (!reply.end_of_stream, translate::lines(reply));
        let header =
            |name: &str| headers.iter().find(|(known, _)| known == name).map_or("", |(_, value)| value);
        let ReplyEdits { added, tool_filter, session_binder } = edits;
        let issued = Some(header(SESSION_HEADER)).filter(|id| !id.is_empty());
        let session = session_binder.and_then(|bind| bind(header(":status").starts_with('2'), issued));
        let replaced = session.map(|id| (SESSION_HEADER.into(), id.into()));
        let Some(filter) = tool_filter.filter(|_| has_body && header(":status") == "200") else {
            self.awaits_list = false;
            return Some((Ok(translate::reply_headers(added, replaced, false)), State::Done));
        };
        if !matches!(header("content-encoding"), "" | "identity") {
            return self.withhold(unreadable("the tool list is compressed"));
        }
        let filter = ListingFilter::new(filter, header("content-type"));
        let listing =
            Listing { filter, held: 0, reservation: self.connection.engine.budget.empty_reservation() };
        Some((Ok(translate::reply_headers(added, replaced, true)), State::ReplyBody(listing)))
    }

    pub(super) async fn on_reply_body(&mut self, mut listing: Listing) -> Step {
        let chunk = match self.next().await.map(|(message, _)| message.request) {
            Ok(Some(Phase::ResponseBody(chunk))) => chunk,
            Ok(Some(other)) => return Some((Ok(translate::pass(&other)), State::ReplyBody(listing))),
            Err(denial) if is_past_limit(&denial) => return self.withhold(denial),
            _ => return cut_off(),
        };
        self.awaits_list = false;
        let filtered = match listing.push(&chunk.body, chunk.end_of_stream) {
            Ok(filtered) => filtered,
            Err(denial) => return self.withhold(denial),
        };
        let next = if chunk.end_of_stream { State::Done } else { State::ReplyBody(listing) };
        Some((Ok(translate::reply_body(filtered)), next))
    }

    fn withhold(&mut self, denial: Denial) -> Step {
        self.awaits_list = false;
        refused(self.connection.engine.withhold_reply(self.request_id.clone(), denial))
    }
}

/// Envoy is then still listening, and must get a refusal: under `failure_mode_allow` an error would let the list through.
fn is_past_limit(denial: &Denial) -> bool {
    matches!(denial.code, Code::Overloaded | Code::BodyTooLarge)
}

fn unreadable(cause: impl Display) -> Denial {
    Denial::new(Code::BackendUnavailable, cause)
        .status(502)
        .message("The server's tool list could not be read.")
}

/// A clean end would let the rest of the list through.
fn cut_off() -> Step {
    Some((Err(Status::aborted("the reply did not arrive whole")), State::Done))
}

/// Envoy does not say whether it obeys a mode override, so that shows only when the exchange is over.
impl Drop for Exchange {
    fn drop(&mut self) {
        if self.awaits_list {
            tracing::warn!(
                event = "tool_list_unseen",
                why = "the gateway did not send the reply to tools/list; unless the client hung up, \
                       it went unfiltered: set `allow_mode_override: true`"
            );
        }
    }
}
