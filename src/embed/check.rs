//! One request in, one outcome out.

use super::outcome::Outcome;
use super::request::{BodySource, CheckRequest, Original};
use crate::engine::{Admission, MAX_INLINE_BYTES, Verdict, identify, overloaded};
use crate::lifecycle::Authorizer;
use crate::load::Detail;
use crate::request::{Body, Request};

impl Authorizer {
    /// Whether the request's route reads bodies. If not, the body need not be buffered.
    pub fn wants_body(&self, request: &CheckRequest) -> bool {
        self.engine().body_limit(&mut request.request.clone()).is_some()
    }

    /// Whether a policy has read the destination, or a client's certificate. If not, a request needs neither.
    pub fn wants_connection(&self) -> bool {
        self.engine().wanted.has(Detail::Connection)
    }

    /// Whether a policy has read or sent the TLS server name.
    pub fn wants_sni(&self) -> bool {
        self.engine().wanted.has(Detail::ServerName)
    }

    /// Whether a policy has read `request.metadata`.
    pub fn wants_metadata(&self) -> bool {
        self.engine().wanted.has(Detail::Metadata)
    }

    /// Decides on one request. It cannot fail: an overload or a bug ends as a refusal.
    ///
    /// The future is pending at least once before anything that could run long. So a program may poll it
    /// once on a thread that must not wait, and hand it to the runtime only if it is not ready.
    pub async fn check(&self, mut check: CheckRequest) -> Outcome {
        let engine = &**self.engine();
        identify(&mut check.request);
        let _admission = match check.admit(engine).and_then(|()| Admission::new(engine)) {
            Ok(admission) => admission,
            Err(denial) => return Outcome::new(engine.refuse(check.request, denial), Original::default()),
        };
        if matches!(&check.request.body, Body::Whole(bytes) if bytes.len() > MAX_INLINE_BYTES) {
            tokio::task::yield_now().await;
        }
        let original = check.original();
        let mut decision = engine.decide(check.request).await;
        if check.body_source == BodySource::Dropped && matches!(decision.verdict, Verdict::Allow(_)) {
            let request = Request { id: original.id.clone(), ..Request::default() };
            decision = engine.refuse(request, overloaded("the policy changed while the body arrived"));
        }
        Outcome::new(decision, original)
    }

    /// The 503 for a panic in the caller's own handling of a request. It is logged and counted.
    pub fn refuse_after_panic(&self) -> Outcome {
        Outcome::new(self.engine().refuse_after_panic(), Original::default())
    }
}
