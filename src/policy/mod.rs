//! Hosts and routes, compiled: which policy a request falls under, and what that policy asks.

mod body;
mod cors;
mod denials;
mod destination;
mod exchange;
mod form;
mod headers;
mod hooks;
mod host;
mod hosts;
mod login;
mod managed;
mod mcp;
mod methods;
mod multipart;
mod path;
mod pattern;
mod policy_set;
mod rate_limit;
mod requirement;
mod respond;
mod response;
mod route;
mod route_table;
mod router;
mod scopes_supported;
mod text_template;
mod upstream_token;

use std::sync::Arc;

pub use body::{BodyRule, Format};
pub use cors::{asked_method, preflight_method, unlike_a_preflight};
pub use denials::DenialResponses;
pub use destination::{Destination, OwnEndpoint};
pub use hooks::{HookCatalogue, Hooks};
pub use host::{Host, HostSettings, OtherReading, RouteMatch};
pub use hosts::{Hosts, domain_key, parse_domain};
pub use mcp::{Denials, Mcp};
pub use path::Path;
pub use pattern::{Pattern, Segment};
pub use policy_set::PolicySet;
pub use rate_limit::{SharedLimits, SharedLimitsSettings};
pub use respond::Respond;
pub use route::Route;

use crate::backend::{Backends, Lookups};
use crate::identity::{Authenticators, Chain, TokenSigner};

/// What hosts and routes refer to by name.
pub struct Definitions<'a> {
    pub authenticators: &'a Authenticators,
    pub backends: &'a Backends,
    pub lookups: &'a Lookups,
    /// Who signs in to the approvals API. `None` without an `approvals` section.
    pub approvers: Option<&'a Chain>,
    pub approvers_have_tenants: bool,
    pub signer: Option<&'a Arc<TokenSigner>>,
    pub shared_limits: Option<&'a Arc<SharedLimits>>,
    pub hooks: &'a HookCatalogue,
}
