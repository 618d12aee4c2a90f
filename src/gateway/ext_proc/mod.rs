//! `envoy.service.ext_proc.v3.ExternalProcessor`, which can also replace a body and filter a reply.
//!
//! Envoy lets a request go on when the stream ends cleanly. So the stream never ends before a verdict,
//! and ending it afterwards is what keeps other replies from being held up.

mod peer;
mod reply;
mod translate;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use bytestring::ByteString;
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::BodySendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::ProcessingResponse;
use futures_util::stream;
use http::HeaderMap;
use hyper::body::Incoming;
use prost::Message;
use tonic::Status;

use super::grpc::{self, Counting, Messages};
use super::web::CallTrace;
use super::{Connection, deadline};
use crate::decision::Denial;
use crate::engine::{Admission, Decision, Engine, Listing, ReplyEdits, Verdict, identify};
use crate::request::{Body, Request};
use translate::RequestPhase;
use wire::{Phase, ProcessingRequest};

pub const SERVICE: &str = "envoy.service.ext_proc.v3.ExternalProcessor";
pub const PATH: &str = "/envoy.service.ext_proc.v3.ExternalProcessor/Process";

/// Envoy sends a body once the client has sent it all, and a reply once the server has.
const PHASE_TIMEOUT: Duration = Duration::from_secs(300);
/// ext_proc has no deadline and no context extensions, so the filter's gRPC metadata stands in for them.
const TIMEOUT_KEY: &str = "doorward.timeout";
const HOST_KEY: &str = "doorward.host";

pub fn serve(connection: &Connection, call: http::Request<Incoming>) -> http::Response<tonic::body::Body> {
    let (head, body) = call.into_parts();
    let exchange = Exchange {
        connection: connection.clone(),
        metadata: head.headers,
        messages: Messages::new(body),
        request_id: ByteString::new(),
        awaits_list: false,
    };
    let start = (exchange, connection.clone(), State::Headers);
    grpc::response(stream::unfold(start, |(mut exchange, connection, state)| async {
        let (response, next) = connection.catch_panic(exchange.advance(state), refused).await?;
        Some((response, (exchange, connection, next)))
    }))
}

struct Exchange {
    connection: Connection,
    metadata: HeaderMap,
    messages: Messages,
    request_id: ByteString,
    /// A `tools/list` went on, and nothing of its reply's body has come yet.
    awaits_list: bool,
}

/// The response to send and the state after it. `None` ends the stream.
type Step = Option<(Result<ProcessingResponse, Status>, State)>;

/// What Envoy is expected to send next.
enum State {
    Headers,
    /// The check keeps its place for as long as the client takes over its body.
    Body(Box<Request>, Admission<Arc<Engine>>),
    /// The request went on, and its reply must be seen.
    ReplyHeaders(ReplyEdits),
    ReplyBody(Listing),
    Done,
}

impl Exchange {
    async fn advance(&mut self, state: State) -> Step {
        match state {
            State::Headers => {
                let step = self.on_headers().await;
                step.unwrap_or_else(|denial| self.refuse(Request::default(), denial))
            }
            State::Body(request, _admission) => match self.body().await {
                Ok(body) => self.decide(Request { body, ..*request }, RequestPhase::Body).await,
                Err(denial) => self.refuse(*request, denial),
            },
            State::ReplyHeaders(edits) => self.on_reply_headers(edits).await,
            State::ReplyBody(listing) => self.on_reply_body(listing).await,
            State::Done => None,
        }
    }

    async fn on_headers(&mut self) -> Result<Step, Denial> {
        let admission = self.connection.admit_owned()?;
        let (message, _) = self.next().await?;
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
        let described = peer::describe(&message.attributes, message.metadata_context, &self.metadata);
        let mut request = translate::request(headers, described)?;
        CallTrace::of(&self.metadata).apply(&mut request);
        request.context.extend(self.setting(HOST_KEY).map(|host| (HOST_KEY.into(), host.into())));
        identify(&mut request);
        self.request_id = request.id.clone();
        // Asking for the body by a mode override would be unsafe: if Envoy ignored it, the request would pass unchecked.
        let sends_body = message
            .protocol_config
            .is_some_and(|config| config.request_body_mode() == BodySendMode::Buffered);
        // The client of a tunnel sends nothing until it has an answer, so it is not waited for.
        let is_tunnel = request.method == "CONNECT" || request.headers.get("upgrade").is_some();
        if has_body && sends_body && !is_tunnel && self.connection.engine.body_limit(&mut request).is_some() {
            // An allow writes the path back, and could not restore bytes that were replaced on reading.
            if request.uri.contains(char::REPLACEMENT_CHARACTER) {
                return Err(Denial::bad_request("the path or query is not UTF-8"));
            }
            let response = translate::proceed_to_body(&request.uri);
            return Ok(Some((Ok(response), State::Body(Box::new(request), admission))));
        }
        request.body = if has_body { Body::Withheld } else { Body::Whole(Default::default()) };
        Ok(self.decide(request, RequestPhase::Headers).await)
    }

    async fn body(&mut self) -> Result<Body, Denial> {
        let (message, counting) = self.next().await?;
        match message.request {
            // Whole, since Envoy said `BUFFERED`. It does not mark the end when trailers follow.
            Some(Phase::RequestBody(sent)) => {
                Ok(Body::Whole(counting.keep(sent.body, &self.connection.engine.budget)?))
            }
            Some(Phase::RequestTrailers(())) => {
                Err(Denial::bad_request("the request has trailers and no body"))
            }
            _ => Err(Denial::bad_request(
                "the gateway went on without sending the body; set `request_body_mode: BUFFERED` and \
                 `request_trailer_mode: SEND`",
            )),
        }
    }

    async fn decide(&mut self, mut request: Request, reached: RequestPhase) -> Step {
        let Ok(timeout) = self.setting(TIMEOUT_KEY).map(humantime::parse_duration).transpose() else {
            let why = "the gateway's `doorward.timeout` is not a time such as 5s";
            return self.refuse(request, Denial::bad_request(why));
        };
        request.deadline = timeout.and_then(deadline);
        let (uri, is_post) = (request.uri.clone(), request.method == "POST");
        let decision = tokio::select! {
            biased;
            decision = self.connection.engine.decide(request) => decision,
            // Envoy sends nothing more until it has a verdict, unless the client is gone.
            _ = self.messages.await_data() => {
                let request = Request { id: self.request_id.clone(), ..Request::default() };
                return self.refuse(request, Denial::bad_request("the gateway ended the exchange before the verdict"));
            }
        };
        let mut next = State::Done;
        if let Verdict::Allow(permit) = &decision.verdict
            && let Some(edits) = ReplyEdits::of(permit.edits())
        {
            self.awaits_list = is_post && edits.filters_lists();
            next = State::ReplyHeaders(edits);
        }
        Some((Ok(translate::verdict(decision, &uri, reached)), next))
    }

    fn refuse(&self, request: Request, denial: Denial) -> Step {
        refused(self.connection.engine.refuse(request, denial))
    }

    async fn next(&mut self) -> Result<(ProcessingRequest, Counting), Denial> {
        let message = tokio::time::timeout(PHASE_TIMEOUT, self.messages.next(&self.connection)).await;
        let message = message.map_err(|_| grpc::incomplete())??;
        let decoded = ProcessingRequest::decode(message.bytes)
            .map_err(|_| Denial::bad_request("the gateway's message is not a ProcessingRequest"))?;
        Ok((decoded, message.counting))
    }

    fn setting(&self, key: &str) -> Option<&str> {
        self.metadata.get(key)?.to_str().ok()
    }
}

/// Envoy takes an immediate response in any phase.
fn refused(refusal: Decision) -> Step {
    Some((Ok(translate::verdict(refusal, "", RequestPhase::Headers)), State::Done))
}
