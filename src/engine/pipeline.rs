//! The steps of a check, in order.

use std::sync::{Arc, OnceLock};

use super::payload::Payload;
use super::report::Notes;
use super::routing::{self, Destination};
use super::{Engine, Rehearsal, Snapshot, Verdict, edits, refusal};
use crate::decision::{Edits, Judged};
use crate::identity::Identity;
use crate::policy::{Host, Layer, Route};
use crate::request::{Pair, Request, Target};
use crate::rule::{Facts, McpFacts};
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

pub async fn run(setting: Setting<'_>, request: &mut Request, notes: &mut Notes) -> Verdict {
    let (host, target, destination) = match routing::route(setting.snapshot, request, notes) {
        Ok(routed) => routed,
        Err(denial) => return refusal::plain(denial, request, notes),
    };
    let route = match destination {
        Destination::Route(route) => route,
        Destination::Open => return Verdict::Allow(Permit { edits: edits::for_open_path(host, request) }),
        Destination::Served(served) => return Box::pin(served.answer(request, notes)).await,
    };
    let known = Known {
        host,
        route,
        request,
        target,
        hidden: Vec::new(),
        identity: None,
        payload: Payload::default(),
        tool: None,
    };
    let mut check = Check { setting, known, notes, edits: Edits::default(), uid: OnceLock::new() };
    match check.steps().await {
        Ok(()) => Verdict::Allow(Permit { edits: check.edits }),
        Err(denial) => Box::pin(check.refuse(denial)).await,
    }
}

impl Check<'_> {
    async fn steps(&mut self) -> Judged<()> {
        self.authenticate().await?;
        self.rate_limit(Layers::HostAndRoute).await?;
        self.scopes(Layers::HostAndRoute)?;
        self.read_body()?;
        self.mutate().await?;
        // Only the final message says which tool is called.
        if self.find_tool()? {
            self.rate_limit(Layers::Tool).await?;
            self.scopes(Layers::Tool)?;
        }
        self.require()?;
        self.map_headers();
        self.ask_backends().await?;
        // Whatever could still refuse comes before a person is asked.
        self.strip()?;
        self.approve().await?;
        self.sign()
    }
}

/// What a check runs under.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub engine: &'a Engine,
    pub snapshot: &'a Snapshot,
    pub span: &'a Span,
    pub rehearsal: Option<&'a Rehearsal>,
}

/// A request on its way through a protected route.
pub struct Check<'a> {
    pub setting: Setting<'a>,
    pub known: Known<'a>,
    pub notes: &'a mut Notes,
    pub edits: Edits,
    pub uid: OnceLock<String>,
}

/// What the steps have established so far.
pub struct Known<'a> {
    pub host: &'a Arc<Host>,
    pub route: &'a Arc<Route>,
    pub request: &'a mut Request,
    pub target: Target,
    /// The client's managed headers, taken out of `request`.
    pub hidden: Vec<Pair>,
    pub identity: Option<Identity>,
    pub payload: Payload,
    pub tool: Option<&'a Layer>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layers {
    HostAndRoute,
    Tool,
    All,
}

impl<'a> Known<'a> {
    pub fn layers(&self, which: Layers) -> impl Iterator<Item = &'a Layer> + use<'a> {
        let (host, route): (&'a Host, &'a Route) = (self.host, self.route);
        let outer =
            [Some(&host.layer), route.layer.as_ref()].map(|layer| layer.filter(|_| which != Layers::Tool));
        outer.into_iter().chain([self.tool.filter(|_| which != Layers::HostAndRoute)]).flatten()
    }

    pub fn facts(&self) -> Facts<'_> {
        Facts {
            request: self.request,
            target: &self.target,
            principal: self.identity.as_ref().map(|identity| &**identity.principal()),
            body: self.payload.document(),
            mcp: self.route.mcp.as_ref().map(|_| {
                self.payload.message().map_or(McpFacts::named("", ""), |message| McpFacts {
                    method: &message.method,
                    name: &message.name,
                    arguments: &message.arguments,
                })
            }),
        }
    }
}
