//! Where a request leads within its host.

use std::sync::Arc;

use serde_json::Value;

use super::Route;
use crate::identity::Authenticator;

pub enum Destination<'a> {
    Route(&'a Arc<Route>),
    /// A public path or a preflight.
    Public,
    Served(OwnEndpoint<'a>),
}

/// A path that Doorward answers itself.
pub enum OwnEndpoint<'a> {
    Document(&'a Value),
    Authenticator(&'a Arc<dyn Authenticator>),
}
