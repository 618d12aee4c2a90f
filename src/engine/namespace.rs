//! What a check of a namespace's host must pass beside the usual steps.

use super::check::Check;
use super::overloaded;
use super::record::DecisionRecord;
use crate::decision::{Code, Denial};
use crate::load::Share;
use crate::policy::Host;
use crate::request::{Body, Request};

/// Takes the check's part of its namespace's quota. It comes before routing, whose refusals can run rules too.
pub fn admit<'a>(
    host: &'a Host,
    request: &Request,
    record: &mut DecisionRecord,
) -> Result<Option<Share<'a>>, Denial> {
    let Some(namespace) = &host.namespace else { return Ok(None) };
    let body_bytes = if let Body::Whole(body) = &request.body { body.len() } else { 0 };
    namespace.quota.admit(body_bytes).map(Some).map_err(|what| {
        record.labels.host = host.name.clone();
        overloaded(format_args!("the namespace {} has used up its {what}", namespace.name))
    })
}

impl Check<'_> {
    pub(super) fn require_hooks(&self) -> Result<(), Denial> {
        let Some(name) = self.state.route.mcp.as_ref().and_then(|mcp| mcp.hooks.missing.as_ref()) else {
            return Ok(());
        };
        let why = format_args!("the MCPWebhookConfig `{name}` is missing or not accepted");
        Err(Denial::new(Code::BackendUnavailable, why))
    }
}
