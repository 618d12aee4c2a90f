//! Logs why a store fails, and when it is back, without a line for each request.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The least time between two lines of one event, for a store that fails only some commands.
const QUIET_PERIOD: Duration = Duration::from_secs(5);

pub struct OutageLog {
    store: &'static str,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The cause that was logged last, until the store recovers.
    cause: Option<String>,
    failed_at: Option<Instant>,
    reconnected_at: Option<Instant>,
}

impl OutageLog {
    pub fn new(store: &'static str) -> Self {
        Self { store, state: Mutex::default() }
    }

    pub fn failed(&self, error: &str) {
        let mut state = self.state.lock();
        if state.cause.as_deref() != Some(error) && take_turn(&mut state.failed_at) {
            state.cause = Some(error.to_owned());
            tracing::warn!(event = format!("{}_failed", self.store), error);
        }
    }

    pub fn succeeded(&self) {
        if self.state.lock().cause.take().is_some() {
            tracing::info!(event = format!("{}_recovered", self.store));
        }
    }

    /// A new connection served the command that the old one failed, so no request was affected.
    pub fn reconnected(&self, error: &str) {
        if take_turn(&mut self.state.lock().reconnected_at) {
            tracing::info!(event = format!("{}_reconnected", self.store), error);
        }
    }
}

fn take_turn(last: &mut Option<Instant>) -> bool {
    if last.is_some_and(|last| last.elapsed() < QUIET_PERIOD) {
        return false;
    }
    *last = Some(Instant::now());
    true
}
