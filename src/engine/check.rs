//! A check under way: what it runs under, and what its steps have established.

use std::sync::{Arc, OnceLock};

use bytestring::ByteString;

use super::applicable::{Applicable, Operation};
use super::payload::Payload;
use super::record::DecisionRecord;
use super::{Engine, Simulation, Snapshot};
use crate::decision::Edits;
use crate::identity::Identity;
use crate::json::Document;
use crate::mcp::Message;
use crate::policy::{Host, Route};
use crate::request::{Pair, Request, Target};
use crate::rule::{Attributes, McpAttributes};
use crate::telemetry::trace::Span;

/// What a check runs under.
#[derive(Clone, Copy)]
pub struct CheckEnv<'a> {
    pub engine: &'a Engine,
    pub snapshot: &'a Snapshot,
    pub span: &'a Span,
    pub simulation: Option<&'a Simulation>,
}

/// A request on its way through a protected route.
pub struct Check<'a> {
    pub env: CheckEnv<'a>,
    pub state: RequestState<'a>,
    pub record: &'a mut DecisionRecord,
    pub edits: Edits,
    pub uid: OnceLock<String>,
}

/// What the steps have established so far.
pub struct RequestState<'a> {
    pub host: &'a Arc<Host>,
    pub route: &'a Arc<Route>,
    pub request: &'a mut Request,
    pub target: Target,
    /// The client's managed headers, taken out of `request`.
    pub hidden: Vec<Pair>,
    pub identity: Option<Identity>,
    pub payload: Payload,
    pub lookups: Vec<(ByteString, Document)>,
    pub applicable: Applicable<'a>,
}

impl<'a> RequestState<'a> {
    pub fn new(host: &'a Arc<Host>, route: &'a Arc<Route>, request: &'a mut Request, target: Target) -> Self {
        Self {
            host,
            route,
            request,
            target,
            hidden: Vec::new(),
            identity: None,
            payload: Payload::default(),
            lookups: Vec::new(),
            applicable: Applicable::to_route(host, route),
        }
    }

    pub fn attributes(&self) -> Attributes<'_> {
        self.attributes_with(self.payload.message().map(|message| &**message))
    }

    pub fn attributes_of<'f>(&'f self, operation: &'f Operation) -> Attributes<'f> {
        self.attributes_with(self.message_of(operation))
    }

    pub fn message_of<'f>(&'f self, operation: &'f Operation) -> Option<&'f Message> {
        operation.watch.as_deref().or(self.payload.message().map(|message| &**message))
    }

    fn attributes_with<'f>(&'f self, message: Option<&'f Message>) -> Attributes<'f> {
        let mcp = match message {
            Some(Message { method, name, arguments, .. }) => Some(McpAttributes { method, name, arguments }),
            None => self.route.mcp.as_ref().map(|_| McpAttributes::named("", "")),
        };
        let principal = self.identity.as_ref().map(|identity| &**identity.principal());
        Attributes {
            body: message.map(|message| &message.document).or(self.payload.document()),
            mcp,
            lookups: &self.lookups,
            ..Attributes::of_request(self.request, &self.target, principal)
        }
    }
}
