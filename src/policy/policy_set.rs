//! The policy keys that a host, a route and an MCP tool share. They add up, and all must pass.

use std::collections::HashSet;
use std::sync::Arc;

use bytestring::ByteString;
use indexmap::IndexMap;

use super::Definitions;
use super::headers::HeaderMapping;
use super::rate_limit::{RateLimit, RateLimitSettings};
use super::requirement::{Requirement, RequirementSettings};
use crate::approval::{Gate, GateSettings};
use crate::backend::{Backend, Lookup};
use crate::decision::Labels;
use crate::load::{ConfigContext, suggest};
use crate::rule::{AvailableVariables, Rule};

/// Declares settings that have the shared keys. serde's `flatten` would stop unknown keys from being errors.
macro_rules! with_policy_keys {
    ($(#[$meta:meta])* pub struct $name:ident { $($field:tt)* }) => {
        $(#[$meta])*
        #[derive(Debug, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($field)*
            /// The caller must have all of these.
            #[serde(default)]
            scopes: $crate::load::List<String>,
            /// CEL conditions that must all be true. `{rule, status, message}` says how one refuses.
            #[serde(default)]
            require: $crate::load::List<$crate::policy::requirement::RequirementSettings>,
            /// Backends to ask, in order.
            #[serde(default)]
            check: $crate::load::List<String>,
            /// Hold the request until a person approves it.
            approve: Option<$crate::approval::GateSettings>,
            #[serde(default)]
            rate_limit: $crate::load::List<$crate::policy::rate_limit::RateLimitSettings>,
            /// Headers for the upstream. Each value is a CEL expression.
            #[serde(default)]
            headers: indexmap::IndexMap<String, String>,
            /// Envoy's dynamic metadata for an allowed request. Each value is a CEL expression.
            #[serde(default)]
            metadata: indexmap::IndexMap<String, String>,
        }

        impl $name {
            fn policy_keys(&self) -> $crate::policy::policy_set::PolicyKeys<'_> {
                $crate::policy::policy_set::PolicyKeys {
                    scopes: &self.scopes,
                    require: &self.require,
                    check: &self.check,
                    approve: &self.approve,
                    rate_limit: &self.rate_limit,
                    headers: &self.headers,
                    metadata: &self.metadata,
                }
            }
        }
    };
}
pub(super) use with_policy_keys;

pub struct PolicyKeys<'a> {
    pub scopes: &'a [String],
    pub require: &'a [RequirementSettings],
    pub check: &'a [String],
    pub approve: &'a Option<GateSettings>,
    pub rate_limit: &'a [RateLimitSettings],
    pub headers: &'a IndexMap<String, String>,
    pub metadata: &'a IndexMap<String, String>,
}

/// Where a policy set stands.
#[derive(Clone, Copy)]
pub struct PolicyContext<'a> {
    /// Dotted from the host down. It is the same across reloads and replicas.
    pub name: &'a str,
    pub level: Level,
    pub available: AvailableVariables<'a>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Host,
    Route,
    Tool,
}

pub struct PolicySet {
    pub scopes: Vec<String>,
    pub require: Vec<Requirement>,
    pub check: Vec<Arc<Backend>>,
    pub approve: Option<Box<Gate>>,
    pub rate_limits: Vec<RateLimit>,
    pub headers: Arc<HeaderMapping>,
    pub metadata: Vec<(ByteString, Rule)>,
    /// Those that any of its expressions read.
    pub lookups: Vec<Arc<Lookup>>,
    /// Its `require` and `check` only report what they would refuse. It covers no other policy set.
    pub shadow: bool,
}

impl PolicySet {
    pub fn compile(
        keys: PolicyKeys,
        context: PolicyContext,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Self {
        let PolicyContext { name, level, available } = context;
        let scope = |scope: &String, cx: &ConfigContext| match scope
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
        {
            true if !scope.is_empty() => Some(scope.clone()),
            _ => cx.fail(format!("{scope:?} is not one scope"), "write several as a list: [a, b]"),
        };
        let approve = cx.optional("approve", keys.approve, |gate, cx| {
            if definitions.approvers.is_none() {
                cx.error(
                    "nobody could approve this",
                    match cx.namespace() {
                        Some(_) => "have the platform set the namespace's `allow_approvals`",
                        None => "add `approvals: {authenticate: NAME}` at the top of the file",
                    },
                );
            } else if gate.has_tenant() && !definitions.approvers_have_tenants {
                cx.key("tenant").error(
                    "no approver has a tenant, so nobody could approve this",
                    "set `approvals.tenant` to a rule such as claims.org",
                );
            }
            Gate::compile(gate, name, available, cx).map(Box::new)
        });
        // Limits come before the body is read, except on a tool, which only the body names.
        let available_early = AvailableVariables { lookups: None, ..available };
        let for_limits = if level == Level::Tool {
            available_early
        } else {
            AvailableVariables { body: false, mcp: false, ..available_early }
        };
        let mut rate_limits = cx
            .key("rate_limit")
            .each(keys.rate_limit, |limit, cx| RateLimit::compile(limit, name, for_limits, definitions, cx));
        // Equal limits share a counter, which one request must not spend twice.
        let mut seen = HashSet::new();
        rate_limits.retain(|limit| seen.insert(limit.id));
        let metadata = keys.metadata.iter().filter_map(|(name, source)| {
            let cx = cx.key("metadata").key(name);
            let rule = Rule::compile(source, available, &cx);
            cx.check(Labels::metadata_key(name), "choose another name").zip(rule)
        });
        let mut policy = Self {
            scopes: cx.key("scopes").each(keys.scopes, scope),
            require: cx
                .key("require")
                .each(keys.require, |rule, cx| Requirement::compile(rule, available, cx)),
            check: backends(keys.check, definitions, &cx.key("check")),
            approve: approve.flatten(),
            rate_limits,
            headers: HeaderMapping::compile(keys.headers, available, &cx.key("headers")),
            metadata: metadata.collect(),
            lookups: Vec::new(),
            shadow: false,
        };
        policy.lookups = definitions.lookups.read_by(policy.rules(), available, cx);
        policy
    }

    /// The expressions whose values go on with an allowed request.
    pub fn outputs(&self) -> impl Iterator<Item = &Rule> {
        self.headers.entries().chain(&self.metadata).map(|(_, rule)| rule)
    }

    /// The expressions that shadow mode does not cover, and those of `require` unless it is in shadow mode.
    pub fn enforced_rules(&self) -> impl Iterator<Item = &Rule> {
        let required = self.require.iter().filter(|_| !self.shadow).map(|requirement| &requirement.rule);
        required.chain(self.outputs()).chain(self.approve.iter().flat_map(|gate| gate.rules()))
    }

    /// Those of `require` and `approve`.
    fn conditions(&self) -> impl Iterator<Item = &Rule> {
        let required = self.require.iter().map(|requirement| &requirement.rule);
        required.chain(self.approve.iter().flat_map(|gate| gate.rules()))
    }

    fn rules(&self) -> impl Iterator<Item = &Rule> {
        let keys = self.rate_limits.iter().filter_map(|limit| limit.key.as_ref());
        self.conditions().chain(self.outputs()).chain(keys)
    }

    /// It asks no backend and no person.
    pub fn is_local(&self) -> bool {
        self.check.is_empty() && self.approve.is_none()
    }

    /// The names of all the headers that it can set.
    pub fn header_names(&self) -> impl Iterator<Item = &ByteString> {
        self.headers
            .entries()
            .map(|(name, _)| name)
            .chain(self.check.iter().flat_map(|backend| backend.upstream_headers()))
    }

    /// The names of the client's headers that it reads or sends on.
    pub fn headers_read(&self) -> impl Iterator<Item = &str> {
        let sent = self.check.iter().flat_map(|backend| backend.sent_headers()).map(|name| &**name);
        let looked_up = self.lookups.iter().flat_map(|lookup| lookup.headers_read());
        self.rules().flat_map(|rule| rule.reads().headers()).map(String::as_str).chain(sent).chain(looked_up)
    }
}

pub fn backends(names: &[String], definitions: &Definitions, cx: &ConfigContext) -> Vec<Arc<Backend>> {
    cx.each(names, |name, cx| match definitions.backends.get(name) {
        Some(backend) => backend.clone(),
        None => cx.fail(format!("there is no backend `{name}`"), suggest(name, definitions.backends.keys())),
    })
}
