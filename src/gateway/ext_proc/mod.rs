//! `envoy.service.ext_proc.v3.ExternalProcessor`, which can also replace a body and filter a reply.
//!
//! Envoy lets a request go on when the stream ends cleanly. So the stream never ends before a verdict,
//! and ending it afterwards is what keeps other replies from being held up.

mod reply;
mod translate;

use std::time::Duration;

use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::BodySendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer,
};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Phase;
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::metadata::MetadataMap;
use tonic::{Status, Streaming};

use super::web::CallTrace;
use super::{Connection, deadline};
use crate::decision::{Denial, Edits, Judged, ToolFilter};
use crate::engine::{Decision, Verdict};
use crate::mcp::ListingFilter;
use crate::request::{Body, Pair, Request};
use translate::Reached;

pub const SERVICE: &str = "envoy.service.ext_proc.v3.ExternalProcessor";
pub const PATH: &str = "/envoy.service.ext_proc.v3.ExternalProcessor/Process";

/// Envoy sends a body once the client has sent it all, and a reply once the server has.
const PHASE_TIMEOUT: Duration = Duration::from_secs(300);
/// ext_proc has no deadline and no context extensions, so the filter's gRPC metadata stands in for them.
const TIMEOUT_KEY: &str = "doorward.timeout";
const HOST_KEY: &str = "doorward.host";

pub fn service(connection: Connection) -> ExternalProcessorServer<Processor> {
    let max_message_bytes = connection.max_message_bytes;
    ExternalProcessorServer::new(Processor(connection)).max_decoding_message_size(max_message_bytes)
}

pub struct Processor(Connection);

#[async_trait::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = BoxStream<'static, Result<ProcessingResponse, Status>>;

    async fn process(
        &self,
        call: tonic::Request<Streaming<ProcessingRequest>>,
    ) -> Result<tonic::Response<Self::ProcessStream>, Status> {
        let (metadata, _, messages) = call.into_parts();
        let exchange = Exchange { connection: self.0.clone(), metadata, messages, awaits_list: false };
        let responses = stream::unfold((exchange, State::Headers), |(mut exchange, state)| async {
            let (response, next) = exchange.advance(state).await?;
            Some((response, (exchange, next)))
        });
        Ok(tonic::Response::new(responses.boxed()))
    }
}

struct Exchange {
    connection: Connection,
    metadata: MetadataMap,
    messages: Streaming<ProcessingRequest>,
    /// A `tools/list` went on, and nothing of its reply's body has come yet.
    awaits_list: bool,
}

/// The response to send and the state after it. `None` ends the stream.
type Step = Option<(Result<ProcessingResponse, Status>, State)>;

/// What Envoy is expected to send next.
enum State {
    Headers,
    Body(Box<Request>),
    /// The request went on, and the reply needs headers added or tools removed.
    ReplyHeaders(Vec<Pair>, Option<ToolFilter>),
    ReplyBody(ListingFilter),
    Done,
}

impl Exchange {
    async fn advance(&mut self, state: State) -> Step {
        let step = match state {
            State::Headers => self.on_headers().await,
            State::Body(request) => self.on_body(*request).await,
            State::ReplyHeaders(headers, filter) => return self.on_reply_headers(headers, filter).await,
            State::ReplyBody(filter) => return self.on_reply_body(filter).await,
            State::Done => return None,
        };
        let refuse = |denial| {
            translate::verdict(
                self.connection.engine.refuse(Request::default(), denial),
                "",
                Reached::Headers,
            )
        };
        let (response, next) = step.unwrap_or_else(|denial| (refuse(denial), State::Done));
        Some((Ok(response), next))
    }

    async fn on_headers(&mut self) -> Judged<(ProcessingResponse, State)> {
        let message = self.next().await?;
        if message.observability_mode {
            return Err(Denial::bad_request(
                "the gateway ignores every verdict; remove `observability_mode`",
            ));
        }
        let Some(Phase::RequestHeaders(headers)) = message.request else {
            return Err(Denial::bad_request(
                "the gateway sent no request headers; set `request_header_mode: SEND`",
            ));
        };
        let has_body = !headers.end_of_stream;
        let mut request = translate::request(headers, &message.attributes)?;
        CallTrace::of(self.metadata.as_ref()).apply(&mut request);
        request.context.extend(self.setting(HOST_KEY).map(|host| (HOST_KEY.into(), host.into())));
        // Asking for the body by a mode override would be unsafe: if Envoy ignored it, the request would pass unchecked.
        let sends_body = message
            .protocol_config
            .is_some_and(|config| config.request_body_mode() == BodySendMode::Buffered);
        if has_body && sends_body && self.connection.engine.wants_body(&request) {
            // An allow writes the path back, and could not restore bytes that were replaced on reading.
            if request.uri.contains(char::REPLACEMENT_CHARACTER) {
                return Err(Denial::bad_request("the path or query is not UTF-8"));
            }
            return Ok((translate::proceed_to_body(&request.uri), State::Body(Box::new(request))));
        }
        request.body = if has_body { Body::Withheld } else { Body::Whole(Default::default()) };
        self.decide(request, Reached::Headers).await
    }

    async fn on_body(&mut self, request: Request) -> Judged<(ProcessingResponse, State)> {
        match self.next().await?.request {
            Some(Phase::RequestBody(body)) => {
                self.decide(Request { body: Body::Whole(body.body.into()), ..request }, Reached::Body).await
            }
            Some(Phase::RequestTrailers(_)) => {
                Err(Denial::bad_request("the request has trailers and no body"))
            }
            _ => Err(Denial::bad_request(
                "the gateway went on without sending the body; set `request_body_mode: BUFFERED` and \
                 `request_trailer_mode: SEND`",
            )),
        }
    }

    async fn decide(
        &mut self,
        mut request: Request,
        reached: Reached,
    ) -> Judged<(ProcessingResponse, State)> {
        let timeout = self.setting(TIMEOUT_KEY).map(humantime::parse_duration).transpose();
        request.deadline = timeout
            .map_err(|_| Denial::bad_request("the gateway's `doorward.timeout` is not a time such as 5s"))?
            .and_then(deadline);
        let (_admission, uri) = (self.connection.admit()?, request.uri.clone());
        let is_post = request.method == "POST";
        let decision: Decision = tokio::select! {
            biased;
            decision = self.connection.engine.decide(request) => decision,
            // Envoy sends nothing more until it has a verdict, unless the client is gone.
            _ = self.messages.message() => return Err(Denial::bad_request("the gateway ended the exchange before the verdict")),
        };
        let mut next = State::Done;
        if let Verdict::Allow(permit) = &decision.verdict
            && let Edits { client_headers, tool_filter, .. } = permit.edits()
            && (tool_filter.is_some() || !client_headers.is_empty())
        {
            self.awaits_list = is_post && tool_filter.is_some();
            next = State::ReplyHeaders(client_headers.clone(), tool_filter.clone());
        }
        Ok((translate::verdict(decision, &uri, reached), next))
    }

    async fn next(&mut self) -> Judged<ProcessingRequest> {
        match tokio::time::timeout(PHASE_TIMEOUT, self.messages.message()).await {
            Ok(Ok(Some(message))) => Ok(message),
            Ok(Err(status)) if status.code() == tonic::Code::OutOfRange => Err(self.connection.too_large()),
            _ => Err(Denial::bad_request("the gateway did not send the whole request")),
        }
    }

    fn setting(&self, key: &str) -> Option<&str> {
        self.metadata.get(key)?.to_str().ok()
    }
}
