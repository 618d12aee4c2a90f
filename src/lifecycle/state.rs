//! What an authorizer shares with its background tasks.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::config::{Limits, Shutdown};
use crate::engine::Engine;

/// It only moves forward.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    AwaitingResources,
    AwaitingKeys,
    Ready,
    Stopping,
}

pub struct State {
    pub engine: Arc<Engine>,
    /// Those of the first load.
    pub limits: Limits,
    pub shutdown: Mutex<Shutdown>,
    pub phase: watch::Sender<Phase>,
    pub reload_wanted: Notify,
    pub reload_error: Mutex<Option<String>>,
    /// One scrape must not see a gauge that another has just cleared.
    pub scraping: Mutex<()>,
}

impl State {
    pub fn new(engine: Engine, limits: Limits, shutdown: Shutdown) -> Self {
        Self {
            engine: Arc::new(engine),
            limits,
            shutdown: Mutex::new(shutdown),
            phase: watch::Sender::new(Phase::AwaitingResources),
            reload_wanted: Notify::new(),
            reload_error: Mutex::default(),
            scraping: Mutex::default(),
        }
    }

    /// False if it is there already, or past it.
    pub fn advance(&self, next: Phase) -> bool {
        self.phase.send_if_modified(|phase| {
            let is_ahead = next > *phase;
            if is_ahead {
                *phase = next;
            }
            is_ahead
        })
    }
}
