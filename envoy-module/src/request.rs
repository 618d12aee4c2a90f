//! A request, from its headers to the verdict. Nothing of it goes on before an allow.

use std::task::Poll;
use std::time::Duration;

use doorward::embed::{Allow, CheckRequest, Outcome, Upload};

use crate::abi::{Body, Headers};
use crate::filter::{Event, Exchange, Fault, Next};
use crate::peer;
use crate::reply::ReplyState;
use crate::task::{Task, poll_once};

/// For the whole of a body that the route reads.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(300);
const METADATA_NAMESPACE: &str = "doorward";

pub enum RequestState {
    New,
    Uploading {
        upload: Box<Upload>,
        timeout: Task<()>,
    },
    Checking(Task<Outcome>),
    Allowed,
    /// It was answered, here or by Envoy.
    Ended,
}

impl RequestState {
    pub fn is_allowed(&self) -> bool {
        matches!(self, Self::Allowed)
    }

    pub fn handle(
        &mut self,
        exchange: &mut Exchange,
        event: Event,
        reply: &mut ReplyState,
    ) -> Result<Next, Fault> {
        let outcome = match (&mut *self, event) {
            (Self::Allowed, _) => return Ok(Next::Continue),
            (Self::New, Event::RequestHeaders { is_last }) => self.begin(exchange, is_last),
            (Self::Uploading { .. }, _) => self.upload(exchange, event)?,
            (Self::Checking(task), Event::Scheduled) => task.result()?,
            _ => None,
        };
        let Some(outcome) = outcome else {
            // While a check waits, a body that it does not read stays with Envoy.
            return Ok(if matches!(self, Self::Checking(_)) { Next::StopAll } else { Next::Stop });
        };
        *self = Self::Ended;
        if exchange.config.sets_metadata {
            for (key, value) in outcome.metadata() {
                exchange.stream.set_metadata(METADATA_NAMESPACE, key, value.as_ref());
            }
        }
        match outcome {
            Outcome::Respond(response) => Ok(Next::Respond(Box::new(response))),
            Outcome::Allow(allow) => {
                edit(exchange, &allow, event)?;
                for (key, value) in allow.metadata() {
                    exchange.stream.set_metadata(METADATA_NAMESPACE, key, value);
                }
                if let Some(editor) = allow.into_reply_editor() {
                    *reply = ReplyState::Expected(Box::new(editor));
                }
                *self = Self::Allowed;
                Ok(if matches!(event, Event::Scheduled) { Next::Resume } else { Next::Continue })
            }
        }
    }

    fn begin(&mut self, exchange: &Exchange, is_last: bool) -> Option<Outcome> {
        let lines = exchange.stream.headers(Headers::Request);
        let request = CheckRequest::streamed(lines.iter().map(|[name, value]| (name.bytes(), value.bytes())));
        let mut request = peer::describe(exchange.stream, &exchange.engine.authorizer, request);
        for (name, value) in &exchange.config.context {
            request = request.context(name, value);
        }
        if is_last {
            return self.check(exchange, request);
        }
        let upload = exchange.engine.authorizer.upload(request);
        if !upload.wants_more() {
            return self.check(exchange, upload.finish());
        }
        let sleep = Box::pin(async { tokio::time::sleep(UPLOAD_TIMEOUT).await });
        let timeout = Task::spawn(&exchange.engine.runtime, exchange.stream.scheduler(), sleep);
        *self = Self::Uploading { upload: Box::new(upload), timeout };
        None
    }

    /// The body is taken out of Envoy, so that Envoy's buffer limits never apply to it.
    fn upload(&mut self, exchange: &mut Exchange, event: Event) -> Result<Option<Outcome>, Fault> {
        let Self::Uploading { mut upload, timeout } = std::mem::replace(self, Self::Ended) else {
            return Err(Fault);
        };
        let is_over = match event {
            Event::RequestBody { is_last } => {
                Fault::unless(exchange.stream.take_body(Body::ReceivedRequest, |piece| upload.push(piece)))?;
                is_last || !upload.wants_more()
            }
            Event::Scheduled if timeout.result()?.is_some() => {
                return Ok(self.check(exchange, upload.abandon()));
            }
            _ => matches!(event, Event::RequestTrailers),
        };
        if is_over {
            return Ok(self.check(exchange, upload.finish()));
        }
        *self = Self::Uploading { upload, timeout };
        Ok(None)
    }

    /// Gives the outcome if the check needed no wait.
    fn check(&mut self, exchange: &Exchange, request: CheckRequest) -> Option<Outcome> {
        let (runtime, authorizer) = (&exchange.engine.runtime, exchange.engine.authorizer.clone());
        let mut check = Box::pin(async move { authorizer.check(request).await });
        if let Poll::Ready(outcome) = poll_once(runtime, check.as_mut()) {
            return Some(outcome);
        }
        *self = Self::Checking(Task::spawn(runtime, exchange.stream.scheduler(), check));
        None
    }
}

fn edit(exchange: &mut Exchange, allow: &Allow, event: Event) -> Result<(), Fault> {
    let stream = &mut *exchange.stream;
    for name in allow.remove_headers() {
        Fault::unless(stream.set_header(Headers::Request, name, None))?;
    }
    for (name, value) in allow.set_headers() {
        Fault::unless(stream.set_header(Headers::Request, name, Some(value)))?;
    }
    if let Some(path) = allow.path() {
        Fault::unless(stream.set_header(Headers::Request, ":path", Some(&path)))?;
    }
    if exchange.config.clears_route_cache {
        stream.clear_route_cache();
    }
    let place = if matches!(event, Event::RequestBody { .. }) {
        Body::ReceivedRequest
    } else {
        Body::BufferedRequest
    };
    Fault::unless(stream.append_body(place, allow.body().unwrap_or_default()))
}
