//! One stream's filter: what Envoy tells it, and what it tells Envoy to do.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use doorward::embed::{Outcome, Response};

use crate::abi::Stream;
use crate::config::Config;
use crate::engine::Engine;
use crate::reply::ReplyState;
use crate::request::RequestState;

#[derive(Clone, Copy)]
pub enum Event {
    RequestHeaders {
        is_last: bool,
    },
    RequestBody {
        is_last: bool,
    },
    RequestTrailers,
    ResponseHeaders {
        is_last: bool,
    },
    ResponseBody {
        is_last: bool,
    },
    ResponseTrailers,
    /// A task has ended.
    Scheduled,
}

/// Envoy does it once the filter is no longer borrowed, because it may call the filter again meanwhile.
pub enum Next {
    Continue,
    /// Nothing goes on, and the filter is shown what arrives.
    Stop,
    /// Nothing goes on, and Envoy keeps what arrives, within its flow control.
    StopAll,
    /// The request goes on after a wait.
    Resume,
    Respond(Box<Response>),
}

/// A panic, or a change that Envoy would not make.
pub struct Fault;

impl Fault {
    pub fn unless(succeeded: bool) -> Result<(), Self> {
        if succeeded { Ok(()) } else { Err(Self) }
    }
}

/// What a step of a filter works with.
pub struct Exchange<'a> {
    pub config: &'a Config,
    pub engine: &'a Engine,
    pub stream: &'a mut Stream,
}

pub struct Filter {
    request: RequestState,
    reply: ReplyState,
    // Last, so that the tasks are cancelled before their engine may stop.
    config: Arc<Config>,
}

impl Filter {
    pub fn new(config: Arc<Config>) -> Self {
        Self { request: RequestState::New, reply: ReplyState::Unchanged, config }
    }

    pub fn handle(&mut self, stream: &mut Stream, event: Event) -> Next {
        self.guarded(|filter| {
            let Self { request, reply, config } = filter;
            let engine = config.engine.as_deref().ok_or(Fault)?;
            let mut exchange = Exchange { config, engine, stream };
            match event {
                Event::RequestHeaders { .. }
                | Event::RequestBody { .. }
                | Event::RequestTrailers
                | Event::Scheduled => request.handle(&mut exchange, event, reply),
                Event::ResponseHeaders { .. } | Event::ResponseBody { .. } | Event::ResponseTrailers => {
                    // A response before the verdict is Envoy's own, such as a timeout, and ends the check.
                    if !request.is_allowed() {
                        *request = RequestState::Ended;
                    }
                    reply.handle(&mut exchange, event)
                }
            }
        })
    }

    /// After a fault the client gets 503, and nothing more of the stream goes on.
    fn guarded(&mut self, step: impl FnOnce(&mut Self) -> Result<Next, Fault>) -> Next {
        if let Ok(Ok(next)) = catch_unwind(AssertUnwindSafe(|| step(self))) {
            return next;
        }
        (self.request, self.reply) = (RequestState::Ended, ReplyState::Withheld);
        match self.config.engine.as_ref().map(|engine| engine.authorizer.refuse_after_panic()) {
            Some(Outcome::Respond(response)) => Next::Respond(Box::new(response)),
            _ => Next::Stop,
        }
    }
}

impl Next {
    /// The hook's result, in the numbers of Envoy's `Filter…Status`.
    pub fn status(&self, event: Event) -> u32 {
        const CONTINUE: u32 = 0;
        const STOP_ITERATION: u32 = 1;
        // The other ways to stop a body would have Envoy refuse one that is larger than its buffer.
        const STOP_ITERATION_AND_WATERMARK: u32 = 2;
        const STOP_ALL_ITERATION_AND_WATERMARK: u32 = 4;
        match (self, event) {
            (Self::Continue, _) => CONTINUE,
            (Self::StopAll, Event::RequestHeaders { .. }) => STOP_ALL_ITERATION_AND_WATERMARK,
            (_, Event::RequestBody { .. } | Event::ResponseBody { .. }) => STOP_ITERATION_AND_WATERMARK,
            _ => STOP_ITERATION,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_a_counted_503_and_takes_back_an_allow() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("policy.yaml");
        std::fs::write(&path, "{version: 1, hosts: [{name: a, domains: a.test, authenticate: anonymous}]}")
            .unwrap();
        let config = Arc::new(Config::start(path.to_str().unwrap().as_bytes(), 1).unwrap());
        let mut filter = Filter { request: RequestState::Allowed, ..Filter::new(config.clone()) };

        let next = filter.guarded(|_| panic!());

        assert!(matches!(next, Next::Respond(response) if response.status() == 503));
        assert!(!filter.request.is_allowed());
        let metrics = config.engine.as_ref().unwrap().authorizer.metrics();
        assert!(metrics.contains("doorward_check_panics_total 1"), "{metrics}");
    }
}
