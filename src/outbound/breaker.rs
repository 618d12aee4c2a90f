//! Shields checks from a failing service: a cap on calls in flight, and a circuit breaker.

use std::num::NonZeroU32;
use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::breaker_state::{Admitted, BreakerSettings, BreakerState};
use super::{CallError, ErrorKind};
use crate::load::{ConfigContext, Fingerprint};
use crate::telemetry::metrics::{BackendLabel, Gauge};

const DEFAULT_MAX_IN_FLIGHT: u32 = 256;

pub struct CircuitBreaker {
    name: String,
    state: BreakerState,
    in_flight: Semaphore,
    open: Gauge,
}

impl CircuitBreaker {
    /// `service` names what is guarded: while it stays the same, a reload keeps the breaker's state.
    pub fn compile(
        name: &str,
        service: Fingerprint,
        breaker: Option<&BreakerSettings>,
        max_in_flight: Option<NonZeroU32>,
        cx: &ConfigContext,
    ) -> Arc<Self> {
        let state = BreakerState::compile(breaker.unwrap_or(&BreakerSettings::default()), &cx.key("breaker"));
        cx.reuse(service.and(name), || Self {
            name: name.to_owned(),
            state,
            in_flight: Semaphore::new(max_in_flight.map_or(DEFAULT_MAX_IN_FLIGHT, u32::from) as usize),
            open: cx.metrics().breaker_open.get_or_create_owned(&BackendLabel { backend: name.into() }),
        })
    }

    pub fn enter(&self) -> Result<CallPermit<'_>, CallError> {
        let permit = self
            .in_flight
            .try_acquire()
            .map_err(|_| CallError::new(ErrorKind::Busy, "too many calls in flight"))?;
        let admitted = self
            .state
            .admit()
            .ok_or_else(|| CallError::new(ErrorKind::BreakerOpen, "recent calls failed"))?;
        Ok(CallPermit { breaker: self, admitted, healthy: None, _permit: permit })
    }
}

/// Leave to make one call. Dropping it tells the breaker how the call went.
pub struct CallPermit<'a> {
    breaker: &'a CircuitBreaker,
    admitted: Admitted,
    healthy: Option<bool>,
    _permit: SemaphorePermit<'a>,
}

impl CallPermit<'_> {
    pub fn record(&mut self, failure: Option<&CallError>) {
        self.healthy = Some(failure.is_none_or(|failure| !failure.kind.is_outage()));
    }
}

impl Drop for CallPermit<'_> {
    fn drop(&mut self) {
        if let Some(open) = self.breaker.state.record(self.admitted, self.healthy) {
            tracing::warn!(
                event = "breaker",
                backend = self.breaker.name,
                state = if open { "open" } else { "closed" }
            );
            if open {
                self.breaker.open.inc()
            } else {
                self.breaker.open.dec()
            };
        }
    }
}

impl Drop for CircuitBreaker {
    /// A reload may replace a breaker while it is open, and the new one shares the gauge.
    fn drop(&mut self) {
        if self.state.is_open() {
            self.open.dec();
        }
    }
}
