//! An engine's life: load, readiness, reload and drain.

mod authorizer;
mod policy;
mod readiness;
mod reload;
mod resources;
mod scrape;
mod state;

pub use authorizer::Authorizer;
pub use policy::{Policy, StartCause, StartError};
pub use state::Phase;
