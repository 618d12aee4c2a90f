//! Doorward as an HTTP filter inside Envoy. docs/envoy-module.md is its manual.
//!
//! Envoy calls the hooks in `abi`, which hand each event of a stream to its `Filter`.

#[allow(unsafe_code)]
mod abi;
mod config;
mod engine;
mod filter;
mod grpc;
mod peer;
mod reply;
mod request;
mod settings;
mod task;

#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
