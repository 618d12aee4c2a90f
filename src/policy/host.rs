//! A host: its routes, its public paths, and the policy for all the rest.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::denials::{DenialResponses, DenialsSettings};
use super::login::{Login, LoginSettings};
use super::managed::ManagedHeaders;
use super::mcp::METADATA_PATH;
use super::path::PathRules;
use super::pattern::Pattern;
use super::policy_set::{Level, PolicyContext, with_policy_keys};
use super::route::{HostContext, RouteSettings};
use super::route_table::{self, Entry, RouteTable};
use super::router::Router;
use super::upstream_token::{UPSTREAM_JWKS_PATH, UpstreamToken, UpstreamTokenSettings};
use super::{Definitions, Path, PolicySet, Route};
use crate::identity::{Authenticator, Chain, TokenExchangeSettings};
use crate::load::{ConfigContext, Fingerprint, List, Namespace};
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
        /// What a refused request is answered with, by reason code, or `default`.
        #[serde(default)]
        denials: DenialsSettings,
        /// Only log and count what the host's own `require` and `check` would refuse. Its routes' still refuse.
        #[serde(default)]
        shadow: bool,
    }
}

/// The keys of a host that may change while an approval waits. Any other key is part of its binding.
const UNBOUND_KEYS: [&str; 14] = [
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
    "denials",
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
    /// `None` for the platform's own.
    pub namespace: Option<Arc<Namespace>>,
    pub policy: PolicySet,
    pub path_rules: PathRules,
    pub managed: Arc<ManagedHeaders>,
    pub allow_preflight: bool,
    /// For refusals that come before a route is found.
    pub denials: Option<Arc<DenialResponses>>,
    /// `None` under `unmatched: deny`.
    pub unmatched: Option<Arc<Route>>,
    /// Counts the requests that pass without a route: public paths and preflights.
    pub public_allows: OnceLock<Counter>,
    router: Router<Entry>,
    public: Vec<Pattern>,
    routes: Vec<Arc<Route>>,
    authenticators: Vec<Arc<dyn Authenticator>>,
    documents: Vec<(String, Value)>,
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
        let lookups = Some(definitions.lookups.names());
        let available = AvailableVariables { request: true, lookups, ..AvailableVariables::default() };
        let context = PolicyContext { name, level: Level::Host, available };
        let policy = PolicySet {
            shadow: settings.shadow,
            ..PolicySet::compile(settings.policy_keys(), context, definitions, cx)
        };
        let login = cx.optional("login", &settings.login, Login::compile).flatten().map(Arc::new);
        let upstream_token = cx.optional("upstream_token", &settings.upstream_token, |token, cx| {
            UpstreamToken::compile(token, name, available, definitions, cx).map(Arc::new)
        });
        let token_exchange = super::exchange::compile(&settings.token_exchange, chain.members(), cx);
        let denials = DenialResponses::compile(&settings.denials, &None, None, cx);
        let loops = cx.looping_rules() > loops_before;
        let fallback = || Route {
            template: ByteString::from_static("/*"),
            chain: chain.clone(),
            forward_credentials: settings.forward_credentials,
            token_exchange: token_exchange.clone(),
            login: login.clone(),
            upstream_token: upstream_token.clone().flatten(),
            denials: denials.clone(),
            loops,
            ..Route::default()
        };
        let inherited = HostContext {
            name,
            policy: &policy,
            fallback: &fallback(),
            path_rules,
            digest: cx.digest_without(&UNBOUND_KEYS),
            routes: cx.key("routes"),
        };
        let RouteTable { router, public, routes } =
            route_table::compile(&settings.public, &settings.routes, &inherited, definitions, cx);
        let unmatched = (settings.unmatched == Unmatched::Host).then(|| {
            let mut route = fallback();
            route.seal(&inherited, definitions, cx);
            Arc::new(route)
        });

        let mut seen = HashSet::new();
        let chains = routes.iter().map(|route| &route.chain).chain([&chain]);
        let authenticators = chains
            .flat_map(|chain| chain.members())
            .filter(|member| seen.insert(Arc::as_ptr(member).cast::<()>()));
        let mut host = Self {
            name: name.into(),
            namespace: cx.namespace().cloned(),
            policy,
            path_rules,
            managed: ManagedHeaders::compile(
                settings.managed_prefixes.as_deref(),
                &cx.key("managed_prefixes"),
            )
            .into(),
            allow_preflight: settings.allow_preflight,
            denials: denials.clone(),
            unmatched,
            public_allows: OnceLock::new(),
            router,
            public,
            authenticators: authenticators.cloned().collect(),
            routes,
            documents: Vec::new(),
        };
        crate::identity::check_own_paths(host.authenticators.iter(), cx);
        let fallback = fallback();
        // Each route's own settings are reported at the route, and the host's at the host.
        let place = |route: &Route, is_own: bool| match route.index.filter(|_| is_own) {
            Some(index) => cx.key("routes").index(index),
            None => cx.clone(),
        };
        for route in host.routes() {
            let is_own = route.index.is_some_and(|index| settings.routes[index].upstream_token.is_some());
            super::exchange::check_one_authorization(route, &place(route, is_own));
        }
        for route in host.routes.iter().map(Arc::as_ref).chain([&fallback]) {
            if route.index.is_none_or(|index| settings.routes[index].login.is_some()) {
                host.check_login_page(route, &place(route, true));
            }
        }
        host.gather_managed_names(&fallback, cx);
        host.gather_documents(&fallback);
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
            Entry::Route(route) => route.methods.has(method),
        };
        let find = |keys: &[Cow<str>]| match self.router.find(keys, &accepts) {
            Some(Entry::Public(_)) => RouteMatch::Public,
            Some(Entry::Route(route)) => RouteMatch::Route(route),
            None => self.unmatched.as_ref().map_or(RouteMatch::Nothing, RouteMatch::Route),
        };
        let found = find(&path.keys());
        if matches!(found, RouteMatch::Route(route) if route.pattern.has_encoded_suffix(path)) {
            return Err("the text that follows a parameter of the route is percent-encoded");
        }
        // To a server that keeps `;params`, `/jobs/7;a:cancel` cancels a job.
        let hides_suffix = |keys: &Vec<Cow<str>>| {
            let other = find(keys);
            other != found && matches!(other, RouteMatch::Route(route) if route.pattern.has_suffix())
        };
        if path.has_params() && path.strict_readings().iter().any(hides_suffix) {
            return Err("the path's `;params` end with the text that follows a parameter of another route");
        }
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

    /// With the route of unmatched requests, if it takes those.
    pub fn routes(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.routes.iter().chain(&self.unmatched)
    }

    /// In the order in which they are written.
    pub fn public_paths(&self) -> impl Iterator<Item = &Pattern> {
        self.public.iter()
    }

    pub fn has_mcp(&self) -> bool {
        self.routes.iter().any(|route| route.mcp.is_some())
    }

    fn is_unmatched(&self, found: &RouteMatch) -> bool {
        *found == self.unmatched.as_ref().map_or(RouteMatch::Nothing, RouteMatch::Route)
    }

    /// A sign-in page that itself needs a credential would redirect for ever.
    fn check_login_page(&self, route: &Route, cx: &ConfigContext) {
        let Some(page) = route.login.as_deref().and_then(Login::local_path) else { return };
        let found = Path::parse(page, self.path_rules).and_then(|path| self.find("GET", &path));
        if !found.is_ok_and(|(found, _)| found.is_open()) && self.owner_of(page).is_none() {
            cx.key("login")
                .key("url")
                .error(format!("the sign-in page {page} is not public"), "add it to `public`");
        }
    }

    fn gather_managed_names(&mut self, fallback: &Route, cx: &ConfigContext) {
        let policy_sets = || self.routes.iter().flat_map(|route| route.policy_sets()).chain([&self.policy]);
        let mutators = self.routes.iter().flat_map(|route| &route.mutate);
        let names = policy_sets()
            .flat_map(PolicySet::header_names)
            .chain(mutators.flat_map(|backend| backend.upstream_headers()));
        let routes = self.routes.iter().map(Arc::as_ref).chain([fallback]);
        let tokens = routes.filter_map(|route| route.upstream_token.as_ref());
        for name in names.chain(tokens.map(|token| &token.header)) {
            Arc::make_mut(&mut self.managed).add(name);
        }
        // Each check reads these, so hosts that agree share one copy that stays in the CPU's cache.
        self.managed = cx.reuse(Fingerprint::of(&self.managed), || ManagedHeaders::clone(&self.managed));
        let hidden: HashSet<&str> = policy_sets()
            .flat_map(PolicySet::headers_read)
            .chain(
                self.routes().flat_map(|route| route.own_lookups()).flat_map(|lookup| lookup.headers_read()),
            )
            .filter(|name| self.managed.covers(name))
            .collect();
        for name in hidden {
            cx.error(
                format!("a rule or backend of this host reads the header `{name}`, which is removed from every request"),
                "read the claim that it comes from, or use another name for the client's header",
            );
        }
    }

    fn gather_documents(&mut self, fallback: &Route) {
        let mut routes: Vec<_> = self.routes.iter().collect();
        routes.dedup_by_key(|route| route.index);
        let resources: Vec<_> =
            routes.iter().filter_map(|route| route.mcp.as_ref()?.metadata.as_ref()).collect();
        self.documents
            .extend(resources.iter().map(|metadata| (metadata.path.clone(), metadata.document.clone())));
        if let [only] = resources[..] {
            self.documents.push((METADATA_PATH.into(), only.document.clone()));
        }
        let mut routes = routes.into_iter().map(Arc::as_ref).chain([fallback]);
        let token = routes.find_map(|route| route.upstream_token.as_ref());
        self.documents.extend(token.map(|token| (UPSTREAM_JWKS_PATH.into(), token.signer.jwks.clone())));
    }
}
