//! Why the server could not start.

use std::io;

use crate::config::{Address, Role};
use crate::telemetry::trace::TracingError;

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error("cannot listen on {address} (`listen.{}`): {source}", role.name())]
    Bind { role: Role, address: Address, source: io::Error },
    #[error("cannot set up gRPC reflection: {0}")]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error(transparent)]
    Tracing(#[from] TracingError),
}
