//! Compiles one resource, confined to its namespace.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::claims::{Claim, claims_of, domains_in};
use super::size::check_size;
use super::{Key, Kind, Lent};
use crate::backend::{BackendSettings, LookupSettings, Lookups};
use crate::config::definitions::compile_authenticator;
use crate::config::toolhive;
use crate::config::yaml::Document;
use crate::identity::{AuthenticatorSettings, ConfiguredAuthenticator};
use crate::load::{
    ConfigContext, Confinement, Diagnostic, Files, List, LoadEnv, LoadSession, Namespace, Secret,
    SecretReader, Secrets,
};
use crate::policy::{Definitions, HookCatalogue, Hooks, HostSettings, Hosts};
use crate::telemetry::metrics::Name;

/// Each may hold a cache and a pool of connections.
const MAX_DEFINITIONS: usize = 16;
const MAX_DIAGNOSTICS: usize = 100;
const MAX_NAME_BYTES: usize = 100;

/// Hosts, and what they name. Where a policy file takes a file, write `SECRET/KEY`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AccessPolicySpec {
    /// The domains that this resource serves, and their policy. It may claim only those given to its namespace.
    hosts: List<HostSettings>,
    /// By name, for this resource's hosts. They may also name the platform's.
    #[serde(default)]
    authenticators: IndexMap<String, AuthenticatorSettings>,
    /// Policy services, by name, for this resource's `check` and `mutate`.
    #[serde(default)]
    backends: IndexMap<String, BackendSettings>,
    /// Services that this resource's rules read as `lookups.NAME`.
    #[serde(default)]
    lookups: IndexMap<String, LookupSettings>,
}

/// What a resource without mistakes adds to the policy.
#[derive(Default)]
pub struct Compiled {
    pub hosts: Hosts,
    pub claims: Vec<Claim>,
    pub authenticators: Vec<(String, ConfiguredAuthenticator)>,
    pub hooks: Hooks,
    pub warnings: Vec<Diagnostic>,
    /// What its metrics are labelled with: a name, and for a host a route.
    pub labels: Vec<(Name, Option<Name>)>,
}

/// All that a resource is compiled with, but for its Secrets.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    pub namespace: &'a Arc<Namespace>,
    pub lent: &'a Lent,
    pub hooks: &'a HookCatalogue,
    pub env: &'a LoadEnv,
}

pub struct Outcome {
    pub result: Result<Arc<Compiled>, Vec<Diagnostic>>,
    /// The Secrets that it asked for, as it found them.
    pub secrets: BTreeMap<String, Option<Arc<Secret>>>,
    pub bytes_read: usize,
    /// The keys of the domains that it names, as far as a wrong spec shows them.
    pub domains: Vec<String>,
}

pub fn compile(key: &Key, spec: &str, secrets: &Secrets, around: Surroundings) -> Outcome {
    let (files, secrets, label) = (Files::default(), SecretReader::new(secrets), Path::new(&*key.name));
    let (rule_cost, bytes_read, names) = (Cell::new(0), Cell::new(0), RefCell::default());
    let confinement = Confinement {
        namespace: around.namespace,
        secrets: &secrets,
        rule_cost: &rule_cost,
        bytes_read: &bytes_read,
        names: &names,
    };
    let load = LoadSession::new(&files, around.env).confined(confinement);
    let cx = load.context(label);
    let tree = serde_json::from_str::<Value>(spec).map_err(|_| "the spec is nested too deeply");
    let tree =
        cx.check(tree, "look for a key at the wrong level").filter(|tree| check_size(tree, &cx).is_some());
    let compiled = catch_unwind(AssertUnwindSafe(|| match key.kind {
        Kind::AccessPolicy => access_policy(tree.as_ref()?, label, &load, around),
        Kind::McpWebhookConfig => webhook_config(tree.as_ref()?, &key.name, &cx, around),
    }));
    let compiled = compiled.unwrap_or_else(|_| cx.fail("Doorward failed on this spec", "report it as a bug"));
    let [mistakes, warnings] = [load.diagnostics.take(), load.warnings.take()].map(|mut all| {
        all.truncate(MAX_DIAGNOSTICS);
        all.shrink_to_fit();
        all
    });
    let result = match compiled {
        Some(compiled) if mistakes.is_empty() => {
            let labels = labels(names.take(), &compiled.hosts);
            Ok(Arc::new(Compiled { warnings, labels, ..compiled }))
        }
        _ => Err(mistakes),
    };
    Outcome { result, bytes_read: bytes_read.get(), domains: domains_in(spec), secrets: secrets.finish() }
}

fn labels(names: Vec<String>, hosts: &Hosts) -> Vec<(Name, Option<Name>)> {
    let routes = hosts.iter().flat_map(|host| {
        let routes = host.routes().map(|route| Name::from(&route.name)).chain([Name::from("")]);
        routes.map(|route| (Name::from(&host.name), Some(route)))
    });
    let names = names.iter().map(|name| (Name::from(name.as_str()), None));
    routes.chain(names).collect::<IndexSet<_>>().into_iter().collect()
}

fn webhook_config(spec: &Value, name: &str, cx: &ConfigContext, around: Surroundings) -> Option<Compiled> {
    let hooks = toolhive::compile_resource(spec, name, MAX_DEFINITIONS, cx, |name, settings, cx| {
        check_name(name, cx);
        around.lent.services().backend(name, settings, cx)
    })?;
    Some(Compiled { hooks, ..Compiled::default() })
}

fn access_policy(spec: &Value, label: &Path, load: &LoadSession, around: Surroundings) -> Option<Compiled> {
    let mut document = Document::<AccessPolicySpec>::of_json(spec, label, load)?;
    let earlier = load.diagnostics.take();
    for (index, host) in document.value.hosts.0.iter_mut().enumerate() {
        check_name(&host.name, &load.context(label).key("hosts").index(index).key("name"));
        host.name = around.namespace.qualify(&host.name);
    }
    let compiled = hosts(&document, &load.context_in(label, &document.tree), around);
    let mut diagnostics = load.diagnostics.borrow_mut();
    document.restate(&mut diagnostics);
    diagnostics.splice(..0, earlier);
    compiled
}

fn hosts(
    document: &Document<AccessPolicySpec>,
    cx: &ConfigContext,
    around: Surroundings,
) -> Option<Compiled> {
    let (spec, lent) = (&document.value, around.lent);
    let own = named("authenticators", &spec.authenticators, document, cx, compile_authenticator)?;
    let backends = named("backends", &spec.backends, document, cx, |name, settings, cx| {
        lent.services().backend(name, settings, cx)
    })?;
    let lookups = named("lookups", &spec.lookups, document, cx, |name, settings, cx| {
        lent.services().lookup(name, settings, cx)
    })?;
    let mut authenticators = lent.authenticators.clone();
    authenticators.extend(own.iter().map(|(name, authenticator)| (cx.qualify(name), authenticator.clone())));
    let definitions = Definitions {
        authenticators: &authenticators,
        backends: &backends,
        lookups: &Lookups::new(lookups),
        approvers: lent.approvers.as_deref().filter(|_| around.namespace.may_ask_approvers),
        approvers_have_tenants: true,
        signer: None,
        shared_limits: lent.shared_limits.as_ref(),
        hooks: around.hooks,
    };
    let mut compiled = Compiled::default();
    if spec.hosts.is_empty() && document.is_whole() {
        cx.key("hosts").error("the resource has no host", "add one under `hosts`");
    }
    for (index, host) in spec.hosts.iter().enumerate() {
        let cx = cx.key("hosts").index(index);
        compiled.hosts.add(host, &definitions, &cx);
        compiled.claims.extend(claims_of(host, around.namespace, &cx));
        check_lent_sessions(host, &compiled.hosts, lent, &cx);
    }
    for (name, authenticator) in own {
        let Some(authenticator) = authenticator else { continue };
        compiled.hosts.check_callback(&authenticator, &cx.key("authenticators").key(&name));
        compiled.authenticators.push((cx.qualify(&name), authenticator));
    }
    Some(compiled)
}

/// Compiles the definitions under `key`. One with mistakes is still known, as `None`.
fn named<S, T>(
    key: &str,
    settings: &IndexMap<String, S>,
    document: &Document<AccessPolicySpec>,
    cx: &ConfigContext,
    compile: impl Fn(&str, &S, &ConfigContext) -> Option<T>,
) -> Option<IndexMap<String, Option<T>>> {
    let cx = cx.key(key);
    if settings.len() > MAX_DEFINITIONS {
        return cx.fail(format!("a resource may have {MAX_DEFINITIONS} {key}"), "split it into several");
    }
    let compiled = settings.iter().map(|(name, settings)| {
        let cx = cx.key(name);
        check_name(name, &cx);
        (name.clone(), compile(name, settings, &cx))
    });
    Some(document.dropped_under(key).into_iter().map(|name| (name, None)).chain(compiled).collect())
}

fn check_name(name: &str, cx: &ConfigContext) {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        cx.error(format!("a name in a resource has from 1 to {MAX_NAME_BYTES} bytes"), "rename it");
    }
}

/// A session's tokens never reach the browser, and they and a shared cookie are good beyond the namespace's hosts.
fn check_lent_sessions(settings: &HostSettings, hosts: &Hosts, lent: &Lent, cx: &ConfigContext) {
    let Some(host) = hosts.named(&settings.name) else { return };
    let mut causes = IndexSet::new();
    for route in host.routes() {
        let members = route.chain.names().zip(route.chain.members());
        for (name, member) in members.filter(|(name, _)| lent.authenticators.contains_key(*name)) {
            let deed = if member.forwards_token() {
                "be forwarded the tokens"
            } else if route.token_exchange.is_some() && member.sign_out_path().is_some() {
                "exchange the tokens"
            } else if route.forward_credentials && member.cookie_domain().is_some() {
                "be forwarded the shared cookie"
            } else {
                continue;
            };
            causes.insert(format!("a namespace may not {deed} of the platform's sign-in `{name}`"));
        }
    }
    for cause in causes {
        cx.error(cause, "define an `oidc` authenticator in this resource");
    }
}
