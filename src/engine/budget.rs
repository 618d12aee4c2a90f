//! `limits.body_bytes`: one budget for the bodies in memory, whichever protocol brought them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

use super::admission::overloaded;
use crate::decision::Denial;

/// A body this small costs no more than a check's headers, so `limits.checks` is bound enough.
const UNCOUNTED_BYTES: usize = 1 << 10;
/// Room above the budget for messages on their way in, which may turn out to have no body.
const HEADROOM_BYTES: usize = 16 << 20;

pub struct BodyBudget {
    used: AtomicUsize,
    max: usize,
}

impl BodyBudget {
    pub fn new(max: usize) -> Arc<Self> {
        Arc::new(Self { used: AtomicUsize::new(0), max })
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Denial> {
        self.reserve_under(self.max, bytes)
    }

    pub fn reserve_with_headroom(self: &Arc<Self>, bytes: usize) -> Result<Reservation, Denial> {
        self.reserve_under(self.max + HEADROOM_BYTES, bytes)
    }

    pub fn empty_reservation(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0, ceiling: self.max }
    }

    /// Counts a body that is in memory already.
    pub fn count(self: &Arc<Self>, body: Bytes) -> Result<Bytes, Denial> {
        if body.len() <= UNCOUNTED_BYTES {
            return Ok(body);
        }
        Ok(self.reserve(body.len())?.attach(body))
    }

    /// Counts `more` bytes for as long as `body` lives.
    pub(super) fn count_beside(self: &Arc<Self>, body: Bytes, more: usize) -> Result<Bytes, Denial> {
        if body.len() <= UNCOUNTED_BYTES {
            return Ok(body);
        }
        Ok(self.reserve(more)?.attach(body))
    }

    fn reserve_under(self: &Arc<Self>, ceiling: usize, bytes: usize) -> Result<Reservation, Denial> {
        let mut reservation = Reservation { budget: self.clone(), bytes: 0, ceiling };
        reservation.resize(bytes)?;
        Ok(reservation)
    }

    fn exhausted(&self) -> Denial {
        overloaded(format_args!("the bodies in flight would pass `limits.body_bytes` ({})", self.max))
    }
}

/// A share of the budget, which is given back on drop.
pub struct Reservation {
    budget: Arc<BodyBudget>,
    bytes: usize,
    ceiling: usize,
}

impl Reservation {
    pub fn resize(&mut self, bytes: usize) -> Result<(), Denial> {
        let bytes = if bytes <= UNCOUNTED_BYTES { 0 } else { bytes };
        let used = &self.budget.used;
        if bytes > self.bytes {
            let grown = |used: usize| used.checked_add(bytes - self.bytes).filter(|sum| *sum <= self.ceiling);
            used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grown)
                .map_err(|_| self.budget.exhausted())?;
        } else if bytes < self.bytes {
            used.fetch_sub(self.bytes - bytes, Ordering::Relaxed);
        }
        self.bytes = bytes;
        Ok(())
    }

    /// The share then lasts exactly as long as the memory: until the last slice of it is dropped.
    pub fn attach(self, bytes: Bytes) -> Bytes {
        if self.bytes == 0 {
            return bytes;
        }
        Bytes::from_owner(Counted { bytes, _reservation: self })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

struct Counted {
    bytes: Bytes,
    _reservation: Reservation,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
