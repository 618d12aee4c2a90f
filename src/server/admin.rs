//! The admin port.

use parking_lot::Mutex;
use serde_json::{Map, json};

use super::Server;
use super::status::Phase;
use crate::decision::Reply;
use crate::identity::KeyState;
use crate::telemetry::metrics;

pub fn serve(server: &Server, path: &str) -> Reply {
    let text = |status, text: &str| Reply::new(status, "text/plain", format!("{text}\n"));
    let snapshot = server.engine.snapshot();
    let keys = || {
        snapshot.authenticators.iter().filter_map(|(name, authenticator)| Some((name, authenticator.keys()?)))
    };
    match (path, &snapshot.signer) {
        ("/healthz", _) => text(200, "ok"),
        ("/readyz", _) => match server.status.phase() {
            Phase::Ready => text(200, "ready"),
            Phase::AwaitingKeys => text(503, "waiting for keys"),
            Phase::Stopping => text(503, "stopping"),
        },
        ("/metrics", _) => {
            // One scrape must not see the gauge that another has just cleared.
            static SCRAPE: Mutex<()> = Mutex::new(());
            let _scrape = SCRAPE.lock();
            metrics::clear_gauge("keys_usable");
            for (name, state) in keys() {
                let gauge = metrics::gauge(
                    "keys_usable",
                    "1 while an authenticator has keys",
                    &[("authenticator", name)],
                );
                gauge.set((state == KeyState::Ready).into());
            }
            metrics::gauge("checks_in_flight", "Checks under way, held ones included", &[])
                .set(server.engine.in_flight() as i64);
            metrics::gauge("body_bytes_in_flight", "Bytes counted toward limits.body_bytes", &[])
                .set(server.budget.used() as i64);
            Reply::new(200, metrics::CONTENT_TYPE, metrics::render())
        }
        ("/status", _) => {
            let keys = keys()
                .map(|(name, state)| (name.clone(), ["fetching", "failing", "ready"][state as usize].into()));
            Reply::json(
                200,
                &json!({
                    "version": env!("CARGO_PKG_VERSION"),
                    "policy": snapshot.version.short(),
                    "ready": server.status.phase() == Phase::Ready,
                    "reload_error": *server.status.reload_error.lock(),
                    "keys": keys.collect::<Map<_, _>>(),
                }),
            )
        }
        ("/.well-known/jwks.json", Some(signer)) => Reply::json(200, &signer.jwks),
        _ => text(404, "try /healthz, /readyz, /status or /metrics"),
    }
}
