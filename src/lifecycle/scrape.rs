//! The gauges that are read at a scrape, so that no check has to write them.

use super::state::State;
use crate::identity::KeyState;
use crate::telemetry::metrics::AuthenticatorLabel;

pub fn scrape(state: &State) -> String {
    let (engine, metrics) = (&state.engine, &state.engine.metrics);
    let _scraping = state.scraping.lock();
    // A reload may have removed an authenticator.
    metrics.keys_usable.clear();
    for (name, keys) in engine.snapshot().key_states() {
        let labels = AuthenticatorLabel { authenticator: name.into() };
        metrics.keys_usable.get_or_create(&labels).set((keys == KeyState::Ready).into());
    }
    metrics.checks_in_flight.set(engine.in_flight() as i64);
    metrics.body_bytes_in_flight.set(engine.budget.used() as i64);
    metrics.render()
}
