//! A circuit breaker: after enough failures in a row, calls fail at once until a probe succeeds.

use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::Instant;

use crate::load::{ConfigContext, Period};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BreakerSettings {
    /// Failures in a row that open the breaker. Default 5.
    failures: Option<std::num::NonZeroU32>,
    /// How long it stays open before one probe is let through. Default 5s.
    open_for: Option<Period>,
}

pub struct BreakerState {
    threshold: u32,
    open_for: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    failures: u32,
    open_until: Option<Instant>,
    probing: bool,
}

/// What a call was let through as.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admitted {
    Call,
    Probe,
}

impl BreakerState {
    pub fn compile(settings: &BreakerSettings, cx: &ConfigContext) -> Self {
        let open_for = cx.period("open_for", settings.open_for, Duration::from_secs(600));
        Self {
            threshold: settings.failures.map_or(5, u32::from),
            open_for: open_for.unwrap_or(Duration::from_secs(5)),
            state: Mutex::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.state.lock().open_until.is_some()
    }

    pub fn admit(&self) -> Option<Admitted> {
        let mut state = self.state.lock();
        match state.open_until {
            None => Some(Admitted::Call),
            Some(until) if state.probing || Instant::now() < until => None,
            Some(_) => {
                state.probing = true;
                Some(Admitted::Probe)
            }
        }
    }

    /// `healthy` is `None` for a call that was abandoned. Gives the new openness if it changed.
    pub fn record(&self, admitted: Admitted, healthy: Option<bool>) -> Option<bool> {
        let mut state = self.state.lock();
        let was_open = state.open_until.is_some();
        if admitted == Admitted::Probe {
            state.probing = false;
        } else if was_open {
            // It began before the breaker opened, so it says nothing new.
            return None;
        }
        state.failures = if healthy? { 0 } else { state.failures.saturating_add(1) };
        let open = state.failures >= self.threshold;
        state.open_until = open.then(|| Instant::now() + self.open_for);
        (open != was_open).then_some(open)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_opens_then_lets_one_probe_decide() {
        let breaker =
            BreakerState { threshold: 2, open_for: Duration::from_secs(5), state: Mutex::default() };
        for (healthy, change) in [(false, None), (true, None), (false, None), (false, Some(true))] {
            assert_eq!(breaker.record(breaker.admit().unwrap(), Some(healthy)), change);
        }
        assert_eq!(breaker.record(Admitted::Call, Some(true)), None);
        for (healthy, next) in
            [(None, Some(Admitted::Probe)), (Some(false), None), (Some(true), Some(Admitted::Call))]
        {
            if breaker.admit().is_none() && !breaker.state.lock().probing {
                tokio::time::advance(Duration::from_secs(5)).await;
                assert_eq!(breaker.admit(), Some(Admitted::Probe));
            }
            assert_eq!(breaker.admit(), None);
            breaker.record(Admitted::Probe, healthy);
            assert_eq!(breaker.admit(), next);
        }
    }
}
