//! The wire protocols. Each builds one `Request` and renders one `Decision`, and holds no policy.

pub mod ext_authz;
pub mod ext_proc;
pub mod forward_auth;
pub mod plain_http;
pub mod web;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytestring::ByteString;
use tokio::time::Instant;

use crate::decision::{Code, Denial, Judged};
use crate::engine::{Admission, Decision, Engine};
use crate::request::{Body, Headers};

/// How long a gateway has to send the rest of a check that it began.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// What a protocol knows of the connection that it serves.
#[derive(Clone)]
pub struct Connection {
    pub engine: Arc<Engine>,
    pub peer: SocketAddr,
    pub max_message_bytes: usize,
    /// It is past the limit on connections, and is served only to be refused.
    pub is_surplus: bool,
}

impl Connection {
    fn admit(&self) -> Judged<Admission<'_>> {
        match self.is_surplus {
            true => {
                Err(Denial::new(Code::Overloaded, "too many connections are open").header("retry-after", "1"))
            }
            false => self.engine.admit(),
        }
    }

    fn too_large(&self) -> Box<Denial> {
        Denial::new(
            Code::BodyTooLarge,
            format_args!("the check is over `limits.message_bytes` ({})", self.max_message_bytes),
        )
    }
}

/// When waits must end for an answer to reach a gateway that allows `timeout`.
fn deadline(timeout: Duration) -> Option<Instant> {
    let margin = (timeout / 7).clamp(Duration::from_millis(5), Duration::from_millis(500)).min(timeout / 2);
    Instant::now().checked_add(timeout - margin)
}

/// A body as Envoy sends it, with its word on whether that is all.
fn envoy_body(bytes: Bytes, headers: &Headers) -> Body {
    match headers.get("x-envoy-auth-partial-body") {
        Some(partial) if partial != "false" => Body::Cut,
        // A "false" proves nothing here: when Envoy buffers nothing, the client's own header passes.
        _ if bytes.is_empty() => Body::Absent,
        _ => Body::Whole(bytes),
    }
}

/// The dynamic metadata, for the gateway's access log and later filters.
fn metadata(decision: &Decision) -> impl Iterator<Item = (&'static str, ByteString)> + use<> {
    let labels = decision.labels.clone();
    let code = ByteString::from_static(decision.verdict.code());
    let fields =
        [("subject", labels.subject), ("host", labels.host), ("route", labels.route), ("code", code)];
    fields.into_iter().filter(|(_, value)| !value.is_empty())
}
