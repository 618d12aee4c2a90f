//! The upstream's response to an allowed request, for a program that can change it.

use std::sync::Arc;

use bytestring::ByteString;

use super::outcome::{Response, pairs};
use crate::engine::{Engine, Listing, ReplyEdits, ReplyHead};
use crate::lifecycle::Authorizer;
use crate::request::Headers;

/// Waits for the upstream's response.
pub struct ReplyEditor {
    pub(super) edits: ReplyEdits,
    pub(super) request_id: ByteString,
}

impl ReplyEditor {
    /// `lines` are the response's headers, with `:status`. An error takes the place of the response.
    pub fn read_headers<'a>(
        self,
        authorizer: &Authorizer,
        lines: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone,
        has_body: bool,
    ) -> Result<ReplyChanges, Box<Response>> {
        let (engine, request_id) = (authorizer.engine().clone(), self.request_id);
        match self.edits.apply(&Headers::copy_lines(lines), has_body, &engine.budget) {
            Ok(head) => Ok(ReplyChanges { head, engine, request_id }),
            Err(denial) => Err(Box::new(Response::withheld(engine.withhold_reply(request_id, denial)))),
        }
    }
}

/// How a response changes on its way to the client.
pub struct ReplyChanges {
    head: ReplyHead,
    engine: Arc<Engine>,
    request_id: ByteString,
}

impl ReplyChanges {
    /// These go beside any of the same name.
    pub fn add_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(&self.head.added)
    }

    /// Each takes the place of every line of that name.
    pub fn set_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        pairs(self.head.replaced.as_slice())
    }

    /// Those that describe a body which is about to change.
    pub fn remove_headers(&self) -> impl Iterator<Item = &str> {
        self.head.removed().iter().copied()
    }

    /// What the body must pass through, if it lists MCP tools.
    pub fn into_tool_list(self) -> Option<ToolList> {
        Some(ToolList { listing: self.head.listing?, engine: self.engine, request_id: self.request_id })
    }
}

/// Removes the tools that the caller cannot use.
pub struct ToolList {
    listing: Listing,
    engine: Arc<Engine>,
    request_id: ByteString,
}

impl ToolList {
    /// Gives what may go to the client now. It runs the rules of every tool. After an error, send no more.
    pub fn push(&mut self, piece: &[u8], is_last: bool) -> Result<Vec<u8>, Box<Response>> {
        let withhold =
            |denial| Response::withheld(self.engine.withhold_reply(self.request_id.clone(), denial));
        self.listing.push(piece, is_last).map_err(|denial| Box::new(withhold(denial)))
    }
}
