//! MCP over Streamable HTTP: reading JSON-RPC, patching it, and answering in it.

mod cache_scope;
mod http_sse;
mod listing;
mod loggable;
mod members;
mod message;
mod mirror;
mod patch;
mod reply;
pub mod session;
mod watch;

pub use cache_scope::CacheScopeFilter;
pub use http_sse::is_http_sse;
pub use listing::ListingFilter;
pub use loggable::loggable;
pub use message::{Message, Primitive, readable_id};
pub use mirror::{check_mirrors, mirrors};
pub use patch::{Scope, apply_patch};
pub use reply::{PARSE_ERROR, error_body};
