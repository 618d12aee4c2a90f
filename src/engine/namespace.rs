//! What a check of a namespace's host must pass beside the usual steps.

use super::check::Check;
use super::record::DecisionRecord;
use super::{Snapshot, overloaded, routing};
use crate::decision::{Code, Denial};
use crate::load::Share;
use crate::request::{Body, Request};

/// Takes the check's part of its namespace's quota. It comes before routing, whose refusals can run rules too.
pub fn admit<'a>(
    snapshot: &'a Snapshot,
    request: &Request,
    record: &mut DecisionRecord,
) -> Result<Option<Share<'a>>, Denial> {
    let found = snapshot.hosts.has_namespaces().then(|| routing::find_host(snapshot, request).ok()).flatten();
    let Some((host, namespace)) = found.and_then(|(host, _)| Some((host, host.namespace.as_ref()?))) else {
        return Ok(None);
    };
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
