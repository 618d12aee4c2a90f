//! The wire protocols. Each builds one `Request` and renders one `Decision`, and holds no policy.

pub mod ext_authz;
pub mod ext_proc;
pub mod forward_auth;
mod grpc;
pub mod plain_http;
#[cfg(test)]
mod tests;
pub mod web;

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;

use crate::decision::{Code, Denial};
use crate::engine::{Admission, Decision, Engine, overloaded};
use crate::request::Headers;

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
    fn admit(&self) -> Result<Admission<&Engine>, Denial> {
        self.refuse_surplus()?;
        Admission::new(&*self.engine)
    }

    /// For a check that outlives the function which admits it.
    fn admit_owned(&self) -> Result<Admission<Arc<Engine>>, Denial> {
        self.refuse_surplus()?;
        Admission::new(self.engine.clone())
    }

    fn refuse_surplus(&self) -> Result<(), Denial> {
        if self.is_surplus {
            return Err(overloaded("too many connections are open"));
        }
        Ok(())
    }

    /// Turns a panic into a refusal. It would otherwise fail the check, which a gateway may let through,
    /// and with it every other check on the connection.
    fn catch_panic<T>(
        &self,
        check: impl Future<Output = T>,
        respond: impl FnOnce(Decision) -> T,
    ) -> impl Future<Output = T> {
        let caught = AssertUnwindSafe(check).catch_unwind();
        caught.map(|answer| answer.unwrap_or_else(|_| respond(self.engine.refuse_after_panic())))
    }

    fn too_large(&self) -> Denial {
        Denial::new(
            Code::BodyTooLarge,
            format_args!(
                "the check is over `limits.message_bytes` ({}); raise that in Doorward's policy, and restart",
                self.max_message_bytes
            ),
        )
    }
}

/// When waits must end for an answer to reach a gateway that allows `timeout`.
fn deadline(timeout: Duration) -> Option<Instant> {
    let margin = (timeout / 7).clamp(Duration::from_millis(5), Duration::from_millis(500)).min(timeout / 2);
    Instant::now().checked_add(timeout - margin)
}

/// Envoy's word on whether it sent all of a body. Envoy drops a client's header of this name; others pass it on.
fn says_whole(headers: &Headers) -> Option<bool> {
    headers.get("x-envoy-auth-partial-body").map(|partial| partial == "false")
}
