//! A request at its gates, and the record that describes it to an approver and binds it.

use super::access::{Condition, stored_approvers};
use super::gate::Gate;
use super::record::{Record, Scope, now};
use super::{payload, tenant};
use crate::decision::{Code, Denial};
use crate::digest::{Digest, Digester};
use crate::request::{Principal, random_id};
use crate::rule::{Attributes, Rule};

const MAX_KIND_BYTES: usize = 500;
const MAX_SUMMARY_BYTES: usize = 500;
const MAX_SESSION_BYTES: usize = 200;
/// An approver must see all that they approve, so a larger payload is refused rather than cut.
const MAX_PAYLOAD_BYTES: usize = 256 << 10;

/// A request at the gates of its host, route and tool, in that order.
pub struct ApprovalRequest<'a> {
    pub gates: Vec<&'a Gate>,
    pub attributes: Attributes<'a>,
    pub requester: &'a Principal,
    pub host: &'a str,
    pub route: &'a str,
    /// The policy of the host and route.
    pub policy: Digest,
    /// Of the body, less what may differ when the same request is sent again.
    pub body: Digest,
}

impl<'a> ApprovalRequest<'a> {
    /// The gates that want a person's decision. Each approver must satisfy them all.
    pub fn asking(&self) -> Vec<&'a Gate> {
        self.gates.iter().copied().filter(|gate| gate.asks(&self.attributes)).collect()
    }

    pub fn tenant(&self) -> Result<String, Denial> {
        tenant::of_request(&self.gates, &self.attributes)
    }

    /// A pending record, described by the last and most specific of `gates`.
    pub(super) fn record(&self, gates: &[&Gate]) -> Result<Record, Denial> {
        let gate = gates.last().ok_or_else(|| Denial::new(Code::PolicyDenied, "the request has no gate"))?;
        let Attributes { request, target, mcp, .. } = self.attributes;
        let text = |rule: &Option<Rule>| rule.as_ref().and_then(|rule| rule.text(&self.attributes).ok());
        let summary =
            text(&gate.summary).filter(|summary| !summary.is_empty()).unwrap_or_else(|| match mcp {
                Some(mcp) => format!("{} {}", mcp.method, mcp.name),
                None => format!("{} {}{}", request.method, target.host, target.path),
            });
        let session = text(&gate.session).unwrap_or_default();
        if session.len() > MAX_SESSION_BYTES || session.contains('\0') {
            return Err(Denial::bad_request(
                "the approval's session is longer than 200 bytes, or is not text",
            ));
        }
        let called = mcp.map(|mcp| if mcp.name.is_empty() { mcp.method } else { mcp.name });
        let kind = gate.kind.replace('*', called.unwrap_or("*"));
        if kind.len() > MAX_KIND_BYTES {
            return Err(Denial::bad_request("the approval's kind is longer than 500 bytes"));
        }
        let condition = |gate: &&Gate| Condition {
            rule: gate.approvers.rule.as_ref().map(|rule| rule.source().to_owned()),
            self_approval: gate.self_approval,
        };
        let conditions: Vec<_> = gates.iter().map(condition).collect();
        let count = gates.iter().map(|gate| gate.approvers.count).max().unwrap_or(1);
        let tenant = self.tenant()?;
        let scope = Scope {
            kind,
            session,
            requested_by: self.requester.subject.to_string(),
            authenticator: self.requester.authenticator.to_string(),
            host: self.host.to_owned(),
            approvers: stored_approvers(&conditions, &tenant, count),
            tenant,
        };
        let payload = payload::shown(gate, &self.gates, &self.attributes)?;
        let created_at = now();
        Ok(Record {
            id: random_id(),
            summary: summary[..summary.floor_char_boundary(MAX_SUMMARY_BYTES)].to_owned(),
            route: self.route.to_owned(),
            method: request.method.to_string(),
            path: target.path.to_string(),
            binding: self.binding(&scope, &summary, &payload).hex(),
            created_at,
            expires_at: created_at + gate.wait.as_millis() as i64,
            use_within: gate.use_within.as_millis() as i64,
            approvals_needed: count.into(),
            scope,
            payload,
            ..Record::default()
        })
    }

    /// It covers what the approver saw as well, since a rule may have drawn that from headers.
    /// The tenant and the count are in `scope.approvers`.
    /// Stores keep it: a change to its fields or their order makes every unused approval ask again.
    fn binding(&self, scope: &Scope, summary: &str, payload: &str) -> Digest {
        let Attributes { request, target, .. } = self.attributes;
        let content_type = request.headers.get("content-type").map_or("", |kind| kind);
        let mut binding = Digester::new();
        binding.field(self.policy.0).field(self.body.0).field(Digest::of(payload).0);
        for part in [
            &scope.requested_by,
            &scope.authenticator,
            &scope.host,
            &scope.kind,
            &scope.session,
            &scope.approvers,
        ] {
            binding.field(part);
        }
        for part in [
            &*target.host,
            self.route,
            &request.method,
            request.raw_path(),
            &target.query,
            content_type,
            summary,
        ] {
            binding.field(part);
        }
        binding.finish()
    }
}

impl Record {
    pub(super) fn fits(&self) -> bool {
        self.payload.len() <= MAX_PAYLOAD_BYTES
    }
}
