//! A host: its routes, its public paths, and the policy for all the rest.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::login::{Login, LoginSettings};
use super::managed::ManagedHeaders;
use super::mcp::METADATA_PATH;
use super::path::PathRules;
use super::pattern::Pattern;
use super::policy_set::{Level, PolicyContext, with_policy_keys};
use super::route::{HostContext, RouteSettings};
use super::router::Router;
use super::upstream_token::{UPSTREAM_JWKS_PATH, UpstreamToken, UpstreamTokenSettings};
use super::{Definitions, Path, PolicySet, Route};
use crate::identity::{Authenticator, Chain, TokenExchangeSettings};
use crate::load::{ConfigContext, Fingerprint, List};
use crate::rule::AvailableVariables;
use crate::telemetry::metrics::Counter;

with_policy_keys! {
    pub struct HostSettings {
        pub name: String,
        /// Names such as `shop.example.com` or `*.example.com`; `"*"` is any host. With `[]`, only the
        /// context extension `doorward.host` picks this host.
        pub domains: List<String>,
        /// Any one of these authenticators. `anonymous` lets callers in without a credential.
        authenticate: Option<List<String>>,
        /// Paths that need no credential and pass no rule.
        #[serde(default)]
        public: List<String>,
        #[serde(default)]
        routes: List<RouteSettings>,
        #[serde(default)]
        unmatched: Unmatched,
        /// Where a browser is sent in place of a 401.
        login: Option<LoginSettings>,
        /// Leave the credential in the request for the upstream.
        #[serde(default)]
        forward_credentials: bool,
        /// Let CORS preflights through without a credential.
        #[serde(default)]
        allow_preflight: bool,
        /// Take `%2F` in a path as part of its segment.
        #[serde(default)]
        allow_encoded_slashes: bool,
        /// Take `%5C` in a path as part of its segment.
        #[serde(default)]
        allow_encoded_backslashes: bool,
        #[serde(default)]
        case_insensitive_paths: bool,
        /// Clients' headers that start with one of these are removed. Default: `x-auth-` and `x-user-`.
        managed_prefixes: Option<List<String>>,
        /// Send the upstream a short-lived JWT that names the caller.
        upstream_token: Option<UpstreamTokenSettings>,
        /// Trade the caller's token for one that is meant for the upstream (RFC 8693).
        token_exchange: Option<TokenExchangeSettings>,
    }
}

/// The keys of a host that may change while an approval waits. Any other key is part of its binding.
const UNBOUND_KEYS: [&str; 13] = [
    "name",
    "domains",
    "public",
    "routes",
    "unmatched",
    "login",
    "forward_credentials",
    "allow_preflight",
    "allow_encoded_slashes",
    "allow_encoded_backslashes",
    "case_insensitive_paths",
    "managed_prefixes",
    "upstream_token",
];

/// What a request gets when it matches no route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Unmatched {
    /// The host's own policy.
    #[default]
    Host,
    Deny,
}

pub struct Host {
    pub name: ByteString,
    pub policy: PolicySet,
    pub path_rules: PathRules,
    pub managed: Arc<ManagedHeaders>,
    pub login: Option<Login>,
    pub allow_preflight: bool,
    pub upstream_token: Option<UpstreamToken>,
    /// `None` under `unmatched: deny`.
    pub unmatched: Option<Arc<Route>>,
    /// Counts the requests that pass without a route: public paths and preflights.
    pub public_allows: OnceLock<Counter>,
    /// Whether a rule of its own, which runs on all its routes, has a loop.
    pub loops: bool,
    router: Router<Entry>,
    routes: Vec<Arc<Route>>,
    authenticators: Vec<Arc<dyn Authenticator>>,
    documents: Vec<(String, Value)>,
}

enum Entry {
    Public(Pattern),
    Route(Arc<Route>),
}

pub enum RouteMatch<'a> {
    Public,
    Route(&'a Arc<Route>),
    /// No route matches, and the host refuses such requests.
    Nothing,
}

/// Another route that some server would find for a path, and the path as that server reads it.
pub struct OtherReading<'a, 'p> {
    pub route: &'a Route,
    pub path: Path<'p>,
}

impl RouteMatch<'_> {
    /// Whether a request without a credential can pass.
    fn is_open(&self) -> bool {
        match self {
            Self::Public => true,
            Self::Route(route) => route.chain.anonymous,
            Self::Nothing => false,
        }
    }
}

impl PartialEq for RouteMatch<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Route(ours), Self::Route(theirs)) => Arc::ptr_eq(ours, theirs),
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

impl Host {
    pub fn compile(settings: &HostSettings, definitions: &Definitions, cx: &ConfigContext) -> Self {
        let (name, loops_before) = (settings.name.as_str(), cx.looping_rules());
        let chain = Arc::new(match &settings.authenticate {
            Some(names) => Chain::compile(names, definitions.authenticators, &cx.key("authenticate")),
            None => {
                let fix = "name an authenticator, or write `authenticate: [anonymous]` if that is meant";
                cx.error(format!("the host `{name}` has no `authenticate`"), fix);
                Chain::default()
            }
        });
        let path_rules = PathRules {
            encoded_slashes: settings.allow_encoded_slashes,
            encoded_backslashes: settings.allow_encoded_backslashes,
            case_insensitive: settings.case_insensitive_paths,
        };
        let context = PolicyContext {
            name,
            level: Level::Host,
            available: AvailableVariables { request: true, ..AvailableVariables::default() },
        };
        let policy = PolicySet::compile(settings.policy_keys(), context, definitions, cx);
        let inherited = HostContext {
            name,
            policy: &policy,
            chain: &chain,
            forward_credentials: settings.forward_credentials,
            token_exchange: super::exchange::compile(&settings.token_exchange, chain.members(), cx),
            path_rules,
            digest: cx.digest_without(&UNBOUND_KEYS),
        };
        let (router, routes) = compile_routes(settings, &inherited, definitions, cx);
        let unmatched = (settings.unmatched == Unmatched::Host)
            .then(|| Arc::new(Route::unmatched(&inherited, definitions, Some(cx))));

        let mut seen = HashSet::new();
        let chains = routes.iter().map(|route| &route.chain).chain([&chain]);
        let authenticators = chains
            .flat_map(|chain| chain.members())
            .filter(|member| seen.insert(Arc::as_ptr(member).cast::<()>()));
        let mut host = Self {
            name: name.into(),
            policy,
            path_rules,
            managed: ManagedHeaders::compile(
                settings.managed_prefixes.as_deref(),
                &cx.key("managed_prefixes"),
            )
            .into(),
            login: cx.optional("login", &settings.login, Login::compile).flatten(),
            allow_preflight: settings.allow_preflight,
            upstream_token: cx
                .optional("upstream_token", &settings.upstream_token, |token, cx| {
                    UpstreamToken::compile(token, name, definitions, cx)
                })
                .flatten(),
            unmatched,
            public_allows: OnceLock::new(),
            loops: false,
            router,
            authenticators: authenticators.cloned().collect(),
            routes,
            documents: Vec::new(),
        };
        let of_routes: usize = host.routes.iter().map(|route| route.looping_rules).sum();
        host.loops = cx.looping_rules() > loops_before + of_routes;
        crate::identity::check_own_paths(host.authenticators.iter(), cx);
        super::exchange::check_one_authorization(&host, host.routes.iter().chain(&host.unmatched), cx);
        host.gather_managed_names(cx);
        host.gather_documents();
        host.check_login_page(cx);
        host
    }

    /// The match, and the other readings that must pass too. The error is why the path cannot be matched safely.
    pub fn find<'p>(
        &self,
        method: &str,
        path: &Path<'p>,
    ) -> Result<(RouteMatch<'_>, Vec<OtherReading<'_, 'p>>), &'static str> {
        // A spelling that only some servers read as the public path is not public.
        let accepts = |entry: &&Entry| match entry {
            Entry::Public(pattern) => pattern.matches_as_written(path),
            Entry::Route(route) => route.takes(method),
        };
        let find = |keys: &[Cow<str>]| match self.router.find(keys, &accepts) {
            Some(Entry::Public(_)) => RouteMatch::Public,
            Some(Entry::Route(route)) => RouteMatch::Route(route),
            None => self.unmatched.as_ref().map_or(RouteMatch::Nothing, RouteMatch::Route),
        };
        let found = find(&path.keys());
        // To a strict server, `/;a/docs` is `/{tenant}/docs` and not the anonymous `/docs`.
        if found.is_open() && path.strict_readings().iter().any(|keys| !find(keys).is_open()) {
            return Err(
                "the path needs no credential only without its `;params`, or its repeated or encoded slashes",
            );
        }
        if found.is_open() && path.has_backslash() {
            return Err("a path that needs no credential has an encoded backslash");
        }
        // For a server that splits at the escape, neither a route nor the need for a credential may be skipped.
        let rival = |path: Path<'p>| {
            let other = find(&path.keys());
            let adds_nothing = self.is_unmatched(&other) && (!found.is_open() || other.is_open());
            (other != found && !adds_nothing).then_some((other, path))
        };
        let readings = path.split_readings();
        if readings.is_empty() {
            return Ok((found, Vec::new()));
        }
        let mut others: Vec<OtherReading> = Vec::new();
        for (other, path) in readings.into_iter().chain(path.untidy_readings()).filter_map(rival) {
            match (&found, other) {
                _ if others.iter().any(|known| known.path.segments == path.segments) => {}
                (RouteMatch::Route(ours), RouteMatch::Route(route))
                    if self.policy.is_local() && ours.can_be_judged_with(route) =>
                {
                    others.push(OtherReading { route, path });
                }
                _ => {
                    return Err(
                        "an encoded `/`, `\\` or `;` makes the path match two routes that cannot both be judged",
                    );
                }
            }
        }
        Ok((found, others))
    }

    /// The authenticator that serves this path itself.
    pub fn owner_of(&self, path: &str) -> Option<&Arc<dyn Authenticator>> {
        self.authenticators.iter().find(|authenticator| authenticator.owns(path))
    }

    /// A public document that Doorward serves for this host.
    pub fn document(&self, path: &str) -> Option<&Value> {
        self.documents.iter().find(|(known, _)| known == path).map(|(_, document)| document)
    }

    pub fn has_mcp(&self) -> bool {
        self.routes.iter().any(|route| route.mcp.is_some())
    }

    fn is_unmatched(&self, found: &RouteMatch) -> bool {
        *found == self.unmatched.as_ref().map_or(RouteMatch::Nothing, RouteMatch::Route)
    }

    /// A sign-in page that itself needs a credential would redirect for ever.
    fn check_login_page(&self, cx: &ConfigContext) {
        let Some(page) = self.login.as_ref().and_then(Login::local_path) else { return };
        let found = Path::parse(page, self.path_rules).and_then(|path| self.find("GET", &path));
        if !found.is_ok_and(|(found, _)| found.is_open()) && self.owner_of(page).is_none() {
            cx.key("login")
                .key("url")
                .error(format!("the sign-in page {page} is not public"), "add it to `public`");
        }
    }

    fn gather_managed_names(&mut self, cx: &ConfigContext) {
        let policy_sets = || self.routes.iter().flat_map(|route| route.policy_sets()).chain([&self.policy]);
        let mutators = self.routes.iter().flat_map(|route| &route.mutate);
        let names = policy_sets()
            .flat_map(PolicySet::header_names)
            .chain(mutators.flat_map(|backend| backend.upstream_headers()));
        for name in names.chain(self.upstream_token.as_ref().map(|token| &token.header)) {
            Arc::make_mut(&mut self.managed).add(name);
        }
        // Each check reads these, so hosts that agree share one copy that stays in the CPU's cache.
        self.managed = cx.reuse(Fingerprint::of(&self.managed), || ManagedHeaders::clone(&self.managed));
        let hidden: HashSet<&str> = policy_sets()
            .flat_map(PolicySet::headers_read)
            .filter(|name| self.managed.covers(name))
            .collect();
        for name in hidden {
            cx.error(
                format!("a rule or backend of this host reads the header `{name}`, which is removed from every request"),
                "read the claim that it comes from, or use another name for the client's header",
            );
        }
    }

    fn gather_documents(&mut self) {
        let resources: Vec<_> =
            self.routes.iter().filter_map(|route| route.mcp.as_ref()?.metadata.as_ref()).collect();
        self.documents
            .extend(resources.iter().map(|metadata| (metadata.path.clone(), metadata.document.clone())));
        if let [only] = resources[..] {
            self.documents.push((METADATA_PATH.into(), only.document.clone()));
        }
        self.documents.extend(
            self.upstream_token.as_ref().map(|token| (UPSTREAM_JWKS_PATH.into(), token.signer.jwks.clone())),
        );
    }
}

fn compile_routes(
    settings: &HostSettings,
    host: &HostContext,
    definitions: &Definitions,
    cx: &ConfigContext,
) -> (Router<Entry>, Vec<Arc<Route>>) {
    let mut router = Router::default();
    cx.key("public").each(&settings.public, |path, cx| {
        cx.warn_of_regex(path);
        let pattern =
            Pattern::parse(path, host.path_rules).map_err(|(cause, fix)| cx.error(cause, fix)).ok()?;
        router.slot(&pattern).push(Entry::Public(pattern));
        Some(())
    });
    let mut names = HashSet::new();
    let routes = cx.key("routes").each(&settings.routes, |route, cx| {
        let route = Arc::new(Route::compile(route, host, definitions, cx)?);
        let slot = router.slot(&route.pattern);
        for entry in slot.iter() {
            match entry {
                Entry::Public(_) => {
                    return cx.key("path").fail(
                        format!("{} is both public and protected", route.template),
                        "remove it from `public`, or remove the route",
                    );
                }
                Entry::Route(other) if other.shares_method_with(&route) => {
                    return cx.key("path").fail(
                        format!("this route ties with `{}`", other.name),
                        "merge them, or give each its own `methods`",
                    );
                }
                Entry::Route(_) => {}
            }
        }
        if !names.insert(route.name.clone()) {
            cx.key("name").error(format!("two routes are named `{}`", route.name), "rename one");
        }
        slot.push(Entry::Route(route.clone()));
        Some(route)
    });
    (router, routes)
}
