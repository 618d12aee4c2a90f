//! The steps of a check, in order.

use std::sync::{Arc, OnceLock};

use super::applicable::{Applicable, Levels, Operation};
use super::payload::Payload;
use super::report::DecisionRecord;
use super::routing::{self, Destination};
use super::{Engine, Simulation, Snapshot, Verdict, edits, refusal};
use crate::decision::{Denial, Edits};
use crate::identity::Identity;
use crate::mcp::Message;
use crate::policy::{Host, Route};
use crate::request::{Pair, Request, Target};
use crate::rule::{Attributes, McpAttributes};
use crate::telemetry::trace::Span;

/// Proof that a request passed every step that applies to it. Only this file can make one.
pub struct Permit {
    edits: Edits,
}

impl Permit {
    pub fn edits(&self) -> &Edits {
        &self.edits
    }

    pub fn into_edits(self) -> Edits {
        self.edits
    }

    #[cfg(test)]
    pub fn for_test(edits: Edits) -> Self {
        Self { edits }
    }
}

pub async fn run(env: CheckEnv<'_>, request: &mut Request, record: &mut DecisionRecord) -> Verdict {
    let (host, target, destination) = match routing::route(env.snapshot, request, record) {
        Ok(routed) => routed,
        Err(denial) => return refusal::plain(denial, request, record),
    };
    let route = match destination {
        Destination::Route(route) => route,
        Destination::Open => return Verdict::Allow(Permit { edits: edits::for_open_path(host, request) }),
        Destination::Served(served) => return Box::pin(served.answer(request, record)).await,
    };
    let state = RequestState {
        host,
        route,
        request,
        target,
        hidden: Vec::new(),
        identity: None,
        payload: Payload::default(),
        applicable: Applicable::to_route(host, route),
    };
    let mut check = Check { env, state, record, edits: Edits::default(), uid: OnceLock::new() };
    match check.steps().await {
        Ok(()) => Verdict::Allow(Permit { edits: check.edits }),
        Err(denial) => Box::pin(check.refuse(denial)).await,
    }
}

impl Check<'_> {
    async fn steps(&mut self) -> Result<(), Denial> {
        self.authenticate().await?;
        self.rate_limit(Levels::HostAndRoute).await?;
        self.scopes(Levels::HostAndRoute)?;
        self.read_body()?;
        self.bind_session()?;
        self.mutate().await?;
        // Only the final message says which tool is called.
        if self.find_entries()? {
            self.rate_limit(Levels::Tool).await?;
            self.scopes(Levels::Tool)?;
        }
        self.require()?;
        self.map_headers();
        self.call_backends().await?;
        // Whatever could still refuse comes before a person is asked.
        self.strip()?;
        self.approve().await?;
        self.sign()
    }
}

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
    pub applicable: Applicable<'a>,
}

impl RequestState<'_> {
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
        Attributes {
            request: self.request,
            target: &self.target,
            principal: self.identity.as_ref().map(|identity| &**identity.principal()),
            body: message.map(|message| &message.document).or(self.payload.document()),
            mcp,
        }
    }
}
