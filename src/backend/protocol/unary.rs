//! A unary gRPC call over the shared transport, so that it has the same limits as every other.

use bytes::{BufMut, BytesMut};
use prost::Message;

use crate::backend::client::Exchange;
use crate::outbound::{Call, CallError, ErrorKind};

pub async fn call<R: Message + Default>(
    exchange: &Exchange<'_>,
    method: &str,
    request: impl Message,
) -> Result<R, CallError> {
    let mut frame = BytesMut::new();
    frame.put_u8(0);
    frame.put_u32(request.encoded_len() as u32);
    frame.put_slice(&request.encode_to_vec());
    let mut url = exchange.url();
    url.set_path(method);
    let mut call = Call::post(url, "application/grpc", frame);
    call.header("te", "trailers")?;

    let response = exchange.send(call).await?;
    if response.status != 200 {
        return Err(CallError::status(response.status));
    }
    let status = response.trailers.get("grpc-status").or_else(|| response.headers.get("grpc-status"));
    let code = status.map(|status| tonic::Code::from_bytes(status.as_bytes()));
    let kind =
        match code.ok_or_else(|| CallError::new(ErrorKind::BadReply, "the reply has no gRPC status"))? {
            tonic::Code::Ok => return decode(response.body),
            // Some servers deny this way.
            tonic::Code::PermissionDenied | tonic::Code::Unauthenticated => ErrorKind::NoVerdict,
            tonic::Code::InvalidArgument | tonic::Code::OutOfRange => ErrorKind::Unsendable,
            tonic::Code::ResourceExhausted => ErrorKind::BadStatus,
            _ => ErrorKind::ServerError,
        };
    Err(CallError::new(kind, format_args!("gRPC status {}", code.map_or(0, i32::from))))
}

fn decode<R: Message + Default>(body: bytes::Bytes) -> Result<R, CallError> {
    let garbled = || CallError::new(ErrorKind::BadReply, "the reply is not one protobuf message");
    let message = match *body {
        [0, a, b, c, d, ref rest @ ..] if u32::from_be_bytes([a, b, c, d]) as usize == rest.len() => rest,
        _ => return Err(garbled()),
    };
    // Any well-formed message decodes as the empty one.
    R::decode(message).map_err(|_| match <()>::decode(message) {
        Ok(()) => CallError::new(ErrorKind::NoVerdict, "a field of the reply has the wrong type"),
        Err(_) => garbled(),
    })
}
