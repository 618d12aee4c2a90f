//! `envoy.service.auth.v3.Authorization/Check`, as a tonic service over a zero-copy view of its messages.

#[cfg(test)]
mod tests;
pub mod translate;

use std::time::Duration;

use bytes::{Buf, Bytes};
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder};
use tonic::server::Grpc;
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;

use super::web::CallTrace;
use super::{Connection, READ_TIMEOUT, deadline};
use crate::decision::{Denial, Judged};
use crate::engine::Decision;
use crate::request::Request;

pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/envoy.service.auth.v3.rs"));
}

pub const SERVICE: &str = "envoy.service.auth.v3.Authorization";
pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/check.descriptors"));

const MAX_INLINE_BYTES: usize = 8 << 10;

/// A check ends in a response whatever it holds, since a failed RPC may be let through.
pub async fn serve(
    connection: &Connection,
    call: http::Request<hyper::body::Incoming>,
) -> http::Response<tonic::body::Body> {
    let timeout = call.headers().get("grpc-timeout").and_then(|value| parse_timeout(value.to_str().ok()?));
    let (deadline, trace) = (timeout.and_then(deadline), CallTrace::of(call.headers()));
    // Served as a stream of requests, so that one which cannot be decoded reaches us too.
    let mut grpc = Grpc::new(CheckCodec).max_decoding_message_size(connection.max_message_bytes);
    grpc.client_streaming(Check { connection, deadline, trace: &trace }, call).await
}

struct Check<'a> {
    connection: &'a Connection,
    deadline: Option<tokio::time::Instant>,
    trace: &'a CallTrace,
}

impl<'a> tonic::server::ClientStreamingService<Bytes> for Check<'a> {
    type Response = wire::CheckResponse;
    type Future = futures_util::future::BoxFuture<'a, Result<tonic::Response<wire::CheckResponse>, Status>>;

    fn call(&mut self, call: tonic::Request<Streaming<Bytes>>) -> Self::Future {
        let Self { connection, deadline, trace } = *self;
        Box::pin(async move {
            let decision = decide(connection, call.into_inner(), deadline, trace).await;
            let decision =
                decision.unwrap_or_else(|denial| connection.engine.refuse(Request::default(), denial));
            Ok(tonic::Response::new(translate::response(decision)))
        })
    }
}

async fn decide(
    connection: &Connection,
    mut messages: Streaming<Bytes>,
    deadline: Option<tokio::time::Instant>,
    trace: &CallTrace,
) -> Judged<Decision> {
    let _admission = connection.admit()?;
    let message = match tokio::time::timeout(READ_TIMEOUT, messages.message()).await {
        Ok(Ok(Some(message))) => message,
        Ok(Err(status)) if status.code() == tonic::Code::OutOfRange => return Err(connection.too_large()),
        _ => return Err(Denial::bad_request("the check is not one whole gRPC message")),
    };
    drop(messages);
    if message.len() > MAX_INLINE_BYTES {
        // This moves the check to a task of its own, so that a large body holds up no other answer.
        tokio::task::yield_now().await;
    }
    let mut request = Request { deadline, ..translate::request(message)? };
    trace.apply(&mut request);
    Ok(connection.engine.decide(request).await)
}

fn parse_timeout(value: &str) -> Option<Duration> {
    let (amount, unit) = value.split_at_checked(value.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(amount.parse().ok()?)
}

/// Hands a request over undecoded, and uses buffers the size of a usual check in place of tonic's 8 KiB.
struct CheckCodec;

impl Codec for CheckCodec {
    type Encode = wire::CheckResponse;
    type Decode = Bytes;
    type Encoder = <ProstCodec<wire::CheckResponse, ()> as Codec>::Encoder;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstCodec::<wire::CheckResponse, ()>::raw_encoder(BufferSettings::new(512, 32 << 10))
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Decoder for CheckCodec {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }

    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(2048, 32 << 10)
    }
}
