//! Serves one connection, until it closes or the server drains.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::corked::Corked;
use super::{Server, admin, approvals};
use crate::config::{Listener, Role};
use crate::decision::Reply;
use crate::gateway::{Connection, forward_auth, plain_http, web};
use crate::lifecycle::Phase;
use crate::outbound::NAMESPACE_HEADER;

const NOT_FOR_NAMESPACES: &str = "a namespace's policy may not call Doorward";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than gateways keep idle connections, so that they close them and no request races our close.
const GATEWAY_IDLE: Duration = Duration::from_secs(75 * 60);
const OTHER_IDLE: Duration = Duration::from_secs(75);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(600);
const SURPLUS_LIFE: Duration = Duration::from_secs(1);
/// Above Envoy's limit of 60 KiB, so that a request which it takes is ours to judge.
const MAX_HEADER_BYTES: u32 = 128 << 10;

struct ConnectionState {
    server: Arc<Server>,
    connection: Connection,
    listener: Arc<Listener>,
    was_used: AtomicBool,
}

pub async fn serve<S>(
    stream: S,
    connection: Connection,
    listener: Arc<Listener>,
    server: Arc<Server>,
    stop: CancellationToken,
) where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let stream = match &listener.tls {
        None => Either::Left(stream),
        Some(tls) => {
            match tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(tls.clone()).accept(stream)).await
            {
                Ok(Ok(stream)) => Either::Right(Box::new(stream)),
                Ok(Err(error)) => {
                    return tracing::debug!(
                        event = "tls_handshake_failed",
                        listener = listener.role.name(),
                        error = error.to_string()
                    );
                }
                Err(_) => return,
            }
        }
    };
    let state = Arc::new(ConnectionState { server, connection, listener, was_used: AtomicBool::new(false) });
    match state.listener.role {
        Role::Grpc => {
            run(stream, &state, stop, |state, call| async move {
                if call.headers().contains_key(NAMESPACE_HEADER) {
                    return tonic::Status::permission_denied(NOT_FOR_NAMESPACES).into_http();
                }
                state.server.grpc.serve(&state.server.authorizer, &state.connection, call).await
            })
            .await;
        }
        _ => Box::pin(run(stream, &state, stop, ConnectionState::web)).await,
    }
}

impl ConnectionState {
    async fn web(self: Arc<Self>, call: http::Request<Incoming>) -> axum::response::Response {
        let Self { server, connection, listener, .. } = &*self;
        let is_http1 = call.version() < http::Version::HTTP_2;
        let mut response = match listener.role {
            _ if call.headers().contains_key(NAMESPACE_HEADER) => {
                web::response(Reply::new(403, "text/plain", NOT_FOR_NAMESPACES.to_owned()))
            }
            Role::Http => plain_http::serve(connection, &listener.path_prefix, call).await,
            Role::ForwardAuth => forward_auth::serve(connection, listener.proxy, call).await,
            Role::Approvals => approvals::serve(server, connection, listener.tls.is_some(), call).await,
            Role::Admin | Role::Grpc => web::response(admin::serve(&server.authorizer, call.uri().path())),
        };
        // HTTP/1 has no GOAWAY. This way the gateway lets go of its connections during the grace period.
        if is_http1 && (connection.is_surplus || server.authorizer.phase() == Phase::Stopping) {
            response.headers_mut().insert(http::header::CONNECTION, http::HeaderValue::from_static("close"));
        }
        response
    }
}

async fn run<S, F, B>(
    stream: S,
    state: &Arc<ConnectionState>,
    stop: CancellationToken,
    handle: fn(Arc<ConnectionState>, http::Request<Incoming>) -> F,
) where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    F: Future<Output = http::Response<B>> + Send + 'static,
    B: http_body::Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
{
    let idle =
        if matches!(state.listener.role, Role::Admin | Role::Approvals) { OTHER_IDLE } else { GATEWAY_IDLE };
    let mut builder = auto::Builder::new(Eager);
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(idle)
        .max_headers(1000)
        .max_buf_size(MAX_HEADER_BYTES as usize);
    (builder.http2().timer(TokioTimer::new()))
        .max_concurrent_streams(state.server.authorizer.limits().streams)
        .max_header_list_size(MAX_HEADER_BYTES)
        // Envoy resets a stream whenever a client hangs up, and many may do so at once.
        .max_pending_accept_reset_streams(state.server.authorizer.limits().streams as usize)
        // What a gateway may send ahead of our reading, and so before the budget for bodies has counted it.
        .initial_connection_window_size(4 << 20)
        .keep_alive_interval(Duration::from_secs(60));
    let service = service_fn(|call| {
        state.was_used.store(true, Ordering::Relaxed);
        handle(state.clone(), call).map(Ok::<_, Infallible>)
    });
    let stream = Corked::new(stream);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream.share()), service));
    let unwanted = async {
        tokio::time::sleep(if state.connection.is_surplus { SURPLUS_LIFE } else { idle }).await;
        if !state.connection.is_surplus && state.was_used.load(Ordering::Relaxed) {
            std::future::pending().await
        }
    };
    let life = async {
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = stop.cancelled() => {}
            () = unwanted => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, connection).await;
    };
    stream.drive(life).await;
}

/// Runs a call at once, and gives it a task only if it has to wait. Most checks never do.
#[derive(Clone)]
struct Eager;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Eager {
    fn execute(&self, call: F) {
        let mut call = Box::pin(call);
        // A spawned task is polled again at once, which replaces this waker with its own.
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            tokio::spawn(call);
        }
    }
}
