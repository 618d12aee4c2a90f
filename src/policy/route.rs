//! A route: a path, its methods, and the policy that it adds to its host's.

use std::sync::{Arc, OnceLock};

use bytestring::ByteString;

use super::body::BodySettings;
use super::mcp::McpSettings;
use super::path::PathRules;
use super::pattern::Pattern;
use super::policy_set::{Level, PolicyContext, backends, with_policy_keys};
use super::{BodyRule, Definitions, Mcp, PolicySet};
use crate::backend::Backend;
use crate::digest::{Digest, Digester};
use crate::identity::{Chain, TokenExchange, TokenExchangeSettings};
use crate::load::{ConfigContext, List};
use crate::rule::AvailableVariables;
use crate::telemetry::metrics::Counter;

with_policy_keys! {
    pub struct RouteSettings {
        /// For logs, metrics and backends. By default the path, after any methods.
        name: Option<String>,
        /// Such as `/orders/{id}` or `/files/*`.
        path: String,
        /// By default, all. `GET` covers `HEAD`.
        methods: Option<List<String>>,
        /// In place of the host's.
        authenticate: Option<List<String>>,
        /// In place of the host's.
        forward_credentials: Option<bool>,
        /// In place of the host's.
        token_exchange: Option<TokenExchangeSettings>,
        /// Makes `request.body` readable.
        body: Option<BodySettings>,
        /// Webhooks that may patch the body, in order.
        #[serde(default)]
        mutate: List<String>,
        mcp: Option<McpSettings>,
        /// Only log and count what this route's own `require` and `check` would refuse.
        #[serde(default)]
        shadow: bool,
    }
}

/// What a route takes from its host.
pub struct HostContext<'a> {
    pub name: &'a str,
    pub policy: &'a PolicySet,
    pub chain: &'a Arc<Chain>,
    pub forward_credentials: bool,
    pub token_exchange: Option<Arc<TokenExchange>>,
    pub path_rules: PathRules,
    /// Of the host's own policy, as it is written.
    pub digest: Digest,
}

pub struct Route {
    pub name: ByteString,
    pub template: ByteString,
    pub pattern: Pattern,
    methods: Option<Vec<String>>,
    pub chain: Arc<Chain>,
    pub forward_credentials: bool,
    pub token_exchange: Option<Arc<TokenExchange>>,
    /// `None` for the host's own policy, which takes the paths that match no route.
    pub policy: Option<PolicySet>,
    pub body: Option<BodyRule>,
    pub mutate: Vec<Arc<Backend>>,
    pub mcp: Option<Box<Mcp>>,
    /// Of the policy that an approval is bound to. Zero where nothing is gated.
    pub digest: Digest,
    /// How many of its own rules have a loop.
    pub looping_rules: usize,
    /// Looked up on first use, so that routes without traffic add no series.
    pub allows: OnceLock<Counter>,
}

impl Route {
    pub fn compile(
        settings: &RouteSettings,
        host: &HostContext,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let loops_before = cx.looping_rules();
        cx.key("path").warn_of_regex(&settings.path);
        let pattern = Pattern::parse(&settings.path, host.path_rules)
            .map_err(|(cause, fix)| cx.key("path").error(cause, fix))
            .ok();
        let params: Vec<String> =
            pattern.iter().flat_map(Pattern::params).map(|(_, name)| name.to_owned()).collect();
        let methods = settings.methods.as_ref().map(|methods| compile_methods(methods, &cx.key("methods")));
        let name = settings.name.clone().unwrap_or_else(|| match &settings.methods {
            Some(methods) => format!("{} {}", methods.join(",").to_ascii_uppercase(), settings.path),
            None => settings.path.clone(),
        });
        let chain = match &settings.authenticate {
            Some(names) => {
                Arc::new(Chain::compile(names, definitions.authenticators, &cx.key("authenticate")))
            }
            None => host.chain.clone(),
        };
        let is_mcp = settings.mcp.is_some();
        let (default_body, dotted) = (BodySettings::default(), format!("{}.{name}", host.name));
        let body = settings.body.as_ref().or(is_mcp.then_some(&default_body));
        let available = AvailableVariables {
            request: true,
            body: body.is_some(),
            mcp: is_mcp,
            params: pattern.as_ref().map(|_| params.as_slice()),
            ..AvailableVariables::default()
        };
        let context = PolicyContext { name: &dotted, level: Level::Route, available };
        let policy = PolicySet {
            shadow: settings.shadow,
            ..PolicySet::compile(settings.policy_keys(), context, definitions, cx)
        };
        let mcp = settings.mcp.as_ref().map(|mcp| {
            let scopes = [&host.policy.scopes[..], &policy.scopes].concat();
            Box::new(Mcp::compile(mcp, context, &chain, scopes, definitions, &cx.key("mcp")))
        });
        let token_exchange = super::exchange::compile(&settings.token_exchange, chain.members(), cx);
        let mut route = Self {
            name: name.into(),
            token_exchange: token_exchange.or_else(|| host.token_exchange.clone()),
            template: settings.path.as_str().into(),
            methods,
            chain,
            forward_credentials: settings.forward_credentials.unwrap_or(host.forward_credentials),
            body: body.map(|body| BodyRule::compile(body, is_mcp, &cx.key("body"))),
            mutate: compile_mutate(settings, definitions, &cx.key("mutate")),
            mcp,
            policy: Some(policy),
            pattern: pattern?,
            ..Self::unmatched(host, definitions, None)
        };
        route.looping_rules = cx.looping_rules() - loops_before;
        route.seal(host, definitions, cx);
        Some(route)
    }

    /// The route of requests that match no other. With a `cx`, its mistakes are reported there.
    pub fn unmatched(host: &HostContext, definitions: &Definitions, cx: Option<&ConfigContext>) -> Self {
        let mut route = Self {
            name: ByteString::new(),
            template: ByteString::from_static("/*"),
            pattern: Pattern::default(),
            methods: None,
            chain: host.chain.clone(),
            forward_credentials: host.forward_credentials,
            token_exchange: host.token_exchange.clone(),
            policy: None,
            body: None,
            mutate: Vec::new(),
            mcp: None,
            digest: Digest::default(),
            looping_rules: 0,
            allows: OnceLock::new(),
        };
        if let Some(cx) = cx {
            route.seal(host, definitions, cx);
        }
        route
    }

    pub fn takes(&self, method: &str) -> bool {
        self.methods.as_ref().is_none_or(|methods| methods.iter().any(|known| known == method))
    }

    pub fn shares_method_with(&self, other: &Self) -> bool {
        self.methods.as_ref().is_none_or(|methods| methods.iter().any(|method| other.takes(method)))
    }

    /// Whether a request on this route can be held to `other` as well, by its limits, scopes, rules and headers
    /// alone. Backends and approvers are told of one path, and the upstream gets one credential.
    pub fn can_be_judged_with(&self, other: &Self) -> bool {
        let is_local = |route: &Self| {
            route.mcp.is_none() && route.mutate.is_empty() && route.policy.iter().all(PolicySet::is_local)
        };
        let credentials = |route: &Self| {
            let members: Vec<_> =
                route.chain.members().map(|member| Arc::as_ptr(member).cast::<()>()).collect();
            let exchange = route.token_exchange.as_ref().map(Arc::as_ptr);
            (members, route.chain.anonymous, route.forward_credentials, exchange)
        };
        is_local(self) && is_local(other) && other.body.is_none() && credentials(self) == credentials(other)
    }

    /// Its own policy set and those of its tools.
    pub fn policy_sets(&self) -> impl Iterator<Item = &PolicySet> {
        self.policy.iter().chain(self.mcp.iter().flat_map(|mcp| mcp.policy_sets()))
    }

    /// Checks the gates against who can call the route, and notes the policy that approvals are bound to.
    fn seal(&mut self, host: &HostContext, definitions: &Definitions, cx: &ConfigContext) {
        let gates: Vec<_> =
            self.policy_sets().chain([host.policy]).filter_map(|policy| policy.approve.as_ref()).collect();
        if gates.is_empty() {
            return;
        }
        if self.chain.members().next().is_none() && self.chain.anonymous {
            cx.error(
                "an approval is bound to its requester, and here callers are anonymous",
                "name an authenticator",
            );
        }
        let mut outer = self.policy.iter().chain([host.policy]).filter_map(|policy| policy.approve.as_ref());
        let is_covered = outer.any(|gate| gate.has_tenant()) || gates.iter().all(|gate| gate.has_tenant());
        if definitions.approvers_have_tenants && !is_covered {
            cx.error(
                "approvers have tenants, and a gate here names none, so all tenants would share its records",
                "give the gate a `tenant`, such as claims.org, or a fixed name such as '\"staff\"'",
            );
        }
        if gates.iter().any(|gate| gate.self_approval)
            && definitions.approvers.is_some_and(|approvers| approvers.overlaps(&self.chain))
        {
            cx.error(
                "with `self_approval`, a caller could approve itself with the credential that it holds",
                "give `approvals.authenticate` an authenticator of its own, with another issuer, audience or set of users",
            );
        }
        let own = self.policy.as_ref().map(|_| cx.digest_without(&[]).0);
        self.digest = Digester::new().field(host.digest.0).optional(own).finish();
    }
}

fn compile_methods(written: &[String], cx: &ConfigContext) -> Vec<String> {
    const KNOWN: [&str; 19] = [
        "GET",
        "HEAD",
        "POST",
        "PUT",
        "PATCH",
        "DELETE",
        "OPTIONS",
        "CONNECT",
        "TRACE",
        "QUERY",
        "PURGE",
        "PROPFIND",
        "PROPPATCH",
        "MKCOL",
        "COPY",
        "MOVE",
        "LOCK",
        "UNLOCK",
        "REPORT",
    ];
    if written.is_empty() {
        cx.error("`methods` is empty", "remove it to take every method");
    }
    // A misspelt method would leave the real one without this route's rules.
    let mut methods = cx.each(written, |method, cx| match method.to_ascii_uppercase() {
        method if KNOWN.contains(&method.as_str()) => Some(method),
        _ => cx.fail(format!("{method:?} is not an HTTP method"), crate::load::suggest(method, KNOWN)),
    });
    methods.extend(methods.iter().any(|method| method == "GET").then(|| "HEAD".to_owned()));
    methods
}

fn compile_mutate(
    settings: &RouteSettings,
    definitions: &Definitions,
    cx: &ConfigContext,
) -> Vec<Arc<Backend>> {
    let mutate = backends(&settings.mutate, definitions, cx);
    for backend in &mutate {
        let name = backend.name();
        if !backend.can_mutate || backend.shadow {
            cx.error(
                format!("`{name}` cannot patch a request"),
                "use a `webhook` backend that is not in shadow mode",
            );
        } else if settings.mcp.is_none() && !(settings.body.is_some() && backend.sends_body()) {
            cx.error(
                format!("`{name}` would not see the body"),
                "give the route `body: {}` and the backend `send: {body: true}`",
            );
        }
    }
    mutate
}
