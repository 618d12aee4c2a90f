//! The requests whose protection differs between two policies, for `doorward diff`.

use std::collections::{BTreeSet, HashSet};
use std::hash::Hash;
use std::sync::Arc;

use bytestring::ByteString;
use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use super::compare::{Difference, Effect, changed_keys, compare, is_open};
use super::policy::{HostView, Policy, texts};
use super::samples;
use super::terms::{RouteTerms, Term};
use crate::identity::Chain;
use crate::load::decode_text;
use crate::mcp::Primitive;
use crate::policy::{Host, Path, Route, RouteMatch};
use crate::request::Pair;

/// Top-level keys that no request is protected by, or that count through the terms which name them.
const NOT_GLOBAL: [&str; 11] = [
    "version",
    "hosts",
    "log",
    "shutdown",
    "limits",
    "privacy",
    "authenticators",
    "backends",
    "lookups",
    "data",
    "approvals",
];
/// To turn one of these on makes more paths valid, or more requests pass.
const LENIENT_KEYS: [&str; 3] = ["allow_preflight", "allow_encoded_slashes", "allow_encoded_backslashes"];

#[derive(Serialize)]
pub struct Change {
    pub effect: Effect,
    /// `None` for a change to every host.
    pub domain: Option<String>,
    /// What takes the requests now, and what did. `None` for a change to every path.
    pub route: Option<String>,
    pub old_route: Option<String>,
    /// `None` for all. `other` stands for those that no route names.
    pub methods: Option<Vec<String>>,
    /// Such as `tools: drop`.
    pub entry: Option<String>,
    pub example: Option<String>,
    pub differences: Vec<Difference>,
}

impl Change {
    fn of(differences: Vec<Difference>, domain: Option<&str>) -> Option<Self> {
        Some(Self {
            effect: differences.iter().map(|difference| difference.effect).max()?,
            domain: domain.map(String::from),
            route: None,
            old_route: None,
            methods: None,
            entry: None,
            example: None,
            differences,
        })
    }
}

/// The old and the new host of a domain.
type HostPair<'a> = [Option<&'a Arc<Host>>; 2];

/// Where a request ends up.
#[derive(Clone)]
enum Landing<'a> {
    Refused(&'static str),
    Public(HostView<'a>),
    Route(HostView<'a>, &'a Route, Vec<Pair>),
}

pub fn changes(old: &Policy, new: &Policy) -> Result<Vec<Change>, String> {
    let mut changes = Vec::from_iter(Change::of(global(old, new), None));
    let views = [old.hosts()?, new.hosts()?];
    let written = views.iter().flatten().flat_map(|view| texts(&view.written["domains"]));
    let mut pairs: IndexMap<_, (Vec<String>, HostPair)> = IndexMap::new();
    let key = |hosts: HostPair| hosts.map(|host| host.map(Arc::as_ptr));
    for domain in samples::domains(written) {
        let hosts = [old, new].map(|policy| Some(policy.snapshot.hosts.serving(&domain)?.0));
        pairs.entry(key(hosts)).or_insert((Vec::new(), hosts)).0.push(domain);
    }
    // A gateway can also pick a host by its name.
    for view in &views[1] {
        let hosts = [old, new].map(|policy| policy.snapshot.hosts.named(&view.host.name));
        if hosts[0].is_some() || texts(&view.written["domains"]).next().is_none() {
            pairs.entry(key(hosts)).or_insert((vec![format!("(doorward.host={})", view.host.name)], hosts));
        }
    }
    for (domains, [before, after]) in pairs.into_values() {
        let (before, after) =
            (before.map(|host| old.view(host)).transpose()?, after.map(|host| new.view(host)).transpose()?);
        compare_hosts(before, after, &domains, &mut changes)?;
    }
    Ok(changes)
}

fn global(old: &Policy, new: &Policy) -> Vec<Difference> {
    let keys: BTreeSet<&str> = old.top_level_keys().chain(new.top_level_keys()).collect();
    let differ = |key: &str| {
        let what = changed_keys(&old.setting(&[key]), &new.setting(&[key]))?;
        let lines = |policy: &Policy| -> HashSet<String> {
            let texts = policy.files_of(key).into_iter().filter_map(|bytes| decode_text(bytes).ok());
            texts
                .flat_map(|text| text.lines().map(|line| line.trim().to_owned()).collect::<Vec<_>>())
                .collect()
        };
        let only_revokes_more = key == "revocation_file" && lines(old).is_subset(&lines(new));
        Some(Difference::new(!only_revokes_more, format!("`{key}` changed{what}")))
    };
    keys.into_iter().filter(|key| !NOT_GLOBAL.contains(key)).filter_map(differ).collect()
}

fn host_settings(old: HostView, new: HostView) -> Vec<Difference> {
    let [before, after] = [old, new].map(|view| RouteTerms::of_host(view).collect::<IndexMap<_, _>>());
    let keys: IndexSet<&str> = before.keys().chain(after.keys()).copied().collect();
    let differ = |key: &str| {
        let is_turned_off = !after.contains_key(key);
        let text = format!("`{key}` is {}", if is_turned_off { "off" } else { "on" });
        (before.get(key) != after.get(key))
            .then(|| Difference::new(!(is_turned_off && LENIENT_KEYS.contains(&key)), text))
    };
    let exposed = old.host.managed.not_covered_by(&new.host.managed);
    let exposed = exposed.map(|name| Difference::new(true, format!("clients can send the header `{name}`")));
    keys.into_iter().filter_map(differ).chain(exposed).collect()
}

fn compare_hosts(
    old: Option<HostView>,
    new: Option<HostView>,
    domains: &[String],
    changes: &mut Vec<Change>,
) -> Result<(), String> {
    let (label, domain) = (domains.join(", "), &domains[0]);
    changes.extend(old.zip(new).and_then(|(old, new)| Change::of(host_settings(old, new), Some(&label))));
    let hosts: Vec<&Host> = old.iter().chain(&new).map(|view| view.host).collect();
    let (named, other) = samples::methods(&hosts);
    // Each pair of landings, with its first request and all of its methods.
    let mut regions: IndexMap<_, ([Landing; 2], String, IndexSet<&str>)> = IndexMap::new();
    // A public path matches only as it is written, and its other spellings fall to a route.
    let spellings = if hosts.iter().any(|host| host.public_paths().next().is_some()) { 3 } else { 1 };
    for path in samples::paths(&hosts)? {
        let all = [path.clone(), format!("{}/", path.trim_end_matches('/')), format!("/{path}")];
        for path in &all[..spellings] {
            for method in [other].into_iter().chain(named.iter().copied()) {
                let landings = [old, new].map(|view| land(view, method, path));
                let example = || format!("{method} https://{domain}{path}");
                let region = regions
                    .entry(region_of(&landings))
                    .or_insert_with(|| (landings, example(), IndexSet::new()));
                region.2.insert(if method == other { "other" } else { method });
            }
        }
    }
    let unmatched = [old, new].map(|view| match view.map(|view| (view, &view.host.unmatched)) {
        Some((view, Some(route))) => Landing::Route(view, route, Vec::new()),
        Some(_) => Landing::Refused(NO_ROUTE),
        None => Landing::Refused(NO_HOST),
    });
    let example = format!("a TCP connection to {domain}");
    regions.entry(region_of(&unmatched)).or_insert((unmatched, example, IndexSet::new()));
    for ([before, after], example, methods) in regions.into_values() {
        let takes_all = methods.is_empty() || methods.len() > named.len();
        for (entry, example, mut differences) in compare_landings(&before, &after, &example) {
            if before.route().is_some()
                && after.refusal() == Some(NO_ROUTE)
                && new.is_some_and(takes_encoded_names)
            {
                let text =
                    "with its slashes encoded, it may pass on another route, which no longer has to agree";
                differences.push(Difference::new(true, text));
            }
            changes.extend(Change::of(differences, Some(&label)).map(|change| Change {
                route: Some(after.name()),
                old_route: Some(before.name()),
                methods: (!takes_all).then(|| methods.iter().map(|method| (*method).to_owned()).collect()),
                entry,
                example: Some(example),
                ..change
            }));
        }
    }
    Ok(())
}

/// Equal for requests that both policies treat alike. A parameter may have moved and, on some paths, kept its value.
fn region_of(landings: &[Landing; 2]) -> impl Hash + Eq + use<> {
    let moved: Vec<ByteString> = match landings {
        [Landing::Route(.., old), Landing::Route(.., new)] => {
            old.iter().filter(|param| !new.contains(param)).map(|(name, _)| name.clone()).collect()
        }
        _ => Vec::new(),
    };
    let place = |landing: &Landing| match landing {
        Landing::Route(_, route, _) => (Some(std::ptr::from_ref(*route)), None),
        other => (None, other.refusal()),
    };
    (landings.each_ref().map(place), moved)
}

/// A name with an encoded slash is judged whole where the split path matches no route.
fn takes_encoded_names(view: HostView) -> bool {
    let rules = view.host.path_rules;
    (rules.encoded_slashes || rules.encoded_backslashes)
        && view.host.routes().any(|route| route.pattern.is_prefix || route.pattern.params().next().is_some())
}

const NO_HOST: &str = "no host";
const NO_ROUTE: &str = "no route";

fn land<'a>(view: Option<HostView<'a>>, method: &str, raw: &str) -> Landing<'a> {
    let Some(view) = view else { return Landing::Refused(NO_HOST) };
    let found =
        Path::parse(raw, view.host.path_rules).and_then(|path| Ok((view.host.find(method, &path)?.0, path)));
    match found {
        Ok((RouteMatch::Public, _)) => Landing::Public(view),
        Ok((RouteMatch::Route(route), path)) => Landing::Route(view, route, route.params(&path)),
        Ok((RouteMatch::Nothing, _)) => Landing::Refused(NO_ROUTE),
        Err(_) => Landing::Refused("an ambiguous path"),
    }
}

impl<'a> Landing<'a> {
    fn refusal(&self) -> Option<&'static str> {
        if let Self::Refused(why) = self { Some(why) } else { None }
    }

    fn name(&self) -> String {
        match self {
            Self::Refused(why) => format!("({why})"),
            Self::Public(_) => "(a public path)".into(),
            Self::Route(_, route, _) if route.index.is_none() => "(the host's own policy)".into(),
            Self::Route(_, route, _) => route.template.to_string(),
        }
    }

    fn route(&self) -> Option<RouteTerms<'a>> {
        let Self::Route(view, route, params) = self else { return None };
        Some(RouteTerms { view: *view, route, params: params.clone() })
    }

    /// `None` if it is refused. With a `message`, for an MCP message that names this.
    fn terms(&self, message: Option<(Primitive, &str)>) -> Option<Vec<Term>> {
        let Some(route) = self.route() else { return self.refusal().is_none().then(Vec::new) };
        let Some((mcp, (primitive, name))) = route.route.mcp.as_ref().zip(message) else {
            return Some(route.terms(None));
        };
        let (kind, entry) = route.entry_of(mcp.find(primitive, name).ok()?)?;
        Some(route.terms(Some((kind, &entry))))
    }
}

/// The differences of the route itself, and then those that each MCP name adds.
fn compare_landings(
    old: &Landing,
    new: &Landing,
    example: &str,
) -> Vec<(Option<String>, String, Vec<Difference>)> {
    let are_apart = old.route().is_none_or(|old| are_apart(&old.route.chain));
    let differences = |message: Option<(Primitive, &str)>| match (old.terms(message), new.terms(message)) {
        (None, None) => Vec::new(),
        (None, Some(_)) => vec![Difference::new(true, "was refused, and now can pass")],
        (Some(_), None) => vec![Difference::new(false, "is now refused")],
        (Some(before), Some(_))
            if matches!(new, Landing::Public(_)) && !matches!(old, Landing::Public(_)) =>
        {
            vec![Difference::new(!is_open(&before), "is now public")]
        }
        (Some(before), Some(mut after)) => {
            // A path that stops being public gets the headers that its host gave the upstream everywhere else.
            if let Landing::Public(view) = old {
                let usual = view
                    .host
                    .unmatched
                    .iter()
                    .flat_map(|route| RouteTerms { view: *view, route, params: Vec::new() }.terms(None));
                let usual: Vec<_> = usual.filter(|term| term.key == "headers").collect();
                after.retain(|term| !usual.iter().any(|known| known.is_same(term)));
            }
            compare(&before, &after, are_apart)
        }
    };
    let own = differences(None);
    let (mut found, mut seen) = (vec![(None, example.to_owned(), own.clone())], Vec::new());
    let routes = [old, new].map(Landing::route);
    let Some((before, after)) = routes[0]
        .as_ref()
        .and_then(|old| old.route.mcp.as_ref())
        .zip(routes[1].as_ref().and_then(|new| new.route.mcp.as_ref()))
    else {
        return found;
    };
    for (kind, primitive) in Primitive::ALL {
        let entries = before.entries().chain(after.entries()).filter(|(theirs, ..)| *theirs == kind);
        let entries: IndexSet<String> = entries.map(|(_, name, _)| name).collect();
        for entry in &entries {
            let name = match entry.strip_suffix('*') {
                Some(prefix) => samples::unlike(prefix, "other", |name| {
                    entries.iter().any(|known| {
                        known.len() > entry.len() && name.starts_with(known.trim_end_matches('*'))
                    }) || entries.contains(name)
                }),
                None => entry.clone(),
            };
            // Another spelling of an entry is refused, and may pass once the entry is gone.
            for name in [name.clone(), name.to_uppercase(), format!("{name}/"), format!(" {name}")] {
                let mut added = differences(Some((primitive, &name)));
                added.retain(|difference| !own.contains(difference));
                let key = (kind, entry.clone(), added.clone());
                if !seen.contains(&key) {
                    seen.push(key);
                    let url = example.split_once(' ').map_or(example, |(_, url)| url);
                    found.push((
                        Some(format!("{kind}: {entry}")),
                        format!("POST {url}, naming {name:?}"),
                        added,
                    ));
                }
            }
        }
    }
    found
}

fn are_apart(chain: &Chain) -> bool {
    let sets: Vec<_> = chain.members().map(|member| member.credential_sets()).collect();
    sets.iter().enumerate().all(|(index, ours)| {
        sets[..index].iter().flatten().all(|theirs| !ours.iter().any(|set| set.overlaps(theirs)))
    })
}
