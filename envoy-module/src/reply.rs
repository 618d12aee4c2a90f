//! The upstream's response, where an allow asks for changes to it.
//!
//! It is changed inside the hooks, and never paused. Envoy has one buffer for all the filters that pause a response, and
//! gives a module no other way to send data later. So resuming could send on another filter's raw data, or end the
//! stream early.

use doorward::embed::{ReplyEditor, ToolList};

use crate::abi::{Body, Headers, Stream};
use crate::filter::{Event, Exchange, Fault, Next};

pub enum ReplyState {
    Unchanged,
    Expected(Box<ReplyEditor>),
    Filtering(Box<ToolList>),
    /// No more of it may reach the client.
    Withheld,
}

impl ReplyState {
    pub fn handle(&mut self, exchange: &mut Exchange, event: Event) -> Result<Next, Fault> {
        let next = match (&mut *self, event) {
            // What a list still holds at the trailers is an unfinished value, which no client could use.
            (Self::Unchanged, _) | (Self::Filtering(_), Event::ResponseTrailers) => Next::Continue,
            (Self::Expected(_), Event::ResponseHeaders { is_last }) => {
                self.edit_headers(exchange, is_last)?
            }
            // Envoy's own response, in place of one that has not left yet.
            (Self::Filtering(_), Event::ResponseHeaders { .. }) => {
                *self = Self::Unchanged;
                Next::Continue
            }
            (Self::Filtering(list), Event::ResponseBody { is_last }) => {
                filter(list, exchange.stream, is_last)?
            }
            _ => Next::Stop,
        };
        if matches!(next, Next::Respond(_)) {
            *self = Self::Withheld;
        }
        Ok(next)
    }

    fn edit_headers(&mut self, exchange: &mut Exchange, is_last: bool) -> Result<Next, Fault> {
        let Self::Expected(editor) = std::mem::replace(self, Self::Withheld) else { return Err(Fault) };
        let stream = &mut *exchange.stream;
        let lines = stream.headers(Headers::Response);
        let lines = lines.iter().map(|[name, value]| (name.bytes(), value.bytes()));
        let changes = match editor.read_headers(&exchange.engine.authorizer, lines, !is_last) {
            Ok(changes) => changes,
            Err(response) => return Ok(Next::Respond(response)),
        };
        for name in changes.remove_headers() {
            Fault::unless(stream.set_header(Headers::Response, name, None))?;
        }
        for (name, value) in changes.add_headers() {
            Fault::unless(stream.add_header(Headers::Response, name, value))?;
        }
        for (name, value) in changes.set_headers() {
            Fault::unless(stream.set_header(Headers::Response, name, Some(value)))?;
        }
        *self = changes.into_tool_list().map_or(Self::Unchanged, |list| Self::Filtering(Box::new(list)));
        Ok(Next::Continue)
    }
}

/// Replaces the piece that has arrived with what may go to the client now.
fn filter(list: &mut ToolList, stream: &mut Stream, is_last: bool) -> Result<Next, Fault> {
    let mut piece = Vec::new();
    Fault::unless(stream.take_body(Body::ReceivedResponse, |chunk| piece.extend_from_slice(chunk)))?;
    match list.push(&piece, is_last) {
        Ok(filtered) => {
            Fault::unless(stream.append_body(Body::ReceivedResponse, &filtered)).map(|()| Next::Continue)
        }
        Err(response) => Ok(Next::Respond(response)),
    }
}
