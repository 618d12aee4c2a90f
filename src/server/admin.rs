//! The admin port.

use serde_json::{Map, Value, json};

use crate::decision::Reply;
use crate::engine::Snapshot;
use crate::identity::KeyState;
use crate::lifecycle::{Authorizer, Phase};
use crate::telemetry::metrics;

pub fn serve(authorizer: &Authorizer, path: &str) -> Reply {
    let text = |status, text: &str| Reply::new(status, "text/plain", format!("{text}\n"));
    let snapshot = authorizer.engine().snapshot();
    match (path, &snapshot.signer) {
        ("/healthz", _) => text(200, "ok"),
        ("/readyz", _) => match authorizer.phase() {
            Phase::Ready => text(200, "ready"),
            Phase::AwaitingResources => text(503, "waiting for the cluster's resources"),
            Phase::AwaitingKeys => text(503, "waiting for keys"),
            Phase::Stopping => text(503, "stopping"),
        },
        ("/metrics", _) => Reply::new(200, metrics::CONTENT_TYPE, authorizer.metrics()),
        ("/status", _) => Reply::json(200, &status(authorizer, &snapshot)),
        ("/.well-known/jwks.json", Some(signer)) => Reply::json(200, &signer.jwks),
        _ => text(404, "try /healthz, /readyz, /status or /metrics"),
    }
}

fn status(authorizer: &Authorizer, snapshot: &Snapshot) -> Value {
    let mut keys = Map::new();
    for (name, state) in snapshot.key_states() {
        let state = match state {
            KeyState::Fetching => "fetching",
            KeyState::Failing => "failing",
            KeyState::Ready => "ready",
        };
        keys.insert(name.to_owned(), state.into());
    }
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "policy": snapshot.version.short(),
        "ready": authorizer.is_ready(),
        "reload_error": authorizer.reload_error(),
        "keys": keys,
    })
}
