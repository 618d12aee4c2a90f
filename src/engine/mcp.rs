//! The entries that an MCP message needs, and what its caller may see listed.

use std::sync::Arc;

use super::applicable::{Levels, Policies};
use super::authorize::missing_scope;
use super::check::Check;
use super::observer::Event;
use crate::decision::{Code, Denial, Listed, ReplyFilter};
use crate::mcp::{Primitive, is_http_sse};
use crate::policy::PolicySet;
use crate::request::{Body, Request};
use crate::rule::{Attributes, McpAttributes, Rule};

impl Check<'_> {
    /// A client of the older transport reads no reply from its POST, and would wait for ever for a refusal.
    pub(super) fn refuse_http_sse(&self) -> Result<(), Denial> {
        let request = &*self.state.request;
        if self.state.route.mcp.as_ref().is_none_or(|mcp| mcp.allow_http_sse || !is_http_sse(request)) {
            return Ok(());
        }
        let why = "the client uses MCP's older HTTP+SSE transport, and the route has no `allow_http_sse`";
        let denial = Denial::new(Code::BadRequest, why)
            .message("The HTTP+SSE transport is not supported here. Use Streamable HTTP.");
        // To an early Streamable HTTP client, whose GET looks the same, 405 means only that there is no stream.
        Err(if request.method == "GET" { denial.status(405).header("allow", "POST, DELETE") } else { denial })
    }

    /// True if the message names something that has a policy of its own.
    pub(super) fn find_entries(&mut self) -> Result<bool, Denial> {
        let Some(message) = self.state.payload.message() else { return Ok(false) };
        self.record.mcp_method.clone_from(&message.method);
        self.record.mcp_name = crate::mcp::loggable(&message.name);
        self.state.applicable = self.state.applicable.to_message(message)?;
        self.record.observe(Event::EntryFound(message));
        Ok(self.state.applicable.policy_sets(Levels::Tool).next().is_some())
    }

    /// Whether the reply may hold a list of tools, prompts or resources.
    pub(super) fn may_list(&self) -> bool {
        match self.state.payload.message() {
            Some(message) => matches!(&*message.method, "tools/list" | "prompts/list" | "resources/list"),
            // A resumed stream may replay a list.
            None => {
                self.state.route.mcp.is_some() && self.state.request.headers.get("last-event-id").is_some()
            }
        }
    }

    /// It comes after the lookups, which a list's filter reads.
    pub(super) fn filter_reply(&mut self) {
        let method = self.state.payload.message().map(|message| &*message.method);
        if self.may_list() {
            self.edits.reply_filter = Some(self.list_filter());
        } else if matches!(method, Some("resources/read" | "resources/templates/list")) && self.is_guarded() {
            self.edits.reply_filter = Some(ReplyFilter::CacheScope);
        }
    }

    /// Whether another caller might be refused what this one gets.
    fn is_guarded(&self) -> bool {
        let judges = |policy: &PolicySet| !policy.require.is_empty() || !policy.check.is_empty();
        let route = self.state.route;
        self.state.identity.is_some()
            || self.state.applicable.policy_sets(Levels::All).any(judges)
            || !route.mutate.is_empty()
            || route.mcp.as_ref().is_some_and(|mcp| !mcp.hooks.is_empty())
    }

    /// An item is shown if its scopes and the rules that do not depend on the call would pass.
    fn list_filter(&self) -> ReplyFilter {
        let (host, route, target) =
            (self.state.host.clone(), self.state.route.clone(), self.state.target.clone());
        let request = Request { body: Body::Absent, ..self.state.request.clone() };
        let principal = self.state.identity.as_ref().map(|identity| identity.principal().clone());
        let lookups = self.state.lookups.clone();
        ReplyFilter::Lists(Arc::new(move |kind, name| {
            let (primitive, method) = match kind {
                Listed::Tool => (Primitive::Tool, "tools/call"),
                Listed::Prompt => (Primitive::Prompt, "prompts/get"),
                Listed::Resource => (Primitive::Resource, "resources/read"),
            };
            let attributes = Attributes {
                mcp: Some(McpAttributes::named(method, name)),
                lookups: &lookups,
                ..Attributes::of_request(&request, &target, principal.as_deref())
            };
            let passes = |policy: &PolicySet| {
                let rules = policy.require.iter().filter(|_| !policy.shadow).map(|required| &required.rule);
                let waits_for_call = |rule: &Rule| {
                    let mut per_call = policy.lookups.iter().filter(|lookup| lookup.is_per_call);
                    rule.reads().the_call() || per_call.any(|lookup| rule.reads().the_lookup(&lookup.name))
                };
                let mut rules = rules.filter(|rule| !waits_for_call(rule));
                missing_scope(policy, &attributes).is_none()
                    && rules.all(|rule| rule.holds(&attributes) == Ok(true))
            };
            let policies = Policies::of_route(&host, &route).of_entry(primitive, name);
            policies.is_ok_and(|policies| policies.policy_sets(Levels::All).all(passes))
        }))
    }
}
