//! A route: a path, its methods, and the policy that it adds to its host's.

use std::sync::{Arc, OnceLock};

use bytestring::ByteString;

use super::body::BodySettings;
use super::denials::{DenialResponses, DenialsSettings};
use super::login::{Login, LoginSettings};
use super::mcp::McpSettings;
use super::methods::Methods;
use super::path::PathRules;
use super::pattern::Pattern;
use super::policy_set::{Level, PolicyContext, backends, with_policy_keys};
use super::respond::{Respond, RespondSettings};
use super::upstream_token::{UpstreamToken, UpstreamTokenSettings};
use super::{BodyRule, Definitions, Mcp, Path, PolicySet};
use crate::backend::{Backend, Lookup};
use crate::digest::{Digest, Digester};
use crate::identity::{Chain, TokenExchange, TokenExchangeSettings};
use crate::load::{ConfigContext, List};
use crate::request::Pair;
use crate::rule::AvailableVariables;
use crate::telemetry::metrics::Counter;

with_policy_keys! {
    pub struct RouteSettings {
        /// For logs, metrics and backends. By default the path, after any methods.
        name: Option<String>,
        /// Such as `/orders/{id}`, `/jobs/{id}:cancel` or `/files/*`.
        pub(super) path: String,
        /// By default, all. `GET` covers `HEAD`.
        pub(super) methods: Option<List<String>>,
        /// The policy of the next less specific route applies too.
        pub(super) inherit: Option<bool>,
        /// In place of the host's.
        authenticate: Option<List<String>>,
        /// In place of the host's.
        forward_credentials: Option<bool>,
        /// In place of the host's.
        token_exchange: Option<TokenExchangeSettings>,
        /// In place of the host's.
        pub(super) login: Option<LoginSettings>,
        /// In place of the host's.
        pub(super) upstream_token: Option<UpstreamTokenSettings>,
        /// Each in place of the host's for the same reason code.
        #[serde(default)]
        denials: DenialsSettings,
        /// Answer a request that passes the policy, in place of the upstream.
        respond: Option<RespondSettings>,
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

impl RouteSettings {
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| match &self.methods {
            Some(methods) => format!("{} {}", methods.join(",").to_ascii_uppercase(), self.path),
            None => self.path.clone(),
        })
    }

    /// The keys that guard this route, and that `other` does not repeat.
    pub fn guards_lacking_in(&self, other: &Self) -> impl Iterator<Item = &'static str> {
        let lacks = |ours: &[String], theirs: &[String]| ours.iter().any(|item| !theirs.contains(item));
        let rules = |route: &Self| Vec::from_iter(route.require.iter().map(|each| each.rule().to_owned()));
        let needs_a_caller =
            self.authenticate.as_ref().is_some_and(|names| !names.contains(&"anonymous".into()));
        let guards = [
            ("authenticate", needs_a_caller && other.authenticate.is_none()),
            ("scopes", lacks(&self.scopes, &other.scopes)),
            ("require", lacks(&rules(self), &rules(other))),
            ("check", lacks(&self.check, &other.check)),
            ("approve", self.approve.is_some() && other.approve.is_none()),
        ];
        guards.into_iter().filter_map(|(key, is_lacking)| is_lacking.then_some(key))
    }
}

/// What a route takes from its host.
pub struct HostContext<'a> {
    pub name: &'a str,
    pub policy: &'a PolicySet,
    /// The route of requests that match no other. It has the host's value of each key that a route may replace.
    pub fallback: &'a Route,
    pub path_rules: PathRules,
    /// Of the host's own policy, as it is written.
    pub digest: Digest,
    /// The host's `routes`.
    pub routes: ConfigContext<'a>,
}

/// Where a route stands among its host's.
#[derive(Clone)]
pub struct Placement {
    pub index: usize,
    /// `None` if it has a mistake.
    pub pattern: Option<Pattern>,
    pub methods: Methods,
    pub parent: Option<Arc<Route>>,
}

#[derive(Default)]
pub struct Route {
    pub name: ByteString,
    pub template: ByteString,
    /// Its place under `routes`. `None` for the host's own policy, which takes the paths that match no route.
    pub index: Option<usize>,
    pub pattern: Pattern,
    pub methods: Methods,
    pub chain: Arc<Chain>,
    pub forward_credentials: bool,
    pub token_exchange: Option<Arc<TokenExchange>>,
    pub login: Option<Arc<Login>>,
    pub upstream_token: Option<Arc<UpstreamToken>>,
    pub denials: Option<Arc<DenialResponses>>,
    /// The routes that it inherits from, the least specific first.
    pub ancestors: Vec<Arc<Route>>,
    pub policy: Option<PolicySet>,
    pub body: Option<BodyRule>,
    pub mutate: Vec<Arc<Backend>>,
    pub mcp: Option<Box<Mcp>>,
    pub respond: Option<Box<Respond>>,
    /// Whether anything that applies to it reads a lookup.
    pub has_lookups: bool,
    pub has_metadata: bool,
    /// Of the policy that an approval is bound to. Zero where nothing is gated.
    pub digest: Digest,
    /// Whether any rule that applies to it has a loop.
    pub loops: bool,
    /// Looked up on first use, so that routes without traffic add no series.
    pub allows: OnceLock<Counter>,
}

impl Route {
    pub fn compile(
        settings: &RouteSettings,
        placement: Placement,
        host: &HostContext,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let Placement { index, pattern, methods, parent } = placement;
        let (loops_before, name) = (cx.looping_rules(), settings.name());
        let base = parent.as_deref().unwrap_or(host.fallback);
        let ancestors: Vec<_> = base.ancestors.iter().chain(&parent).cloned().collect();
        let params = pattern.as_ref().map(|pattern| param_names(pattern, &ancestors, &cx.key("path")));
        let chain = match &settings.authenticate {
            Some(names) => {
                Arc::new(Chain::compile(names, definitions.authenticators, &cx.key("authenticate")))
            }
            None => base.chain.clone(),
        };
        let is_mcp = settings.mcp.is_some();
        let (default_body, dotted) = (BodySettings::default(), format!("{}.{name}", host.name));
        let body = settings.body.as_ref().or(is_mcp.then_some(&default_body));
        let body = body.map(|body| BodyRule::compile(body, is_mcp, &cx.key("body"))).or(base.body.clone());
        let available = AvailableVariables {
            request: true,
            body: body.is_some(),
            mcp: is_mcp,
            params: params.as_deref(),
            lookups: Some(definitions.lookups.names()),
            ..AvailableVariables::default()
        };
        let context = PolicyContext { name: &dotted, level: Level::Route, available };
        let policy = PolicySet {
            shadow: settings.shadow,
            ..PolicySet::compile(settings.policy_keys(), context, definitions, cx)
        };
        let mcp = settings.mcp.as_ref().map(|mcp| {
            let policies = [host.policy].into_iter().chain(base.policies()).chain([&policy]);
            let scopes = policies.flat_map(|policy| policy.scopes.clone()).collect();
            Box::new(Mcp::compile(mcp, context, &chain, scopes, definitions, &cx.key("mcp")))
        });
        let token_exchange = super::exchange::compile(&settings.token_exchange, chain.members(), cx);
        let login = cx.optional("login", &settings.login, Login::compile).flatten();
        let upstream_token = cx.optional("upstream_token", &settings.upstream_token, |token, cx| {
            UpstreamToken::compile(token, host.name, available, definitions, cx)
        });
        let respond = cx.optional("respond", &settings.respond, |respond, cx| {
            Respond::compile(respond, available, definitions, cx)
        });
        let mut route = Self {
            name: name.into(),
            template: settings.path.as_str().into(),
            index: Some(index),
            methods,
            chain,
            forward_credentials: settings.forward_credentials.unwrap_or(base.forward_credentials),
            token_exchange: token_exchange.or_else(|| base.token_exchange.clone()),
            login: login.map(Arc::new).or_else(|| base.login.clone()),
            upstream_token: upstream_token.flatten().map(Arc::new).or_else(|| base.upstream_token.clone()),
            denials: DenialResponses::compile(&settings.denials, &base.denials, params.as_deref(), cx),
            ancestors,
            policy: Some(policy),
            body,
            mutate: compile_mutate(settings, definitions, &cx.key("mutate")),
            mcp,
            respond: respond.flatten().map(Box::new),
            pattern: pattern?,
            ..Self::default()
        };
        route.loops = base.loops || cx.looping_rules() > loops_before;
        route.check_combinations(base, cx);
        route.seal(host, definitions, cx);
        Some(route)
    }

    /// The path's parameters, and those that its ancestors' rules know by other names.
    pub fn params(&self, path: &Path) -> Vec<Pair> {
        let mut params: Vec<Pair> = self.pattern.values(path).collect();
        for param in self.ancestors.iter().flat_map(|route| route.pattern.values(path)) {
            if !params.contains(&param) {
                params.push(param);
            }
        }
        params
    }

    /// Whether a request on this route can be held to `other` as well, by its limits, scopes, rules and headers
    /// alone. Backends, lookups and approvers are told of one path, and the upstream gets one credential.
    pub fn can_be_judged_with(&self, other: &Self) -> bool {
        let is_local = |route: &Self| {
            let is_plain = route.mcp.is_none() && route.mutate.is_empty() && route.respond.is_none();
            is_plain && !route.has_lookups && route.policies().all(PolicySet::is_local)
        };
        let credentials = |route: &Self| {
            let members: Vec<_> =
                route.chain.members().map(|member| Arc::as_ptr(member).cast::<()>()).collect();
            let exchange = route.token_exchange.as_ref().map(Arc::as_ptr);
            let token = route.upstream_token.as_ref().map(Arc::as_ptr);
            (members, route.chain.anonymous, route.forward_credentials, exchange, token)
        };
        is_local(self) && is_local(other) && other.body.is_none() && credentials(self) == credentials(other)
    }

    /// The policy sets of its ancestors, and then its own.
    pub fn policies(&self) -> impl Iterator<Item = &PolicySet> {
        self.ancestors.iter().filter_map(|route| route.policy.as_ref()).chain(&self.policy)
    }

    /// The same, and those of its tools.
    pub fn policy_sets(&self) -> impl Iterator<Item = &PolicySet> {
        self.policies().chain(self.mcp.iter().flat_map(|mcp| mcp.policy_sets()))
    }

    /// Those that its upstream token and its `respond` read.
    pub fn own_lookups(&self) -> impl Iterator<Item = &Arc<Lookup>> {
        let for_token = self.upstream_token.iter().filter(|_| self.respond.is_none());
        let for_token = for_token.flat_map(|token| &token.lookups);
        for_token.chain(self.respond.iter().flat_map(|respond| &respond.lookups))
    }

    fn check_combinations(&self, parent: &Self, cx: &ConfigContext) {
        if parent.mcp.is_some() || !parent.mutate.is_empty() {
            cx.key("inherit").error(
                format!("`{}` has `mcp` or `mutate`, which cannot be inherited", parent.name),
                "repeat its policy here, and write `inherit: false`",
            );
        }
        if self.respond.is_some() && (self.mcp.is_some() || !self.mutate.is_empty()) {
            cx.key("respond").error(
                "a route with `respond` has no upstream, so `mcp` and `mutate` would do nothing",
                "remove one of them",
            );
        }
    }

    /// Notes what follows from the whole of its policy, and checks the gates against who can call the route.
    pub fn seal(&mut self, host: &HostContext, definitions: &Definitions, cx: &ConfigContext) {
        let reads_lookups = self.policy_sets().chain([host.policy]).any(|policy| !policy.lookups.is_empty());
        let has_metadata = self.policy_sets().chain([host.policy]).any(|policy| !policy.metadata.is_empty());
        self.has_metadata = has_metadata;
        self.has_lookups = reads_lookups || self.own_lookups().next().is_some();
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
        let mut outer = self.policies().chain([host.policy]).filter_map(|policy| policy.approve.as_ref());
        let is_covered = outer.any(|gate| gate.has_tenant()) || gates.iter().all(|gate| gate.has_tenant());
        drop(outer);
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
        let written = |index| host.routes.index(index).digest_without(&UNBOUND_KEYS).0;
        let mut digest = Digester::new();
        digest.field(host.digest.0).optional(self.index.map(written));
        for ancestor in &self.ancestors {
            digest.optional(ancestor.index.map(written));
        }
        self.digest = digest.finish();
    }
}

/// The keys of a route that may change while an approval waits. What it inherits is bound apart from `inherit`.
const UNBOUND_KEYS: [&str; 4] = ["inherit", "login", "denials", "upstream_token"];

fn param_names(pattern: &Pattern, ancestors: &[Arc<Route>], cx: &ConfigContext) -> Vec<String> {
    let mut names: Vec<String> = pattern.params().map(|(_, name)| name.to_owned()).collect();
    for ancestor in ancestors {
        for (position, name) in ancestor.pattern.params() {
            match pattern.params().find(|(_, own)| *own == name) {
                None => names.push(name.to_owned()),
                Some((own, _))
                    if own == position && pattern.segments[own] == ancestor.pattern.segments[own] => {}
                Some(_) => cx.error(
                    format!(
                        "`{{{name}}}` would have another value here than in `{}`, which this route inherits",
                        ancestor.name
                    ),
                    "rename one of the two parameters",
                ),
            }
        }
    }
    names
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
