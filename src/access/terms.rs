//! The terms on which a route lets a request through.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use super::policy::{HostView, canonical, items, members, texts};
use crate::policy::{PolicySet, Route};
use crate::request::Pair;
use crate::rule::Rule;

/// Each becomes terms of its own, wherever it stands.
const POLICY_KEYS: [&str; 7] = ["scopes", "require", "check", "rate_limit", "approve", "headers", "metadata"];
/// The nearest one counts.
const REPLACED_KEYS: [&str; 5] =
    ["authenticate", "forward_credentials", "token_exchange", "upstream_token", "body"];
/// These pick the route, which the router answers for, or only shape a refusal.
const NO_TERMS: [&str; 12] = [
    "name",
    "domains",
    "path",
    "methods",
    "public",
    "routes",
    "unmatched",
    "inherit",
    "login",
    "denials",
    "shadow",
    "mcp",
];
const NO_MCP_TERMS: [&str; 8] =
    ["tools", "prompts", "resources", "methods", "webhooks", "denials", "resource", "scopes_supported"];
/// Only what these keys hold is shown. Another's value may be a URL with a secret in it.
const SHOWN_KEYS: [&str; 4] = ["body", "upstream_token", "respond", "approve"];
pub const HOST: &str = "host";

/// One key's demand, or one thing that it gives the upstream.
#[derive(Clone, Serialize)]
pub struct Term {
    #[serde(skip)]
    pub key: String,
    pub value: String,
    /// `host`, or the name of a route or an MCP entry.
    pub from: String,
    /// It only reports what it would refuse.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// Even in shadow mode, a backend of an MCP entry keeps that entry from being watched.
    #[serde(skip)]
    pub(super) refuses_watches: bool,
    #[serde(skip)]
    pub(super) written: Value,
    /// All else that its effect depends on, by what a person would call it.
    #[serde(skip)]
    pub(super) basis: BTreeMap<String, Value>,
}

/// Works out the terms of one route, for a path with these parameters.
pub struct RouteTerms<'a> {
    pub view: HostView<'a>,
    pub route: &'a Route,
    pub params: Vec<Pair>,
}

/// A host, a route or an MCP entry, as it is written.
struct Level<'a> {
    name: String,
    /// Requests under one of these share a rate limit's counters.
    owner: Value,
    is_entry: bool,
    written: &'a Value,
}

impl<'a> RouteTerms<'a> {
    /// With an `entry`, those of a message that names it.
    pub fn terms(&self, entry: Option<(&str, &str)>) -> Vec<Term> {
        let levels = self.levels(entry);
        let mut terms = Vec::new();
        for key in REPLACED_KEYS {
            if let Some(level) = levels.iter().rfind(|level| !level.written[key].is_null()) {
                match key {
                    "authenticate" => terms.extend(self.authenticators(level)),
                    _ => terms.extend(self.setting(key, &level.written[key], level)),
                }
            }
        }
        for (position, level) in levels.iter().enumerate() {
            // An ancestor's `respond` is not inherited.
            let is_ancestor = (1..=self.route.ancestors.len()).contains(&position);
            let is_other = |key: &&str| {
                !(POLICY_KEYS.contains(key) || REPLACED_KEYS.contains(key) || NO_TERMS.contains(key))
            };
            for (key, value) in
                members(level.written).filter(|(key, _)| is_other(key) && position > 0 && !is_ancestor)
            {
                match key {
                    "mutate" => terms.extend(texts(value).map(|name| self.backend(key, name, level, &[]))),
                    _ => terms.extend(self.setting(key, value, level)),
                }
            }
            if level.written["mcp"].is_object() {
                self.add_mcp(level, &mut terms);
            }
            self.add_outputs(level, &mut terms);
        }
        for level in &levels {
            self.add_guards(level, &mut terms);
        }
        terms
    }

    /// The host's keys that apply to every path, public ones too.
    pub fn of_host(view: HostView<'a>) -> impl Iterator<Item = (&'a str, &'a Value)> {
        members(view.written).filter(|(key, value)| {
            let is_known = POLICY_KEYS.contains(key) || REPLACED_KEYS.contains(key) || NO_TERMS.contains(key);
            !is_known && *key != "managed_prefixes" && **value != false
        })
    }

    /// The written name of the entry that has this policy.
    pub fn entry_of(&self, policy: &PolicySet) -> Option<(&'static str, String)> {
        self.route
            .mcp
            .as_ref()?
            .entries()
            .find(|(.., known)| std::ptr::eq(*known, policy))
            .map(|(kind, name, _)| (kind, name))
    }

    fn levels(&self, entry: Option<(&str, &str)>) -> Vec<Level<'_>> {
        let host = &*self.view.host.name;
        let mut levels = vec![Level {
            name: HOST.into(),
            owner: host.into(),
            is_entry: false,
            written: self.view.written,
        }];
        for route in self.route.ancestors.iter().map(|route| &**route).chain([self.route]) {
            levels.extend(route.index.map(|index| {
                let written = self.view.route(index);
                let owner = json!([host, written["path"], canonical(&written["methods"])]);
                Level { name: route.name.to_string(), owner, is_entry: false, written }
            }));
        }
        if let Some(((kind, name), route)) = entry.zip(levels.last()) {
            let (owner, written) = (json!([route.owner, kind, name]), &route.written["mcp"][kind][name]);
            levels.push(Level { name: name.to_owned(), owner, is_entry: true, written });
        }
        levels
    }

    fn term(&self, key: &str, value: String, written: &Value, level: &Level) -> Term {
        let mut basis = BTreeMap::new();
        self.add_what_is_read(written, &mut basis);
        Term {
            key: key.into(),
            value,
            from: level.name.clone(),
            shadow: false,
            refuses_watches: false,
            written: canonical(written),
            basis,
        }
    }

    fn setting(&self, key: &str, written: &Value, level: &Level) -> Option<Term> {
        let value = match written {
            Value::Bool(false) => return None,
            Value::Bool(true) => "true".into(),
            _ if SHOWN_KEYS.contains(&key) => self.describe(written),
            _ => written
                .get("audience")
                .map_or("set".into(), |audience| format!("for {}", self.describe(audience))),
        };
        let mut term = self.term(key, value, written, level);
        if key == "upstream_token" && written["audience"].is_null() {
            term.basis.insert("its audience, the host's name,".into(), (&*self.view.host.name).into());
        }
        Some(term)
    }

    fn authenticators(&self, level: &Level) -> Vec<Term> {
        let term = |name: &str| {
            let mut term = self.term("authenticate", name.into(), &Value::Null, level);
            self.add_definition("authenticator", "authenticators", name, &mut term.basis);
            term
        };
        texts(&level.written["authenticate"]).map(term).collect()
    }

    /// `before` are the terms that come before it, whose headers some protocols are sent.
    fn backend(&self, key: &str, name: &str, level: &Level, before: &[Term]) -> Term {
        let mut term = self.term(key, name.into(), &Value::Null, level);
        self.add_definition("backend", "backends", name, &mut term.basis);
        term.written = self.view.definition("backends", name);
        term.shadow = key == "check" && (level.written["shadow"] == true || term.written["shadow"] == true);
        term.refuses_watches = level.is_entry;
        self.add_what_is_sent(&mut term);
        if !matches!(term.written["protocol"].as_str(), None | Some("webhook" | "grpc" | "authzen")) {
            let setters = before.iter().filter(|term| term.key == "headers" || term.sets_headers());
            term.basis.insert(
                "the headers that it is sent".into(),
                setters.map(|term| json!([term.value, term.written])).collect(),
            );
        }
        term
    }

    fn add_what_is_sent(&self, term: &mut Term) {
        let told = json!([&*self.view.host.name, &*self.route.name, &*self.route.template]);
        term.basis.insert("the host or route that it is told of".into(), told);
    }

    fn add_mcp(&self, level: &Level, terms: &mut Vec<Term>) {
        let Some(mcp) = &self.route.mcp else { return };
        let settings: Value = members(&level.written["mcp"])
            .filter(|(key, value)| !NO_MCP_TERMS.contains(key) && **value != false)
            .map(|(key, value)| (key, value.clone()))
            .collect();
        let keys: Vec<_> = members(&settings).map(|(key, _)| key).collect();
        let value = if keys.is_empty() {
            "only the listed entries".into()
        } else {
            format!("only the listed entries, with {}", keys.join(", "))
        };
        terms.push(self.term("mcp", value, &settings, level));
        let missing =
            mcp.hooks.missing.iter().map(|name| format!("the hook {name}, which is missing, so it refuses"));
        terms.extend(missing.map(|value| self.term("check", value, &Value::Null, level)));
        let hooks = [("mutate", &mcp.hooks.mutating), ("check", &mcp.hooks.validating)];
        for (key, hook) in
            hooks.into_iter().flat_map(|(key, hooks)| hooks.iter().map(move |hook| (key, hook)))
        {
            let mut term = self.term(key, format!("the hook {}", hook.name()), &Value::Null, level);
            term.basis.insert(format!("the hook `{}`", hook.name()), hook.made_from.short().into());
            self.add_what_is_sent(&mut term);
            terms.push(term);
        }
    }

    fn add_outputs(&self, level: &Level, terms: &mut Vec<Term>) {
        for key in ["headers", "metadata"] {
            for (name, source) in members(&level.written[key]) {
                let name = if key == "headers" {
                    format!("{}: ", name.to_ascii_lowercase())
                } else {
                    format!("{name}: ")
                };
                terms.retain(|term| term.key != key || !term.value.starts_with(&name));
                terms.push(self.term(key, name + &self.describe(source), source, level));
            }
        }
    }

    fn add_guards(&self, level: &Level, terms: &mut Vec<Term>) {
        let written = level.written;
        for limit in items(&written["rate_limit"]) {
            let by = limit.get("key").map(|key| format!(", by {}", self.describe(key))).unwrap_or_default();
            let value = format!("{} per {}{by}", limit["limit"], limit["per"].as_str().unwrap_or_default());
            let mut term = self.term("rate_limit", value, limit, level);
            term.basis.insert("the set of requests that share it".into(), level.owner.clone());
            terms.push(term);
        }
        terms.extend(
            texts(&written["scopes"]).map(|scope| self.term("scopes", scope.into(), &Value::Null, level)),
        );
        for required in items(&written["require"]) {
            let rule = required.get("rule").unwrap_or(required);
            let term = self.term("require", self.describe(rule), &rule.as_str().map(str::trim).into(), level);
            terms.push(Term { shadow: written["shadow"] == true, ..term });
        }
        for name in texts(&written["check"]) {
            terms.push(self.backend("check", name, level, terms));
        }
        if let Some(mut term) = written.get("approve").and_then(|gate| self.setting("approve", gate, level)) {
            // Grants are given for a kind, which by default is made of these names.
            if term.written["kind"].is_null() {
                term.basis.insert("its kind".into(), json!([&*self.view.host.name, level.name]));
            }
            term.basis.insert("`approvals`".into(), self.view.policy.setting(&["approvals"]));
            for name in texts(&self.view.policy.setting(&["approvals"])["authenticate"]) {
                term.basis.insert(
                    format!("the approvers' authenticator `{name}`"),
                    self.view.policy.setting(&["authenticators", name]),
                );
            }
            terms.push(term);
        }
    }

    /// On one line, as in YAML but without quotes, and with `${NAME}` in place of the environment's values.
    fn describe(&self, written: &Value) -> String {
        match written {
            Value::String(text) => self.view.unexpanded(text).trim().to_owned(),
            Value::Array(items) => {
                format!("[{}]", items.iter().map(|item| self.describe(item)).collect::<Vec<_>>().join(", "))
            }
            Value::Object(_) => {
                let members =
                    members(written).map(|(key, member)| format!("{key}: {}", self.describe(member)));
                format!("{{{}}}", members.collect::<Vec<_>>().join(", "))
            }
            other => other.to_string(),
        }
    }

    fn add_definition(&self, kind: &str, section: &str, name: &str, basis: &mut BTreeMap<String, Value>) {
        let definition = self.view.definition(section, name);
        if basis.insert(format!("the {kind} `{name}`"), definition.clone()).is_none() {
            self.add_what_is_read(&definition, basis);
        }
    }

    /// Any string may be an expression. One that is not, or that is not used as one, only makes this cautious.
    fn add_what_is_read(&self, written: &Value, basis: &mut BTreeMap<String, Value>) {
        let source = match written {
            Value::String(source) => source,
            Value::Array(items) => return items.iter().for_each(|item| self.add_what_is_read(item, basis)),
            _ => return members(written).for_each(|(_, member)| self.add_what_is_read(member, basis)),
        };
        let may_depend = ["lookups", "data", "params", "headers"].iter().any(|word| source.contains(word));
        let Some(rule) = may_depend.then(|| Rule::restore(source).ok()).flatten() else { return };
        for name in rule.reads().lookups() {
            self.add_definition("lookup", "lookups", name, basis);
        }
        for name in rule.reads().data() {
            self.add_definition("data", "data", name, basis);
        }
        for (name, value) in self.params.iter().filter(|(name, _)| rule.reads().the_param(name)) {
            basis.insert(format!("the segment that `{{{name}}}` stands for"), (&**value).into());
        }
        if rule.reads().every_header() {
            basis.insert(
                "the set of headers that is hidden from it".into(),
                self.view.host.managed.describe().into(),
            );
        }
    }
}

impl Term {
    /// It is a backend that may give the upstream, or later filters, something to trust.
    pub(super) fn sets_headers(&self) -> bool {
        self.key == "check"
            && ["upstream_headers", "metadata"].iter().any(|key| !self.written["accept"][key].is_null())
    }
}
