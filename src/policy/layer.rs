//! The policy keys that a host, a route and an MCP tool share. They add up, and all must pass.

use std::collections::HashSet;
use std::sync::Arc;

use bytestring::ByteString;
use indexmap::IndexMap;

use super::Parts;
use super::headers::Mapping;
use super::rate_limit::{RateLimit, RateLimitSettings};
use crate::approval::{Gate, GateSettings};
use crate::backend::Backend;
use crate::rule::{Available, Rule};
use crate::setting::{Site, suggest};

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
            scopes: $crate::setting::List<String>,
            /// CEL conditions that must all be true.
            #[serde(default)]
            require: $crate::setting::List<String>,
            /// Backends to ask, in order.
            #[serde(default)]
            check: $crate::setting::List<String>,
            /// Hold the request until a person approves it.
            approve: Option<$crate::approval::GateSettings>,
            #[serde(default)]
            rate_limit: $crate::setting::List<$crate::policy::rate_limit::RateLimitSettings>,
            /// Headers for the upstream. Each value is a CEL expression.
            #[serde(default)]
            headers: indexmap::IndexMap<String, String>,
        }

        impl $name {
            fn policy_keys(&self) -> $crate::policy::layer::PolicyKeys<'_> {
                $crate::policy::layer::PolicyKeys {
                    scopes: &self.scopes,
                    require: &self.require,
                    check: &self.check,
                    approve: &self.approve,
                    rate_limit: &self.rate_limit,
                    headers: &self.headers,
                }
            }
        }
    };
}
pub(super) use with_policy_keys;

pub struct PolicyKeys<'a> {
    pub scopes: &'a [String],
    pub require: &'a [String],
    pub check: &'a [String],
    pub approve: &'a Option<GateSettings>,
    pub rate_limit: &'a [RateLimitSettings],
    pub headers: &'a IndexMap<String, String>,
}

/// Where a layer stands.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    /// Dotted from the host down. It is the same across reloads and replicas.
    pub name: &'a str,
    pub level: Level,
    pub available: Available<'a>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Host,
    Route,
    Tool,
}

pub struct Layer {
    pub scopes: Vec<String>,
    pub require: Vec<Rule>,
    pub check: Vec<Arc<Backend>>,
    pub approve: Option<Box<Gate>>,
    pub rate_limits: Vec<RateLimit>,
    pub headers: Arc<Mapping>,
    /// Its `require` and `check` only report what they would refuse. Never inherited.
    pub shadow: bool,
}

impl Layer {
    pub fn compile(keys: PolicyKeys, place: Place, parts: &Parts, site: &Site) -> Self {
        let Place { name, level, available } = place;
        let scope = |scope: &String, site: &Site| match scope
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
        {
            true if !scope.is_empty() => Some(scope.clone()),
            _ => site.fail(format!("{scope:?} is not one scope"), "write several as a list: [a, b]"),
        };
        let approve = site.optional("approve", keys.approve, |gate, site| {
            if parts.approvers.is_none() {
                site.mistake(
                    "nobody could approve this",
                    "add `approvals: {authenticate: NAME}` at the top of the file",
                );
            }
            Gate::compile(gate, name, available, site).map(Box::new)
        });
        // Limits come before the body is read, except on a tool, which only the body names.
        let for_limits =
            if level == Level::Tool { available } else { Available { body: false, mcp: false, ..available } };
        let mut rate_limits = site
            .key("rate_limit")
            .each(keys.rate_limit, |limit, site| RateLimit::compile(limit, name, for_limits, parts, site));
        // Equal limits share a counter, which one request must not spend twice.
        let mut seen = HashSet::new();
        rate_limits.retain(|limit| seen.insert(limit.id));
        Self {
            scopes: site.key("scopes").each(keys.scopes, scope),
            require: site
                .key("require")
                .each(keys.require, |source, site| Rule::compile_condition(source, available, site)),
            check: backends(keys.check, parts, &site.key("check")),
            approve: approve.flatten(),
            rate_limits,
            headers: Mapping::compile(keys.headers, available, &site.key("headers")),
            shadow: false,
        }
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
        let rules = (self.require.iter().chain(self.headers.entries().map(|(_, rule)| rule)))
            .chain(self.approve.iter().flat_map(|gate| gate.rules()))
            .chain(self.rate_limits.iter().filter_map(|limit| limit.key.as_ref()));
        let sent = self.check.iter().flat_map(|backend| backend.sent_headers()).map(|name| &**name);
        rules.flat_map(|rule| &rule.reads().headers).map(String::as_str).chain(sent)
    }
}

pub fn backends(names: &[String], parts: &Parts, site: &Site) -> Vec<Arc<Backend>> {
    site.each(names, |name, site| match parts.backends.get(name) {
        Some(backend) => backend.clone(),
        None => site.fail(format!("there is no backend `{name}`"), suggest(name, parts.backends.keys())),
    })
}
