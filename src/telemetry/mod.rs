//! Logs, metrics and traces. None of them may slow or fail a check.

mod family;
pub mod log;
mod log_format;
pub mod metrics;
mod otlp;
pub mod trace;
