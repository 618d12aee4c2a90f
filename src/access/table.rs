//! Each host's effective table, for `doorward routes`.

use indexmap::IndexMap;
use serde::Serialize;

use super::policy::{HostView, Policy, texts};
use super::terms::{RouteTerms, Term};
use crate::policy::Route;

#[derive(Serialize)]
pub struct HostTable {
    pub name: String,
    pub domains: Vec<String>,
    /// The keys that change how every path of the host is read.
    pub settings: Vec<String>,
    /// The most specific first.
    pub routes: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    /// `None` for the requests that match no route.
    pub path: Option<String>,
    pub name: Option<String>,
    /// `None` for all that the rows above leave.
    pub methods: Option<Vec<String>>,
    /// `public`, `checked` or `refused`.
    pub access: &'static str,
    /// By key.
    #[serde(flatten)]
    pub terms: IndexMap<String, Vec<Term>>,
    /// On an MCP route, what each entry adds.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub entries: Vec<Entry>,
}

#[derive(Serialize)]
pub struct Entry {
    pub kind: &'static str,
    pub name: String,
    #[serde(flatten)]
    pub terms: IndexMap<String, Vec<Term>>,
}

pub fn tables(policy: &Policy) -> Result<Vec<HostTable>, String> {
    Ok(policy.hosts()?.into_iter().map(table).collect())
}

fn table(view: HostView) -> HostTable {
    let plain = |path: Option<&str>, access| Row {
        path: path.map(String::from),
        name: None,
        methods: None,
        access,
        terms: IndexMap::new(),
        entries: Vec::new(),
    };
    let public = texts(&view.written["public"]).zip(view.host.public_paths());
    let public = public.map(|(path, pattern)| (pattern, plain(Some(path), "public")));
    let routes = view.host.routes().filter(|route| route.index.is_some());
    let mut rows: Vec<_> = public.chain(routes.map(|route| (&route.pattern, row(view, route)))).collect();
    rows.sort_by(|(a, _), (b, _)| a.order(b));
    let unmatched = view.host.unmatched.as_ref().map_or(plain(None, "refused"), |route| row(view, route));
    HostTable {
        name: view.host.name.to_string(),
        domains: texts(&view.written["domains"]).map(String::from).collect(),
        settings: RouteTerms::of_host(view).map(|(key, _)| key.to_owned()).collect(),
        routes: rows.into_iter().map(|(_, row)| row).chain([unmatched]).collect(),
    }
}

fn row(view: HostView, route: &Route) -> Row {
    let terms = RouteTerms { view, route, params: Vec::new() };
    let own = terms.terms(None);
    let entries = route.mcp.iter().flat_map(|mcp| mcp.entries()).map(|(kind, name, _)| {
        let mut added = terms.terms(Some((kind, &name)));
        added.retain(|term| {
            !own.iter()
                .any(|known| (&known.key, &known.value, &known.from) == (&term.key, &term.value, &term.from))
        });
        Entry { kind, name, terms: by_key(added) }
    });
    Row {
        path: route.index.map(|_| route.template.to_string()),
        name: route.index.map(|_| route.name.to_string()),
        methods: route.methods.0.clone(),
        access: "checked",
        entries: entries.collect(),
        terms: by_key(own),
    }
}

/// In the order of a check's steps.
fn by_key(mut terms: Vec<Term>) -> IndexMap<String, Vec<Term>> {
    const STEPS: [&str; 9] =
        ["authenticate", "rate_limit", "scopes", "body", "mcp", "mutate", "require", "check", "approve"];
    terms.sort_by_key(|term| STEPS.iter().position(|step| *step == term.key).unwrap_or(STEPS.len()));
    let mut by_key: IndexMap<_, Vec<_>> = IndexMap::new();
    for term in terms {
        by_key.entry(term.key.clone()).or_default().push(term);
    }
    by_key
}
