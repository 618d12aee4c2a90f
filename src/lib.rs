//! Doorward is a program. This library is its code, and offers nothing but the entry point.
//!
//! Each module imports only from those listed after it.

#[cfg(any(test, fuzzing))]
pub mod invariants;

mod cli;

mod server;

mod gateway;

mod config;

mod engine;

mod policy;

mod identity;

mod approval;

mod backend;

mod outbound;

mod mcp;

mod telemetry;

mod rule;

mod decision;
mod digest;
mod json;
mod load;
mod request;

pub use cli::run;

/// Property tests take the same cases on every run, unless `PROPTEST_RNG_SEED` asks for others.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random { Config { rng_seed: RngSeed::Fixed(1), ..config } } else { config }
}
