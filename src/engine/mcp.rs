//! The entries that an MCP message needs, and the tools that its caller may see listed.

use std::sync::Arc;

use super::applicable::{Levels, Policies};
use super::authorize::missing_scope;
use super::check::Check;
use super::observer::Event;
use crate::decision::{Denial, ToolFilter};
use crate::mcp::Primitive;
use crate::policy::PolicySet;
use crate::request::{Body, Request};
use crate::rule::{Attributes, McpAttributes};

impl Check<'_> {
    /// True if the message names something that has a policy of its own.
    pub(super) fn find_entries(&mut self) -> Result<bool, Denial> {
        let Some(message) = self.state.payload.message() else {
            // A resumed stream may replay the reply to `tools/list`.
            if self.state.route.mcp.is_some() && self.state.request.headers.get("last-event-id").is_some() {
                self.edits.tool_filter = Some(self.tool_filter());
            }
            return Ok(false);
        };
        self.record.mcp_method.clone_from(&message.method);
        self.record.mcp_name = message.name.split('?').next().unwrap_or_default().into();
        self.state.applicable = self.state.applicable.to_message(message)?;
        if message.method == "tools/list" {
            self.edits.tool_filter = Some(self.tool_filter());
        }
        self.record.observe(Event::EntryFound(message));
        Ok(self.state.applicable.policy_sets(Levels::Tool).next().is_some())
    }

    /// A tool is shown if its scopes and the rules that do not depend on the call would pass.
    fn tool_filter(&self) -> ToolFilter {
        let (host, route, target) =
            (self.state.host.clone(), self.state.route.clone(), self.state.target.clone());
        let request = Request { body: Body::Absent, ..self.state.request.clone() };
        let principal = self.state.identity.as_ref().map(|identity| identity.principal().clone());
        Arc::new(move |name| {
            let attributes = Attributes {
                request: &request,
                target: &target,
                principal: principal.as_deref(),
                body: None,
                mcp: Some(McpAttributes::named("tools/call", name)),
            };
            let passes = |policy: &PolicySet| {
                let mut rules =
                    policy.require.iter().filter(|rule| !policy.shadow && !rule.reads().the_call());
                missing_scope(policy, &attributes).is_none()
                    && rules.all(|rule| rule.holds(&attributes) == Ok(true))
            };
            let policies = Policies::of_route(&host, &route).of_entry(Primitive::Tool, name);
            policies.is_ok_and(|policies| policies.policy_sets(Levels::All).all(passes))
        })
    }
}
