//! A request's body as it arrives, on a route that reads it.

use std::sync::Arc;

use super::request::{BodySource, CheckRequest};
use crate::decision::Denial;
use crate::engine::{Admission, Engine, Reservation};
use crate::lifecycle::Authorizer;
use crate::request::Body;

/// Takes a body in pieces, within the route's `max_bytes` and `limits.body_bytes`. An allow gives it back.
pub struct Upload {
    check: CheckRequest,
    /// `None` once no more is wanted.
    buffer: Option<Buffer>,
}

struct Buffer {
    bytes: Vec<u8>,
    max_bytes: usize,
    /// The announced length, or else `max_bytes`.
    expected: usize,
    reservation: Reservation,
    /// The check has its place for as long as the client takes.
    _admission: Admission<Arc<Engine>>,
}

impl Authorizer {
    /// For a request whose stream did not end with its headers.
    pub fn upload(&self, mut check: CheckRequest) -> Upload {
        let (engine, request) = (self.engine(), &mut check.request);
        // What follows these headers is a tunnel, and the client sends nothing until it has an answer.
        if request.method == "CONNECT" || request.headers.get("upgrade").is_some() {
            request.body = Body::Absent;
            return Upload { check, buffer: None };
        }
        request.body = Body::Withheld;
        let announced = request.content_length();
        let limit = engine.body_limit(request).filter(|max| announced.is_none_or(|length| length <= *max));
        let Some(max_bytes) = limit else { return Upload { check, buffer: None } };
        let admission = Admission::new(engine.clone()).map_err(|denial| check.refusal = Some(denial));
        let buffer = admission.ok().map(|admission| Buffer {
            bytes: Vec::new(),
            max_bytes,
            expected: announced.unwrap_or(max_bytes),
            reservation: engine.budget.empty_reservation(),
            _admission: admission,
        });
        Upload { check, buffer }
    }
}

impl Upload {
    /// False from the start if the route reads no body. Then leave the body alone, and [`finish`](Self::finish).
    pub fn wants_more(&self) -> bool {
        self.buffer.is_some()
    }

    /// Takes the next piece.
    pub fn push(&mut self, piece: &[u8]) {
        let Some(buffer) = &mut self.buffer else { return };
        if buffer.bytes.len() + piece.len() > buffer.max_bytes {
            self.check.request.body = Body::Cut;
            self.check.body_source = BodySource::Dropped;
            self.buffer = None;
        } else if let Err(denial) = buffer.push(piece) {
            self.check.refusal = Some(denial);
            self.buffer = None;
        }
    }

    /// The request to check. Call it when the body has ended, or no more is wanted.
    pub fn finish(self) -> CheckRequest {
        let mut check = self.check;
        if let Some(buffer) = self.buffer {
            check.request.body = Body::Whole(buffer.reservation.attach(buffer.bytes.into()));
            check.body_source = BodySource::Upload;
        }
        check
    }

    /// For a client that is too slow. The check refuses this request.
    pub fn abandon(self) -> CheckRequest {
        CheckRequest { refusal: Some(Denial::bad_request("its body did not arrive in time")), ..self.check }
    }
}

impl Buffer {
    /// Room grows with what has arrived, so that announcing a body takes nothing from the budget.
    fn push(&mut self, piece: &[u8]) -> Result<(), Denial> {
        let needed = self.bytes.len() + piece.len();
        if needed > self.bytes.capacity() {
            let room = (2 * self.bytes.capacity()).min(self.expected).max(needed);
            self.reservation.resize(room)?;
            self.bytes.reserve_exact(room - self.bytes.len());
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }
}
