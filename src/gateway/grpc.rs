//! The messages of a gRPC call.
//!
//! tonic's reader allocates a message before anyone can count it, and keeps that buffer for the life of the stream.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::Stream;
use http_body_util::BodyExt;
use tonic::Status;
use tonic::codec::{BufferSettings, EncodeBody};
use tonic_prost::ProstCodec;

use super::Connection;
use crate::decision::Denial;
use crate::engine::BodyBudget;

/// Up to here a message is no larger than an ordinary request's headers, and reading it is not counted.
const SMALL_BYTES: usize = 16 << 10;
/// Up to here it may still be headers alone.
pub const MAX_HEAD_BYTES: usize = 128 << 10;

pub struct Messages<B = hyper::body::Incoming> {
    body: B,
    /// Has arrived, and belongs to no message yet.
    unread: Bytes,
}

pub struct Message {
    pub bytes: Bytes,
    pub counting: Counting,
}

/// Whether a message's memory is in the budget.
#[derive(Clone, Copy)]
pub enum Counting {
    Counted,
    Uncounted,
}

impl Counting {
    /// Takes the body that was found in the message, and sees that it is counted once.
    pub fn keep(self, body: Bytes, budget: &Arc<BodyBudget>) -> Result<Bytes, Denial> {
        match self {
            Self::Counted => Ok(body),
            Self::Uncounted => budget.count(body),
        }
    }
}

impl<B: http_body::Body<Data = Bytes> + Unpin> Messages<B> {
    pub fn new(body: B) -> Self {
        Self { body, unread: Bytes::new() }
    }

    /// Refuses a message by its announced length. After an error or a cancellation, no more can be read.
    pub async fn next(&mut self, connection: &Connection) -> Result<Message, Denial> {
        let mut prefix = [0; 5];
        for byte in &mut prefix {
            self.await_data().await?;
            *byte = self.unread.get_u8();
        }
        let [flags, length @ ..] = prefix;
        let length = u32::from_be_bytes(length) as usize;
        if flags != 0 {
            return Err(Denial::bad_request("the gateway's message is compressed, or is not gRPC"));
        }
        if length > connection.max_message_bytes {
            return Err(connection.too_large());
        }
        if length > MAX_HEAD_BYTES {
            let reservation = connection.engine.budget.reserve(length)?;
            let bytes = reservation.attach(self.read(length).await?);
            return Ok(Message { bytes, counting: Counting::Counted });
        }
        let _arriving = (length > SMALL_BYTES)
            .then(|| connection.engine.budget.reserve_with_headroom(length))
            .transpose()?;
        Ok(Message { bytes: self.read(length).await?, counting: Counting::Uncounted })
    }

    /// Waits for the gateway to send something, and fails if it hangs up. It is safe to cancel.
    pub async fn await_data(&mut self) -> Result<(), Denial> {
        while self.unread.is_empty() {
            let Some(Ok(frame)) = self.body.frame().await else { return Err(incomplete()) };
            self.unread = frame.into_data().unwrap_or_default();
        }
        Ok(())
    }

    /// A copy, because even an empty slice of a frame would keep the connection's read buffer alive.
    async fn read(&mut self, length: usize) -> Result<Bytes, Denial> {
        let mut message = Vec::with_capacity(length);
        while message.len() < length {
            self.await_data().await?;
            message.extend_from_slice(&self.unread.split_to(self.unread.len().min(length - message.len())));
        }
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        Ok(message.into())
    }
}

pub fn incomplete() -> Denial {
    Denial::bad_request("the gateway did not send a whole gRPC message")
}

/// Its buffer is the size of a usual answer, in place of tonic's 8 KiB.
pub fn response<M: prost::Message + 'static>(
    messages: impl Stream<Item = Result<M, Status>> + Send + 'static,
) -> http::Response<tonic::body::Body> {
    let encoder = ProstCodec::<M, ()>::raw_encoder(BufferSettings::new(512, 32 << 10));
    let body = EncodeBody::new_server(encoder, messages, None, Default::default(), None);
    let mut response = http::Response::new(tonic::body::Body::new(body));
    let content_type = http::HeaderValue::from_static("application/grpc");
    response.headers_mut().insert(http::header::CONTENT_TYPE, content_type);
    response
}
