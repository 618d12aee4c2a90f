//! Joins the files of a policy, and has each mechanism compile its part.

use std::sync::Arc;

use indexmap::IndexMap;

use super::definitions::{Services, compile_authenticator};
use super::listen::ListenSettings;
use super::resources::{Lent, Platform};
use super::yaml::Document;
use super::{Loaded, PolicyFile, Sources, Warnings, toolhive};
use crate::approval::Approvals;
use crate::backend::Lookups;
use crate::digest::Digester;
use crate::engine::Snapshot;
use crate::identity::{Chain, Revocations, TokenSigner};
use crate::load::{ConfigContext, LoadSession};
use crate::policy::{Definitions, Hosts, SharedLimits};
use crate::rule::Data;

pub fn compile(documents: &[&Document<PolicyFile>], sources: &Sources, load: &LoadSession) -> Option<Loaded> {
    let files = PolicyFiles { documents, load };
    let top = load.context(&documents.first()?.path);
    for (file, cx) in files.each().filter(|(file, _)| file.version != 1) {
        cx.key("version").error(
            format!("this Doorward does not read version {}", file.version),
            "write `version: 1`, or upgrade Doorward",
        );
    }
    let privacy = files.one("privacy", |file| &file.privacy).is_some_and(|(privacy, _)| *privacy);
    let approvals = files.one("approvals", |file| &file.approvals);
    let (default_listen, top_listen) = (ListenSettings::default(), top.key("listen"));
    let (listen, listen_cx) =
        files.one("listen", |file| &file.listen).unwrap_or((&default_listen, top_listen));
    let listeners = listen.compile(&sources.addresses, approvals.is_some(), &listen_cx);

    let data = files.named("data", |file| &file.data, |name, settings, cx| settings.compile(name, cx));
    load.data.get_or_init(|| Box::new(Data::new(data)));
    let authenticators = files.named("authenticators", |file| &file.authenticators, compile_authenticator);
    let services = Services { privacy, listeners: &listeners };
    let backend = |name: &str, settings: &_, cx: &ConfigContext| services.backend(name, settings, cx);
    let backends = files.named("backends", |file| &file.backends, backend);
    let lookup = |name: &str, settings: &_, cx: &ConfigContext| services.lookup(name, settings, cx);
    let lookups = Lookups::new(files.named("lookups", |file| &file.lookups, lookup));
    let hooks = toolhive::compile(sources, load, backend);
    let approvers = approvals.as_ref().map(|(settings, cx)| {
        let chain = Chain::compile(&settings.authenticate, &authenticators, &cx.key("authenticate"));
        if chain.anonymous {
            cx.key("authenticate").error("an approver cannot be anonymous", "name an authenticator");
        }
        Arc::new(chain)
    });
    let signer = files
        .one("signing", |file| &file.signing)
        .and_then(|(settings, cx)| TokenSigner::compile(settings, &cx))
        .map(Arc::new);
    let shared_limits = files
        .one("rate_limits", |file| &file.rate_limits)
        .and_then(|(settings, cx)| SharedLimits::compile(settings, &cx));

    let definitions = Definitions {
        authenticators: &authenticators,
        backends: &backends,
        lookups: &lookups,
        approvers: approvers.as_deref(),
        approvers_have_tenants: approvals.as_ref().is_some_and(|(settings, _)| settings.tenant.is_some()),
        signer: signer.as_ref(),
        shared_limits: shared_limits.as_ref(),
        hooks: &hooks,
    };
    let mut hosts = Hosts::default();
    for (file, cx) in files.each() {
        for (index, host) in file.hosts.iter().enumerate() {
            hosts.add(host, &definitions, &cx.key("hosts").index(index));
        }
    }
    for (file, cx) in files.each() {
        for name in file.authenticators.keys() {
            if let Some(Some(authenticator)) = authenticators.get(name) {
                hosts.check_callback(authenticator, &cx.key("authenticators").key(name));
            }
        }
    }
    let platform = files.one("kubernetes", |file| &file.kubernetes).map(|(settings, cx)| {
        let lent = Lent {
            authenticators: authenticators.clone(),
            approvers: approvers.clone().filter(|_| definitions.approvers_have_tenants),
            shared_limits: shared_limits.clone(),
            privacy,
            listeners: listeners.clone(),
        };
        Platform::compile(settings, lent, &mut hosts, &cx)
    });
    if hosts.iter().len() == 0 && platform.is_none() && documents.iter().all(|document| document.is_whole()) {
        top.key("hosts")
            .error("the policy has no host, so it would refuse everything", "add one under `hosts`");
    }
    if let Some(file) = sources.webhook_config.first().filter(|_| !hosts.iter().any(|host| host.has_mcp())) {
        load.context(file)
            .error("these hooks apply to MCP routes, and the policy has none", "add `mcp` to a route");
    }

    let mut version = Digester::new();
    documents.iter().fold(&mut version, |version, document| version.field(document.digest.0));
    let proxies = files.one("trusted_proxies", |file| &file.trusted_proxies);
    let revocations = files.one("revocation_file", |file| &file.revocation_file);
    let snapshot = Snapshot {
        version: version.finish(),
        hosts,
        authenticators: authenticators
            .into_iter()
            .filter_map(|(name, authenticator)| Some((name, authenticator?)))
            .collect(),
        of_namespaces: Vec::new(),
        revocations: revocations
            .and_then(|(path, cx)| Revocations::compile(path, &cx))
            .unwrap_or_default()
            .into(),
        trusted_proxies: proxies
            .map(|(networks, cx)| cx.each(networks, |network, cx| cx.network(network)))
            .unwrap_or_default(),
        log_decisions: files.one("log", |file| &file.log).map(|(log, _)| log.decisions).unwrap_or_default(),
        privacy,
        metrics: load.env.metrics.clone(),
        wanted: load.env.wanted.clone(),
        approvals: approvals.and_then(|(settings, cx)| Approvals::compile(settings, &cx)).map(Arc::new),
        approvers: approvers.unwrap_or_default(),
        signer,
    };
    Some(Loaded {
        snapshot,
        listeners,
        platform,
        limits: files
            .one("limits", |file| &file.limits)
            .map(|(limits, cx)| limits.compile(&cx))
            .unwrap_or_default(),
        shutdown: files
            .one("shutdown", |file| &file.shutdown)
            .map(|(shutdown, cx)| shutdown.compile(&cx))
            .unwrap_or_default(),
        // Last, since the fields above can add to them.
        warnings: Warnings::new(load.warnings.take(), load.files),
    })
}

struct PolicyFiles<'a> {
    documents: &'a [&'a Document<PolicyFile>],
    load: &'a LoadSession<'a>,
}

impl<'a> PolicyFiles<'a> {
    fn each(&self) -> impl Iterator<Item = (&'a PolicyFile, ConfigContext<'a>)> {
        self.documents
            .iter()
            .map(|document| (&document.value, self.load.context_in(&document.path, &document.tree)))
    }

    /// A key that only one of the files may have.
    fn one<T>(&self, key: &str, pick: fn(&PolicyFile) -> &Option<T>) -> Option<(&'a T, ConfigContext<'a>)> {
        let mut given = self.each().filter_map(|(file, cx)| Some((pick(file).as_ref()?, cx.key(key))));
        let first = given.next();
        for (_, cx) in given {
            cx.error(format!("`{key}` is set in an earlier file too"), "keep it in one file");
        }
        first
    }

    /// Things that any file may define by name. One with mistakes is still known, as `None`.
    fn named<S, T>(
        &self,
        key: &str,
        pick: fn(&PolicyFile) -> &IndexMap<String, S>,
        compile: impl Fn(&str, &S, &ConfigContext) -> Option<T>,
    ) -> IndexMap<String, Option<T>> {
        let dropped = self.documents.iter().flat_map(|document| document.dropped_under(key));
        let mut all: IndexMap<String, Option<T>> = dropped.map(|name| (name, None)).collect();
        for (file, cx) in self.each() {
            for (name, settings) in pick(file) {
                let cx = cx.key(key).key(name);
                if all.insert(name.clone(), compile(name, settings, &cx)).is_some() {
                    cx.error(format!("`{name}` is defined in another file too"), "rename one");
                }
            }
        }
        all
    }
}
