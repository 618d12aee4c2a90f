//! A host's public paths and routes, in a router. A route that inherits is joined here to its parent.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use super::methods::Methods;
use super::pattern::Pattern;
use super::route::{HostContext, Placement, RouteSettings};
use super::router::Router;
use super::{Definitions, Route};
use crate::load::ConfigContext;

/// Stands for the methods that no route names.
pub const OTHER_METHOD: &str = "OTHER";

pub enum Entry {
    Public(Pattern),
    Route(Arc<Route>),
}

pub struct RouteTable {
    pub router: Router<Entry>,
    pub public: Vec<Pattern>,
    /// One whose parent depends on the method comes once for each parent.
    pub routes: Vec<Arc<Route>>,
}

/// The requests that a public path or a route takes, as written.
struct Claim {
    pattern: Pattern,
    methods: Methods,
    /// Its place under `routes`. `None` for a public path.
    route: Option<usize>,
}

pub fn compile(
    public: &[String],
    settings: &[RouteSettings],
    host: &HostContext,
    definitions: &Definitions,
    cx: &ConfigContext,
) -> RouteTable {
    let parse = |path: &str, cx: &ConfigContext| {
        cx.warn_of_regex(path);
        Pattern::parse(path, host.path_rules).map_err(|(cause, fix)| cx.error(cause, fix)).ok()
    };
    let (mut claims, mut router) = (Router::default(), Router::default());
    let public = cx.key("public").each(public, |path, cx| parse(path, cx));
    for pattern in public.iter().cloned() {
        claims.slot(&pattern).push(Claim {
            pattern: pattern.clone(),
            methods: Methods::default(),
            route: None,
        });
        router.slot(&pattern).push(Entry::Public(pattern));
    }
    let (mut names, mut placements) = (HashSet::new(), Vec::new());
    for (index, route) in settings.iter().enumerate() {
        let cx = host.routes.index(index);
        let pattern = parse(&route.path, &cx.key("path"));
        let methods = Methods::compile(route.methods.as_deref(), &cx.key("methods"));
        if let Some(pattern) = pattern.clone() {
            let claim = Claim { pattern, methods: methods.clone(), route: Some(index) };
            if stake(claim, &mut claims, settings, &cx.key("path")) && !names.insert(route.name()) {
                cx.key("name").error(format!("two routes are named `{}`", route.name()), "rename one");
            }
        }
        placements.push(Placement { index, pattern, methods, parent: None });
    }
    // A parent is less specific than its child, so it is compiled first.
    placements.sort_by_cached_key(|placement| placement.pattern.as_ref().map(Pattern::specificity));
    let mut compiled: Vec<Vec<Arc<Route>>> = vec![Vec::new(); settings.len()];
    for placement in placements {
        let (index, route) = (placement.index, &settings[placement.index]);
        let cx = host.routes.index(index);
        let behind = placement.pattern.as_ref().map(|pattern| claims.behind(pattern)).unwrap_or_default();
        let lineage = Lineage { behind, settings, compiled: &compiled };
        let placements = match route.inherit {
            Some(true) => lineage.join(placement, &cx.key("inherit")),
            Some(false) => vec![placement],
            None => {
                lineage.warn_of_lost_guards(&placement, &cx);
                vec![placement]
            }
        };
        let compile = |placement| Route::compile(route, placement, host, definitions, &cx).map(Arc::new);
        compiled[index] = placements.into_iter().filter_map(compile).collect();
    }
    let routes: Vec<_> = compiled.into_iter().flatten().collect();
    for route in &routes {
        router.slot(&route.pattern).push(Entry::Route(route.clone()));
    }
    RouteTable { router, public, routes }
}

/// False if something else takes the same requests.
fn stake(claim: Claim, claims: &mut Router<Claim>, settings: &[RouteSettings], cx: &ConfigContext) -> bool {
    let slot = claims.slot(&claim.pattern);
    let Some(rival) = slot.iter().find(|other| other.methods.overlap(&claim.methods)) else {
        slot.push(claim);
        return true;
    };
    match (rival.route, claim.route) {
        (None, Some(own)) => cx.error(
            format!("{} is both public and protected", settings[own].path),
            "remove it from `public`, or remove the route",
        ),
        (other, _) => cx.error(
            format!("this route ties with `{}`", settings[other.unwrap_or_default()].name()),
            "merge them, or give each its own `methods`",
        ),
    }
    false
}

/// What would take a route's requests if the route were not there.
struct Lineage<'a> {
    /// The most specific first.
    behind: Vec<&'a Claim>,
    settings: &'a [RouteSettings],
    compiled: &'a [Vec<Arc<Route>>],
}

impl Lineage<'_> {
    /// The methods that may each have another parent. The one that stands for all others is last.
    fn methods<'m>(&'m self, own: &'m Methods) -> IndexSet<&'m str> {
        if own.0.is_some() {
            return own.named().collect();
        }
        self.behind.iter().flat_map(|claim| claim.methods.named()).chain([OTHER_METHOD]).collect()
    }

    fn route_of(&self, claim: &Claim, method: &str) -> Option<&Arc<Route>> {
        self.compiled[claim.route?].iter().find(|route| route.methods.has(method))
    }

    fn join(&self, placement: Placement, cx: &ConfigContext) -> Vec<Placement> {
        let Some(pattern) = &placement.pattern else { return vec![placement] };
        let mut by_parent: IndexMap<_, (Option<Arc<Route>>, Vec<String>)> = IndexMap::new();
        let mut has_parent = false;
        for method in self.methods(&placement.methods) {
            // A public path has no policy, so only one that takes all of the paths ends the search.
            let next = self.behind.iter().find(|claim| {
                claim.methods.has(method) && (claim.route.is_some() || claim.pattern.covers(pattern))
            });
            if let Some(claim @ Claim { route: Some(other), .. }) = next.copied() {
                has_parent = true;
                if !claim.pattern.covers(pattern) {
                    cx.error(
                        format!(
                            "the next less specific route, `{}`, takes only some of this route's paths",
                            self.settings[*other].name()
                        ),
                        "add a route for the paths that they share, or repeat the policy here",
                    );
                }
            }
            let parent = next.and_then(|claim| self.route_of(claim, method));
            let group =
                by_parent.entry(parent.map(Arc::as_ptr)).or_insert_with(|| (parent.cloned(), Vec::new()));
            group.1.push(method.to_owned());
        }
        if !has_parent {
            cx.error(
                "no less specific route takes this route's requests",
                "remove `inherit`; the host's policy always applies",
            );
        }
        let mut placements: Vec<_> = (by_parent.into_values())
            .map(|(parent, methods)| {
                let takes_the_rest = methods.iter().any(|method| method == OTHER_METHOD);
                Placement {
                    parent,
                    methods: Methods((!takes_the_rest).then_some(methods)),
                    ..placement.clone()
                }
            })
            .collect();
        // The router takes the first that fits.
        placements.sort_by_key(|placement| placement.methods.0.is_none());
        placements
    }

    fn warn_of_lost_guards(&self, placement: &Placement, cx: &ConfigContext) {
        let Some(pattern) = placement.pattern.as_ref().filter(|_| !self.behind.is_empty()) else { return };
        let own = &self.settings[placement.index];
        for method in self.methods(&placement.methods) {
            let next =
                self.behind.iter().find(|claim| claim.methods.has(method) && claim.pattern.covers(pattern));
            let Some(parent) = next.and_then(|claim| self.route_of(claim, method)) else { continue };
            let lineage = parent.ancestors.iter().chain([parent]).filter_map(|route| route.index);
            let lost: IndexSet<_> =
                lineage.flat_map(|index| self.settings[index].guards_lacking_in(own)).collect();
            if !lost.is_empty() {
                let lost = Vec::from_iter(lost).join("`, `");
                return cx.key("path").warn(
                    format!("`{}` takes requests from `{}`, without its `{lost}`", own.name(), parent.name),
                    "write `inherit: true` to apply that route's policy too, or `inherit: false` if this is meant",
                );
            }
        }
    }
}
