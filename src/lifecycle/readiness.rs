//! When an engine that has just started is fit to take traffic.

use std::sync::Arc;
use std::time::Duration;

use super::state::{Phase, State};
use crate::engine::Snapshot;
use crate::identity::KeyState;

const KEY_POLL: Duration = Duration::from_millis(10);

/// Once ready, always ready: a later outage at an issuer would otherwise take every replica out at once.
pub async fn await_keys(state: Arc<State>) {
    // It fails only without a sender, and `state` has one.
    let _ = state.phase.subscribe().wait_for(|phase| *phase >= Phase::AwaitingKeys).await;
    while !can_serve(&state.engine.snapshot()) {
        tokio::time::sleep(KEY_POLL).await;
    }
    if state.advance(Phase::Ready) {
        tracing::info!(event = "ready");
    }
}

/// Every issuer has been tried, and not all authenticators are without keys. Only the platform's count, so
/// that no namespace can keep a replica from being ready.
fn can_serve(snapshot: &Snapshot) -> bool {
    let states: Vec<_> =
        snapshot.authenticators.iter().map(|(_, authenticator)| authenticator.keys()).collect();
    !states.contains(&Some(KeyState::Fetching))
        && (states.is_empty() || states.iter().any(|state| *state != Some(KeyState::Failing)))
}
