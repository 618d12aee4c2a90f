//! The entries that an MCP message needs, and the tools that its caller may see listed.

use std::sync::Arc;

use super::applicable::{Layers, Policies};
use super::authorize::missing_scope;
use super::pipeline::Check;
use crate::decision::{Judged, ToolFilter};
use crate::mcp::Primitive;
use crate::policy::Layer;
use crate::request::{Body, Request};
use crate::rule::{Facts, McpFacts};

impl Check<'_> {
    /// True if the message names something that has a policy of its own.
    pub(super) fn find_entries(&mut self) -> Judged<bool> {
        let Some(message) = self.known.payload.message() else {
            // A resumed stream may replay the reply to `tools/list`.
            if self.known.route.mcp.is_some() && self.known.request.headers.get("last-event-id").is_some() {
                self.edits.tool_filter = Some(self.tool_filter());
            }
            return Ok(false);
        };
        self.notes.mcp_method.clone_from(&message.method);
        self.notes.mcp_name = message.name.split('?').next().unwrap_or_default().into();
        self.known.applicable = self.known.applicable.to_message(message)?;
        if message.method == "tools/list" {
            self.edits.tool_filter = Some(self.tool_filter());
        }
        self.notes.step("mcp", || format!("{} {}", message.method, message.name));
        Ok(self.known.applicable.layers(Layers::Tool).next().is_some())
    }

    /// A tool is shown if its scopes and the rules that do not depend on the call would pass.
    fn tool_filter(&self) -> ToolFilter {
        let (host, route, target) =
            (self.known.host.clone(), self.known.route.clone(), self.known.target.clone());
        let request = Request { body: Body::Absent, ..self.known.request.clone() };
        let principal = self.known.identity.as_ref().map(|identity| identity.principal().clone());
        Arc::new(move |name| {
            let facts = Facts {
                request: &request,
                target: &target,
                principal: principal.as_deref(),
                body: None,
                mcp: Some(McpFacts::named("tools/call", name)),
            };
            let passes = |layer: &Layer| {
                let mut rules = layer.require.iter().filter(|rule| !layer.shadow && !rule.reads().the_call());
                missing_scope(layer, &facts).is_none() && rules.all(|rule| rule.holds(&facts) == Ok(true))
            };
            let policies = Policies::of_route(&host, &route).of_entry(Primitive::Tool, name);
            policies.is_ok_and(|policies| policies.layers(Layers::All).all(passes))
        })
    }
}
