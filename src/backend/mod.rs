//! Policy services that Doorward asks about a request, services that rules read, and what stands between it and them.

mod cache;
mod client;
mod dropped;
mod lookup;
mod protocol;
mod request;
mod response;
mod send;
mod service;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;

pub use cache::CacheState;
pub use lookup::{Lookup, LookupSettings, Lookups};
pub use request::ServerContext;
pub use response::{BackendResponse, Patch};
pub use send::CheckContext;
pub use service::Backend;
pub use settings::{BackendSettings, Dialect, OnError};

use crate::outbound::CallError;
use crate::rule::Attributes;
use request::BackendRequest;

/// One wire protocol. The cache, coalescing and the breaker wrap any of them.
///
/// A protocol sees only the `BackendRequest`, and the cache key covers all of that. So nothing can be sent
/// that the key leaves out, except the per-call values in `Exchange`.
#[async_trait]
trait PolicyBackend: Send + Sync {
    /// For a protocol whose settings have rules: what they make of this request. The error is why it is refused.
    fn question(&self, _: &Attributes) -> Result<Option<Arc<str>>, String> {
        Ok(None)
    }

    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &client::Exchange<'_>,
    ) -> Result<BackendResponse, CallError>;
}

/// Why a backend is asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Validate,
    Mutate,
    LookUp,
}

impl Purpose {
    fn name(self) -> &'static str {
        ["validating", "mutating", "lookup"][self as usize]
    }
}

pub type Backends = indexmap::IndexMap<String, Option<Arc<Backend>>>;
