//! Policy services that Doorward asks about a request, and what stands between it and them.

mod answer;
mod breaker;
mod cache;
mod coalesce;
mod consult;
mod dropped;
mod failure;
mod guard;
mod line;
mod protocol;
mod question;
mod redirect;
mod send;
mod settings;
mod signature;
mod transport;

use std::sync::Arc;

use async_trait::async_trait;

pub use answer::{Answer, Patch};
pub use coalesce::Coalescer;
pub use consult::{Backend, CacheState};
pub use failure::{Class, Failure};
pub use guard::Guard;
pub use send::Inquiry;
pub use settings::{BackendSettings, Dialect, OnError};
pub use signature::Signer;
pub use transport::{Call, Endpoint, TlsSettings, Transport, TransportSettings, go_offline, is_loopback};

use question::Question;

/// One wire protocol. The cache, coalescing and the breaker wrap any of them.
///
/// A protocol sees only the `Question`, and the cache key covers all of that. So nothing can be sent
/// that the key leaves out, except the per-call values in `Exchange`.
#[async_trait]
trait PolicyBackend: Send + Sync {
    async fn ask(&self, question: &Question, exchange: &line::Exchange<'_>) -> Result<Answer, Failure>;
}

/// Why a backend is asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Validate,
    Mutate,
}

pub type Backends = indexmap::IndexMap<String, Option<Arc<Backend>>>;
