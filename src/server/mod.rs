//! Puts an authorizer on the network: listeners, health and signals.

mod admin;
mod approvals;
mod connection;
mod corked;
mod error;
mod grpc;
mod health;
mod listener;
mod side_ports;

use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::Role;
use crate::lifecycle::{Authorizer, Policy};
use crate::telemetry::trace::Tracing;
use error::ServeError;
use listener::BoundListener;
pub use side_ports::SidePorts;

/// What every connection's tasks share.
struct Server {
    authorizer: Arc<Authorizer>,
    grpc: grpc::Services,
    approvals: axum::Router,
    /// Connections on every listener but the admin port.
    connections: TaskTracker,
}

impl Server {
    fn new(authorizer: Arc<Authorizer>, grpc: grpc::Services) -> Arc<Self> {
        let (approvals, connections) = (crate::approval::router(), TaskTracker::new());
        Arc::new(Self { authorizer, grpc, approvals, connections })
    }
}

/// Serves until SIGTERM or SIGINT, and then drains. Gives the authorizer, to be flushed.
pub async fn serve(mut policy: Policy) -> Result<Arc<Authorizer>, ServeError> {
    let tracing = Tracing::from_environment()?;
    let listen = |kind| signal(kind).map_err(ServeError::Signals);
    let (mut terminate, mut interrupt, hang_up) =
        (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?, listen(SignalKind::hangup())?);
    let mut listeners = Vec::new();
    for listener in policy.take_listeners() {
        listeners.push(Arc::new(BoundListener::bind(listener).await?));
    }
    let (grpc, bound) = (grpc::Services::new().with_reflection()?, listeners.clone());
    let authorizer =
        Arc::new(policy.start_with(tracing, Box::new(move |wanted| listener::update(&bound, wanted))));
    let server = Server::new(authorizer.clone(), grpc);
    for listener in listeners {
        // The admin port answers to the end.
        let stop = match listener.role {
            Role::Admin => CancellationToken::new(),
            _ => authorizer.engine().draining.clone(),
        };
        listener.start(server.clone(), stop);
    }
    tokio::spawn(reload_on(hang_up, authorizer.clone()));
    tokio::spawn(announce_readiness(server.clone()));

    let is_interactive = tokio::select! {
        _ = terminate.recv() => false,
        _ = interrupt.recv() => true,
    };
    tokio::select! {
        () = drain(&server, is_interactive) => {}
        _ = interrupt.recv() => {}
    }
    Ok(authorizer)
}

async fn reload_on(mut signal: Signal, authorizer: Arc<Authorizer>) {
    while signal.recv().await.is_some() {
        authorizer.reload();
    }
}

async fn announce_readiness(server: Arc<Server>) {
    server.authorizer.ready().await;
    server.grpc.health.update(&server.authorizer).await;
}

/// Gateways first learn from the health check, while we still serve; then from GOAWAY.
async fn drain(server: &Server, skip_grace: bool) {
    let grace = server.authorizer.begin_shutdown();
    server.grpc.health.update(&server.authorizer).await;
    if !skip_grace {
        tokio::time::sleep(grace).await;
    }
    let connections_closed = async {
        server.grpc.health.end_watches().await;
        server.connections.close();
        server.connections.wait().await;
    };
    server.authorizer.drain(connections_closed).await;
}
