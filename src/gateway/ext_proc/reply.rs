//! The reply's phases, for a request whose reply must be changed.

use tonic::Status;

use super::wire::Phase;
use super::{Exchange, State, Step, refused, translate};
use crate::decision::{Code, Denial};
use crate::engine::{Listing, ReplyEdits};

impl Exchange {
    pub(super) async fn on_reply_headers(&mut self, edits: ReplyEdits) -> Step {
        let phase = match self.next().await.map(|(message, _)| message.request) {
            Ok(Some(phase)) => phase,
            Err(denial) if edits.filters_lists() && is_past_limit(&denial) => {
                return self.withhold(denial);
            }
            _ if edits.filters_lists() => return cut_off(),
            _ => return None,
        };
        let Phase::ResponseHeaders(reply) = phase else {
            return Some((Ok(translate::pass(&phase)), State::ReplyHeaders(edits)));
        };
        let (has_body, headers) = (!reply.end_of_stream, translate::lines(reply));
        let head = match edits.apply(&headers, has_body, &self.connection.engine.budget) {
            Ok(head) => head,
            Err(denial) => return self.withhold(denial),
        };
        self.awaits_list &= head.listing.is_some();
        let response = translate::reply_headers(&head);
        Some((Ok(response), head.listing.map_or(State::Done, State::ReplyBody)))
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
        refused(self.connection.engine.withhold_reply(self.request_id.clone(), denial).into())
    }
}

/// Envoy is then still listening, and must get a refusal: under `failure_mode_allow` an error would let the list through.
fn is_past_limit(denial: &Denial) -> bool {
    matches!(denial.code, Code::Overloaded | Code::BodyTooLarge)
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
                why = "the gateway did not send the reply with an MCP list; unless the client hung up, \
                       it went unfiltered: set `allow_mode_override: true`"
            );
        }
    }
}
