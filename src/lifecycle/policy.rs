//! A policy that is read and checked, and not yet in force.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::authorizer::Authorizer;
use super::readiness;
use super::reload::{Reloader, UpdateListeners};
use super::resources::Resources;
use super::state::State;
use crate::config::{Listener, LoadError, Loaded, Sources};
use crate::engine::Snapshot;
use crate::telemetry::trace::{Tracing, TracingError};

/// A policy without mistakes, which [`start`](Self::start) puts in force.
pub struct Policy {
    reloader: Reloader,
    loaded: Loaded,
}

/// Why a sound policy could not be put in force.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(pub(crate) StartCause);

#[derive(Debug, thiserror::Error)]
pub enum StartCause {
    #[error("an authorizer must be started inside a Tokio runtime")]
    NoRuntime,
    #[error(transparent)]
    Tracing(TracingError),
    #[error("cannot open the port of `{role}`: {cause}")]
    Port { role: &'static str, cause: String },
}

impl Policy {
    /// Reads and checks every file. It blocks, and calls no other service.
    pub fn load(sources: Sources) -> Result<Self, LoadError> {
        let (reloader, loaded) = Reloader::load(sources)?;
        Ok(Self { reloader, loaded })
    }

    /// Begins to fetch keys, and to follow the files and any cluster. It opens no port, whatever `listen` says.
    ///
    /// The tasks run on the current Tokio runtime, which needs its I/O and time drivers.
    pub fn start(self) -> Result<Authorizer, StartError> {
        Ok(self.start_with(Self::tracing()?, Box::new(|_| true)))
    }

    pub(crate) fn tracing() -> Result<Option<Tracing>, StartError> {
        Handle::try_current().map_err(|_| StartError(StartCause::NoRuntime))?;
        Tracing::from_environment().map_err(|error| StartError(StartCause::Tracing(error)))
    }

    pub(crate) fn take_listeners(&mut self) -> Vec<Listener> {
        std::mem::take(&mut self.loaded.listeners)
    }

    pub(crate) fn start_with(
        mut self,
        tracing: Option<Tracing>,
        update_listeners: UpdateListeners,
    ) -> Authorizer {
        let runtime = Handle::current();
        let (limits, shutdown) = (self.loaded.limits, self.loaded.shutdown);
        self.loaded.warnings.log();
        let platform = self.loaded.platform.take();
        let mut engine = self.loaded.into_engine();
        engine.tracing = tracing.map(Arc::new);
        tracing::info!(
            event = "started",
            version = env!("CARGO_PKG_VERSION"),
            policy = engine.snapshot().version.short(),
            workers = runtime.metrics().num_workers()
        );
        let (state, dropped) = (Arc::new(State::new(engine, limits, shutdown)), CancellationToken::new());
        let resources = Arc::new(Resources::new(state.clone(), self.reloader.env.clone()));
        resources.install(Snapshot::clone(&state.engine.snapshot()), platform);
        runtime.spawn(dropped.clone().run_until_cancelled_owned(resources.clone().follow()));
        let following = self.reloader.follow(state.clone(), resources, update_listeners);
        runtime.spawn(dropped.clone().run_until_cancelled_owned(following));
        runtime.spawn(dropped.clone().run_until_cancelled_owned(readiness::await_keys(state.clone())));
        Authorizer::new(state, dropped.drop_guard())
    }
}
