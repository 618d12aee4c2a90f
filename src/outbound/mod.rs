//! Calls to other services, for whoever makes them: the HTTP transport, Redis, and what shields a check from their failures.

mod api_server;
mod breaker;
mod breaker_state;
mod coalesce;
mod confined;
mod error;
mod redis;
mod signature;
mod store_url;
mod transport;

pub use self::redis::RedisStore;
pub use api_server::ApiServer;
pub use breaker::{CallPermit, CircuitBreaker};
pub use breaker_state::BreakerSettings;
pub use coalesce::Coalescer;
pub use confined::NAMESPACE_HEADER;
pub use error::{CallError, ErrorKind};
pub use signature::Signer;
pub use store_url::StoreUrl;
pub use transport::{
    Call, Cluster, Endpoint, ReplyLimits, Response, TlsSettings, Transport, TransportSettings,
    follow_redirects, is_loopback, root_cause,
};
