//! The details of a request that an engine's policies read, for gateways that must fetch each one.

use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    /// The destination, and the subject of the client's certificate.
    Connection,
    ServerName,
    Metadata,
}

/// It only grows, so it also covers the snapshot that a load is about to put in force.
#[derive(Default)]
pub struct WantedDetails([AtomicBool; 3]);

impl WantedDetails {
    pub fn add(&self, detail: Detail) {
        self.0[detail as usize].store(true, Ordering::Relaxed);
    }

    pub fn has(&self, detail: Detail) -> bool {
        self.0[detail as usize].load(Ordering::Relaxed)
    }
}
