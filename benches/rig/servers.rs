//! The baselines: what a check costs when nothing is checked.

use std::net::SocketAddr;
use std::path::PathBuf;

use bytes::Bytes;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{Authorization, AuthorizationServer};
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, HeaderValue};
use prost::Message;
use tokio::net::{TcpListener, TcpStream};

use crate::Error;

/// A gRPC frame holding a CheckResponse whose status is OK.
const ALLOW: &[u8] = &[0, 0, 0, 0, 2, 0x0A, 0];

pub async fn bare_h2(address: SocketAddr) -> Result<(), Error> {
    serve_h2(TcpListener::bind(address).await?, |request, respond| allow(request.into_body(), respond)).await
}

pub async fn serve_h2<F: Future<Output = Result<(), Error>> + Send + 'static>(
    listener: TcpListener,
    answer: impl Fn(http::Request<RecvStream>, SendResponse<Bytes>) -> F + Clone + Send + 'static,
) -> Result<(), Error> {
    loop {
        tokio::spawn(connection(listener.accept().await?.0, answer.clone()));
    }
}

async fn connection<F: Future<Output = Result<(), Error>> + Send + 'static>(
    stream: TcpStream,
    answer: impl Fn(http::Request<RecvStream>, SendResponse<Bytes>) -> F,
) -> Result<(), Error> {
    stream.set_nodelay(true)?;
    let mut connection =
        h2::server::Builder::new().initial_connection_window_size(1 << 20).handshake(stream).await?;
    while let Some((request, respond)) = connection.accept().await.transpose()? {
        tokio::spawn(answer(request, respond));
    }
    Ok(())
}

async fn allow(mut body: RecvStream, mut respond: SendResponse<Bytes>) -> Result<(), Error> {
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
    }
    let head = http::Response::builder().header("content-type", "application/grpc").body(())?;
    let mut stream = respond.send_response(head, false)?;
    stream.send_data(Bytes::from_static(ALLOW), false)?;
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", HeaderValue::from_static("0"));
    Ok(stream.send_trailers(trailers)?)
}

pub async fn empty(address: SocketAddr, answer: Option<PathBuf>) -> Result<(), Error> {
    let answer = match answer {
        Some(path) => CheckResponse::decode(std::fs::read(path)?.as_slice())?,
        None => CheckResponse { status: Some(Default::default()), ..Default::default() },
    };
    let service = AuthorizationServer::new(Empty(answer));
    Ok(tonic::transport::Server::builder().add_service(service).serve(address).await?)
}

struct Empty(CheckResponse);

#[async_trait::async_trait]
impl Authorization for Empty {
    async fn check(
        &self,
        _: tonic::Request<CheckRequest>,
    ) -> Result<tonic::Response<CheckResponse>, tonic::Status> {
        Ok(self.0.clone().into())
    }
}
