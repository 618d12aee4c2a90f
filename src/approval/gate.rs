//! `approve` on a host, route or tool: when to ask, and what the approver is shown.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::approvers::{Approvers, ApproversSettings};
use crate::load::{ConfigContext, List, Period};
use crate::rule::{Attributes, AvailableVariables, Rule};

const MAX_WAIT: Duration = Duration::from_secs(86_400);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GateSettings {
    /// CEL. Ask only when it is true, or fails to evaluate. By default, always.
    when: Option<String>,
    /// Names the action. By default the host's name and the route's or tool's.
    kind: Option<String>,
    /// CEL: one line for the approver.
    summary: Option<String>,
    /// CEL: what the approver is shown. By default the body or arguments, and the query.
    payload: Option<String>,
    /// Fields to hide in the payload, at any depth.
    #[serde(default)]
    redact: List<String>,
    /// CEL: groups requests for queries and grants.
    session: Option<String>,
    /// CEL: whose request this is. Only people of that tenant see it; see `approvals.tenant`.
    tenant: Option<String>,
    /// CEL over the approver's `claims` and `identity`, or `{rule: …, count: N}` to need N different
    /// people. By default any one person in `approvals.authenticate`.
    approvers: Option<ApproversSettings>,
    /// Let the requester's own subject decide, signed in through another authenticator. Without
    /// `approvers`, nobody else then can.
    #[serde(default)]
    self_approval: bool,
    #[serde(default)]
    mode: Mode,
    /// How long a person has to decide. Default 180s, at most 24h.
    wait: Option<Period>,
    /// How long an approval waits for the request to come again. Default 5m.
    use_within: Option<Period>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// The check waits for the decision.
    #[default]
    Hold,
    /// The client is told to send the same request again.
    Retry,
}

pub struct Gate {
    when: Option<Rule>,
    pub(super) kind: String,
    pub(super) summary: Option<Rule>,
    pub(super) payload: Option<Rule>,
    pub(super) redact: Vec<String>,
    pub(super) session: Option<Rule>,
    pub(super) tenant: Option<Rule>,
    pub(super) approvers: Approvers,
    pub self_approval: bool,
    pub(super) mode: Mode,
    pub(super) wait: Duration,
    pub(super) use_within: Duration,
}

impl GateSettings {
    pub fn has_tenant(&self) -> bool {
        self.tenant.is_some()
    }
}

impl Gate {
    pub fn has_tenant(&self) -> bool {
        self.tenant.is_some()
    }

    pub fn compile(
        settings: &GateSettings,
        default_kind: &str,
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let value = |key: &str, source: &Option<String>| {
            cx.optional(key, source, |source: &String, cx| Rule::compile(source, available, cx))
        };
        let tenant = match cx.namespace() {
            Some(_) if settings.tenant.is_some() => {
                return cx.key("tenant").fail("a namespace's tenant is its own name", "remove `tenant`");
            }
            Some(namespace) => Some(format!("\"{}\"", namespace.name)),
            None => settings.tenant.clone(),
        };
        let when =
            cx.optional("when", &settings.when, |source, cx| Rule::compile_condition(source, available, cx));
        let approvers = cx.optional("approvers", &settings.approvers, |approvers, cx| {
            Approvers::compile(approvers, settings.self_approval, cx)
        });
        let (summary, payload, session, tenant) = (
            value("summary", &settings.summary),
            value("payload", &settings.payload),
            value("session", &settings.session),
            value("tenant", &tenant),
        );
        Some(Self {
            wait: cx.period("wait", settings.wait, MAX_WAIT).unwrap_or(Duration::from_secs(180)),
            use_within: cx
                .period("use_within", settings.use_within, MAX_WAIT)
                .unwrap_or(Duration::from_secs(300)),
            when: when?,
            kind: settings.kind.clone().unwrap_or_else(|| default_kind.to_owned()),
            summary: summary?,
            payload: payload?,
            redact: settings.redact.to_vec(),
            session: session?,
            tenant: tenant?,
            approvers: approvers?.unwrap_or_default(),
            self_approval: settings.self_approval,
            mode: settings.mode,
        })
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        [&self.when, &self.summary, &self.payload, &self.session, &self.tenant].into_iter().flatten()
    }

    pub fn asks(&self, attributes: &Attributes) -> bool {
        self.when.as_ref().is_none_or(|when| when.holds(attributes) != Ok(false))
    }
}
