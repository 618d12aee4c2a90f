//! An authorization server for Envoy. [`run`] is the whole program, and [`embed`] is its engine alone.
//!
//! Each module imports only from those listed after it.

#[cfg(any(test, fuzzing))]
pub mod invariants;

mod cli;

pub mod embed;

mod server;

mod gateway;

mod lifecycle;

mod kubernetes;

mod access;

mod config;

mod engine;

mod policy;

mod identity;

mod approval;

mod backend;

mod outbound;

mod mcp;

mod rule;

mod load;

mod telemetry;

mod decision;
mod digest;
mod request;

mod json;

pub use cli::run;

/// Property tests take the same cases on every run, unless `PROPTEST_RNG_SEED` asks for others.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random { Config { rng_seed: RngSeed::Fixed(1), ..config } } else { config }
}
