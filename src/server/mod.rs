//! The running server: its listeners, readiness, reloads and drain.

mod admin;
mod approvals;
mod connection;
mod corked;
mod grpc;
mod listener;
mod reload;
mod status;

use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use reload::Reloader;

use crate::config::{Limits, Loaded, Role};
use crate::engine::Engine;
use crate::gateway::BodyBudget;
use listener::BoundListener;
use status::Status;

/// What every connection's tasks share.
struct Server {
    engine: Arc<Engine>,
    budget: Arc<BodyBudget>,
    status: Status,
    limits: Limits,
    grpc: grpc::Services,
    approvals: axum::Router,
    /// Connections on every listener but the admin port.
    connections: TaskTracker,
}

/// Serves until SIGTERM or SIGINT, and then drains.
pub async fn serve(policy: Reloader, loaded: Loaded) -> Result<(), String> {
    let Loaded { snapshot, listeners, limits, shutdown } = loaded;
    let listen = |kind| signal(kind).map_err(|error| format!("cannot handle signals: {error}"));
    let (mut terminate, mut interrupt, hang_up) =
        (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?, listen(SignalKind::hangup())?);
    let mut bound = Vec::new();
    for listener in listeners {
        bound.push(Arc::new(BoundListener::bind(listener).await?));
    }
    snapshot.start();
    let (grpc, health) = grpc::Services::new()?;
    let server = Arc::new(Server {
        engine: Arc::new(Engine::new(snapshot, limits.checks)),
        budget: BodyBudget::new(limits.body_bytes),
        status: Status::new(health, shutdown).await,
        limits,
        grpc,
        approvals: crate::approval::router(),
        connections: TaskTracker::new(),
    });
    for listener in &bound {
        // The admin port answers to the end.
        let stop = if listener.role == Role::Admin {
            CancellationToken::new()
        } else {
            server.engine.draining.clone()
        };
        listener.start(server.clone(), stop);
    }
    let workers = tokio::runtime::Handle::current().metrics().num_workers();
    tracing::info!(
        event = "started",
        version = env!("CARGO_PKG_VERSION"),
        policy = server.engine.snapshot().version.short(),
        workers
    );
    tokio::spawn(policy.follow(server.clone(), bound, hang_up));
    tokio::spawn(status::await_keys(server.clone()));

    let is_interactive = tokio::select! {
        _ = terminate.recv() => false,
        _ = interrupt.recv() => true,
    };
    tokio::select! {
        () = drain(&server, is_interactive) => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}

/// Gateways first learn from the health check, while we still serve; then from GOAWAY.
async fn drain(server: &Server, skip_grace: bool) {
    let shutdown = server.status.stop().await;
    tracing::info!(event = "stopping");
    if !skip_grace {
        tokio::time::sleep(shutdown.grace).await;
    }
    server.engine.draining.cancel();
    server.status.end_watches().await;
    server.connections.close();
    let drained = tokio::time::timeout(shutdown.drain, server.connections.wait()).await.is_ok();
    if let Some(approvals) = &server.engine.snapshot().approvals {
        approvals.finish().await;
    }
    tracing::info!(event = "stopped", drained);
}
