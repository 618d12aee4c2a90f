//! `envoy.service.auth.v3.Authorization/Check`, over a zero-copy view of its messages.

#[cfg(test)]
mod tests;
pub mod translate;

use std::time::Duration;

use futures_util::stream;
use hyper::body::Incoming;

use super::grpc::{self, Messages};
use super::web::CallTrace;
use super::{Connection, READ_TIMEOUT, deadline};
use crate::decision::Denial;
use crate::engine::{Decision, MAX_INLINE_BYTES};
use crate::request::{Body, Request};

pub mod wire {
    include!(concat!(env!("OUT_DIR"), "/envoy.service.auth.v3.rs"));
}

pub const SERVICE: &str = "envoy.service.auth.v3.Authorization";
pub const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/check.descriptors"));

/// A check ends in a response whatever it holds, since a failed RPC may be let through.
pub async fn serve(
    connection: &Connection,
    call: http::Request<Incoming>,
) -> http::Response<tonic::body::Body> {
    let check = async {
        let decision = decide(connection, call).await;
        respond(decision.unwrap_or_else(|denial| connection.engine.refuse(Request::default(), denial)))
    };
    connection.catch_panic(check, respond).await
}

async fn decide(connection: &Connection, call: http::Request<Incoming>) -> Result<Decision, Denial> {
    let _admission = connection.admit()?;
    let timeout = call.headers().get("grpc-timeout").and_then(|value| parse_timeout(value.to_str().ok()?));
    let (deadline, trace) = (timeout.and_then(deadline), CallTrace::of(call.headers()));
    let message = tokio::time::timeout(READ_TIMEOUT, Messages::new(call.into_body()).next(connection)).await;
    let message = message.map_err(|_| grpc::incomplete())??;
    if message.bytes.len() > MAX_INLINE_BYTES {
        // This moves the check to a task of its own, so that a large body holds up no other answer.
        tokio::task::yield_now().await;
    }
    let mut request = Request { deadline, ..translate::request(message.bytes)? };
    trace.apply(&mut request);
    if let Body::Whole(body) = &mut request.body {
        match message.counting.keep(std::mem::take(body), &connection.engine.budget) {
            Ok(counted) => *body = counted,
            Err(denial) => return Ok(connection.engine.refuse(request, denial)),
        }
    }
    Ok(connection.engine.decide(request).await)
}

fn respond(decision: Decision) -> http::Response<tonic::body::Body> {
    grpc::response(stream::iter([Ok(translate::response(decision))]))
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
