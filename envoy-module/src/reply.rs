//! The upstream's response, where an allow asks for changes to it.

use doorward::embed::{ReplyEditor, Response, ToolList};

use crate::abi::{Body, Headers};
use crate::filter::{Event, Exchange, Fault, Next};
use crate::task::Task;

pub enum ReplyState {
    Unchanged,
    Expected(Box<ReplyEditor>),
    Filtering(Box<Filtering>),
    /// No more of it may reach the client.
    Withheld,
}

/// A tool list's rules may run long, so it is filtered on our runtime, a batch at a time.
pub struct Filtering {
    /// `None` while a task has it.
    list: Option<ToolList>,
    task: Option<Task<Batch>>,
    /// What has arrived since the task began.
    queued: Vec<u8>,
    has_ended: bool,
}

struct Batch {
    list: ToolList,
    filtered: Result<Vec<u8>, Box<Response>>,
    was_last: bool,
}

impl ReplyState {
    pub fn handle(&mut self, exchange: &mut Exchange, event: Event) -> Result<Next, Fault> {
        let next = match (&mut *self, event) {
            (Self::Unchanged, _) => Next::Continue,
            (Self::Expected(_), Event::ResponseHeaders { is_last }) => {
                self.edit_headers(exchange, is_last)?
            }
            // Envoy's own response, in place of one that has not left yet.
            (Self::Filtering(_), Event::ResponseHeaders { .. }) => {
                *self = Self::Unchanged;
                Next::Continue
            }
            (Self::Filtering(filtering), Event::Scheduled) => filtering.finish_batch(exchange)?,
            (Self::Filtering(filtering), _) => filtering.receive(exchange, event)?,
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
        *self = changes.into_tool_list().map_or(Self::Unchanged, |list| {
            Self::Filtering(Box::new(Filtering {
                list: Some(list),
                task: None,
                queued: Vec::new(),
                has_ended: false,
            }))
        });
        Ok(Next::Continue)
    }
}

impl Filtering {
    fn receive(&mut self, exchange: &mut Exchange, event: Event) -> Result<Next, Fault> {
        self.has_ended = !matches!(event, Event::ResponseBody { is_last: false });
        if matches!(event, Event::ResponseBody { .. }) {
            // The list refuses a batch that is over its limit, so the rest of one need not be kept.
            let queue = |piece: &[u8]| {
                if self.queued.len() <= ToolList::MAX_BYTES {
                    self.queued.extend_from_slice(piece);
                }
            };
            Fault::unless(exchange.stream.take_body(Body::ReceivedResponse, queue))?;
        }
        if let Some(list) = self.list.take() {
            self.begin_batch(exchange, list);
        }
        Ok(Next::Stop)
    }

    fn begin_batch(&mut self, exchange: &Exchange, mut list: ToolList) {
        let (bytes, was_last) = (std::mem::take(&mut self.queued), self.has_ended);
        let batch = Box::pin(async move { Batch { filtered: list.push(&bytes, was_last), list, was_last } });
        self.task = Some(Task::spawn(&exchange.engine.runtime, exchange.stream.scheduler(), batch));
    }

    fn finish_batch(&mut self, exchange: &mut Exchange) -> Result<Next, Fault> {
        let Some(batch) = self.task.as_ref().map_or(Ok(None), Task::result)? else { return Ok(Next::Stop) };
        self.task = None;
        match batch.filtered {
            Ok(bytes) => Fault::unless(exchange.stream.append_body(Body::BufferedResponse, &bytes))?,
            Err(response) => return Ok(Next::Respond(response)),
        }
        // Envoy resumes once for each stop, and then ends the stream if it has seen the end.
        if !self.queued.is_empty() || self.has_ended != batch.was_last {
            self.begin_batch(exchange, batch.list);
            return Ok(Next::Stop);
        }
        self.list = Some(batch.list);
        Ok(Next::ResumeResponse)
    }
}
