//! ext_proc's messages to a `Request`, and a `Decision` to its responses.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::ProcessingMode;
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::{
    BodySendMode, HeaderSendMode,
};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, HttpHeaders,
    ImmediateResponse, ProcessingResponse, body_mutation,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::{Struct, Value, value::Kind};

use super::wire::Phase;
use crate::decision::{Denial, Edits, Reply};
use crate::engine::{Decision, ReplyHead, Verdict};
use crate::request::{Capabilities, Headers, Pair, Request, text};

const METADATA_NAMESPACE: &str = "doorward";
/// Stands before the path from the time that Envoy may go on to the body until the verdict.
const UNCHECKED_PREFIX: &str = "/.unchecked";

/// The message that a verdict answers.
#[derive(Clone, Copy)]
pub enum RequestPhase {
    Headers,
    Body,
}

pub fn lines(headers: HttpHeaders) -> Vec<Pair> {
    let line = |line: HeaderValue| {
        (
            line.key.into(),
            if line.raw_value.is_empty() { line.value.into() } else { text(line.raw_value.into()) },
        )
    };
    headers.headers.unwrap_or_default().headers.into_iter().map(line).collect()
}

pub fn request(headers: HttpHeaders, described: Request) -> Result<Request, Denial> {
    let lines = lines(headers);
    let pseudo = |name: &str| {
        lines.iter().find(|(known, _)| known == name).map(|(_, value)| value.clone()).unwrap_or_default()
    };
    let request = Request {
        method: pseudo(":method"),
        scheme: pseudo(":scheme"),
        authority: pseudo(":authority"),
        uri: pseudo(":path"),
        capabilities: Capabilities { replace_body: true, ..Capabilities::of_envoy() },
        ..described
    };
    if request.is_connection() {
        return Err(Denial::bad_request("the request has no method"));
    }
    Ok(Request { headers: Headers::from_lines(lines), ..request })
}

/// Envoy can release a request between this and the verdict: on a timeout under `failure_mode_allow`, or
/// when trailers take the body's place. So until it is allowed, the request has a path that nothing serves.
pub fn proceed_to_body(uri: &str) -> ProcessingResponse {
    let path = (":path".into(), format!("{UNCHECKED_PREFIX}{uri}").into());
    let mutation = HeaderMutation {
        set_headers: vec![header(path, HeaderAppendAction::OverwriteIfExistsOrAdd)],
        remove_headers: Vec::new(),
    };
    let response = Some(CommonResponse { header_mutation: Some(mutation), ..CommonResponse::default() });
    ProcessingResponse {
        mode_override: Some(ProcessingMode {
            request_body_mode: BodySendMode::Buffered.into(),
            request_trailer_mode: HeaderSendMode::Send.into(),
            ..reply_headers_only()
        }),
        ..respond(Response::RequestHeaders(HeadersResponse { response }))
    }
}

fn reply_headers_only() -> ProcessingMode {
    ProcessingMode { response_header_mode: HeaderSendMode::Send.into(), ..ProcessingMode::default() }
}

pub fn verdict(decision: Decision, uri: &str, reached: RequestPhase) -> ProcessingResponse {
    let value = |kind| Value { kind: Some(kind) };
    let fields =
        decision.metadata().map(|(key, text)| (key.into(), value(Kind::StringValue(text.into())))).collect();
    let dynamic_metadata = Some(Struct {
        fields: [(METADATA_NAMESPACE.into(), value(Kind::StructValue(Struct { fields })))].into(),
    });
    let response = match (decision.verdict, reached) {
        (Verdict::Deny(code, reply), _) => respond(immediate(reply, code.name())),
        (Verdict::Answer(reply), _) => respond(immediate(reply, "answered")),
        (Verdict::Allow(permit), RequestPhase::Body) => respond(Response::RequestBody(BodyResponse {
            response: Some(allowed(permit.into_edits(), uri, reached)),
        })),
        (Verdict::Allow(permit), RequestPhase::Headers) => ProcessingResponse {
            // The body is not needed, so Envoy may stream it.
            mode_override: Some(reply_headers_only()),
            ..respond(Response::RequestHeaders(HeadersResponse {
                response: Some(allowed(permit.into_edits(), uri, reached)),
            }))
        },
    };
    ProcessingResponse { dynamic_metadata, ..response }
}

pub fn reply_headers(head: &ReplyHead) -> ProcessingResponse {
    let added = head.added.iter().map(|pair| header(pair.clone(), HeaderAppendAction::AppendIfExistsOrAdd));
    let replaced = head.replaced.clone().map(|pair| header(pair, HeaderAppendAction::OverwriteIfExistsOrAdd));
    let mutation = HeaderMutation {
        set_headers: added.chain(replaced).collect(),
        remove_headers: head.removed().iter().map(ToString::to_string).collect(),
    };
    let response = Some(CommonResponse { header_mutation: Some(mutation), ..CommonResponse::default() });
    ProcessingResponse {
        mode_override: head.listing.is_some().then(|| ProcessingMode {
            response_body_mode: BodySendMode::Streamed.into(),
            ..ProcessingMode::default()
        }),
        ..respond(Response::ResponseHeaders(HeadersResponse { response }))
    }
}

pub fn reply_body(chunk: Vec<u8>) -> ProcessingResponse {
    let response = Some(CommonResponse { body_mutation: Some(replace(chunk)), ..CommonResponse::default() });
    respond(Response::ResponseBody(BodyResponse { response }))
}

/// Lets a part of an allowed exchange through unchanged.
pub fn pass(phase: &Phase) -> ProcessingResponse {
    respond(match phase {
        Phase::RequestHeaders(_) => Response::RequestHeaders(Default::default()),
        Phase::RequestBody(_) => Response::RequestBody(Default::default()),
        Phase::RequestTrailers(_) => Response::RequestTrailers(Default::default()),
        Phase::ResponseHeaders(_) => Response::ResponseHeaders(Default::default()),
        Phase::ResponseBody(_) => Response::ResponseBody(Default::default()),
        Phase::ResponseTrailers(_) => Response::ResponseTrailers(Default::default()),
    })
}

fn allowed(mut edits: Edits, uri: &str, reached: RequestPhase) -> CommonResponse {
    if let Some(path) = edits.path(uri) {
        edits.set.push((":path".into(), path.into()));
    } else if matches!(reached, RequestPhase::Body) {
        edits.set.push((":path".into(), uri.into()));
    }
    edits.add_framing();
    let mutation = HeaderMutation {
        set_headers: edits
            .set
            .into_iter()
            .map(|pair| header(pair, HeaderAppendAction::OverwriteIfExistsOrAdd))
            .collect(),
        remove_headers: edits.remove.into_iter().map(String::from).collect(),
    };
    CommonResponse {
        header_mutation: Some(mutation),
        body_mutation: edits.body.map(|body| replace(body.into())),
        ..CommonResponse::default()
    }
}

fn immediate(reply: Reply, details: &str) -> Response {
    let mut seen = Vec::new();
    let set_headers = reply.headers.into_iter().map(|pair| {
        let is_repeat = seen.contains(&pair.0);
        seen.push(pair.0.clone());
        header(
            pair,
            if is_repeat {
                HeaderAppendAction::AppendIfExistsOrAdd
            } else {
                HeaderAppendAction::OverwriteIfExistsOrAdd
            },
        )
    });
    Response::ImmediateResponse(ImmediateResponse {
        status: Some(HttpStatus { code: reply.status.into() }),
        headers: Some(HeaderMutation { set_headers: set_headers.collect(), remove_headers: Vec::new() }),
        body: reply.body.into(),
        grpc_status: None,
        details: format!("doorward_{details}"),
    })
}

/// Envoy's ext_proc filter reads the older `append` field, so both are set.
#[allow(deprecated)]
fn header((name, value): Pair, action: HeaderAppendAction) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue {
            key: name.into(),
            raw_value: value.into_bytes().into(),
            ..HeaderValue::default()
        }),
        append: (action == HeaderAppendAction::AppendIfExistsOrAdd)
            .then_some(envoy_types::pb::google::protobuf::BoolValue { value: true }),
        append_action: action.into(),
        keep_empty_value: false,
    }
}

fn replace(body: Vec<u8>) -> BodyMutation {
    BodyMutation { mutation: Some(body_mutation::Mutation::Body(body)) }
}

fn respond(response: Response) -> ProcessingResponse {
    ProcessingResponse { response: Some(response), ..ProcessingResponse::default() }
}
