//! `limits.checks`.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::atomic::Ordering;

use super::Engine;
use crate::decision::{Code, Denial};

/// A place among the checks in flight. A gateway takes one before it reads a request into memory.
pub struct Admission<E: Deref<Target = Engine>>(E);

impl<E: Deref<Target = Engine>> Admission<E> {
    pub fn new(engine: E) -> Result<Self, Denial> {
        let admission = Self(engine);
        if admission.0.in_flight.fetch_add(1, Ordering::Relaxed) >= admission.0.max_in_flight {
            return Err(overloaded("too many checks are in flight"));
        }
        Ok(admission)
    }
}

impl<E: Deref<Target = Engine>> Drop for Admission<E> {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The refusal at one of the server's `limits`.
pub fn overloaded(why: impl Display) -> Denial {
    Denial::new(Code::Overloaded, why).header("retry-after", "1")
}
