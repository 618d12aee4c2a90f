//! Joins the files of a policy, and has each mechanism compile its part.

use std::sync::Arc;

use indexmap::IndexMap;

use super::listen::ListenSettings;
use super::yaml::Document;
use super::{Listener, Loaded, PolicyFile, Sources, toolhive};
use crate::approval::Approvals;
use crate::backend::{Backend, BackendSettings};
use crate::digest::Digester;
use crate::engine::Snapshot;
use crate::identity::{Chain, Minter, Revocations};
use crate::policy::{Hosts, Parts, SharedLimits};
use crate::setting::{Load, Site};

pub fn compile(documents: &[&Document<PolicyFile>], sources: &Sources, load: &Load) -> Option<Loaded> {
    let files = Joined { documents, load };
    let top = load.site(&documents.first()?.path);
    for (file, site) in files.each().filter(|(file, _)| file.version != 1) {
        site.key("version").mistake(
            format!("this Doorward does not read version {}", file.version),
            "write `version: 1`, or upgrade Doorward",
        );
    }
    let privacy = files.one("privacy", |file| &file.privacy).is_some_and(|(privacy, _)| *privacy);
    let approvals = files.one("approvals", |file| &file.approvals);
    let (default_listen, top_listen) = (ListenSettings::default(), top.key("listen"));
    let (listen, listen_site) =
        files.one("listen", |file| &file.listen).unwrap_or((&default_listen, top_listen));
    let listeners = listen.compile(&sources.addresses, approvals.is_some(), &listen_site);

    let authenticators = files.named(
        "authenticators",
        |file| &file.authenticators,
        |name, settings, site| match name {
            "anonymous" => site.fail("`anonymous` means no authenticator", "choose another name"),
            _ => settings.compile(name, site),
        },
    );
    let backend = |name: &str, settings: &BackendSettings, site: &Site| {
        compile_backend(name, settings, privacy, &listeners, site)
    };
    let backends = files.named("backends", |file| &file.backends, backend);
    let hooks = toolhive::compile(sources, load, backend);
    let approvers = approvals.as_ref().map(|(settings, site)| {
        let chain = Chain::compile(&settings.authenticate, &authenticators, &site.key("authenticate"));
        if chain.anonymous {
            site.key("authenticate").mistake("an approver cannot be anonymous", "name an authenticator");
        }
        chain
    });
    let minter = files
        .one("signing", |file| &file.signing)
        .and_then(|(settings, site)| Minter::compile(settings, &site))
        .map(Arc::new);
    let shared_limits = files
        .one("rate_limits", |file| &file.rate_limits)
        .and_then(|(settings, site)| SharedLimits::compile(settings, &site));

    let parts = Parts {
        authenticators: &authenticators,
        backends: &backends,
        approvers: approvers.as_ref(),
        minter: minter.as_ref(),
        shared_limits: shared_limits.as_ref(),
        hooks: &hooks,
    };
    let mut hosts = Hosts::default();
    for (file, site) in files.each() {
        file.hosts
            .iter()
            .enumerate()
            .for_each(|(index, host)| hosts.add(host, &parts, &site.key("hosts").index(index)));
    }
    if hosts.iter().len() == 0 && documents.iter().all(|document| document.is_whole()) {
        top.key("hosts")
            .mistake("the policy has no host, so it would refuse everything", "add one under `hosts`");
    }
    if let Some(file) = sources.webhook_config.first().filter(|_| !hosts.iter().any(|host| host.has_mcp())) {
        load.site(file)
            .mistake("these hooks apply to MCP routes, and the policy has none", "add `mcp` to a route");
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
        revocations: revocations
            .and_then(|(path, site)| Revocations::compile(path, &site))
            .unwrap_or_default(),
        trusted_proxies: proxies
            .map(|(networks, site)| site.each(networks, |network, site| site.network(network)))
            .unwrap_or_default(),
        log_decisions: files.one("log", |file| &file.log).map(|(log, _)| log.decisions).unwrap_or_default(),
        privacy,
        approvals: approvals.and_then(|(settings, site)| Approvals::compile(settings, &site)).map(Arc::new),
        approvers: approvers.unwrap_or_default(),
        minter,
    };
    Some(Loaded {
        snapshot,
        listeners,
        limits: files
            .one("limits", |file| &file.limits)
            .map(|(limits, site)| limits.compile(&site))
            .unwrap_or_default(),
        shutdown: files
            .one("shutdown", |file| &file.shutdown)
            .map(|(shutdown, site)| shutdown.compile(&site))
            .unwrap_or_default(),
    })
}

fn compile_backend(
    name: &str,
    settings: &BackendSettings,
    privacy: bool,
    listeners: &[Listener],
    site: &Site,
) -> Option<Arc<Backend>> {
    if privacy {
        return site.fail(
            format!("`privacy: true` forbids backends, and `{name}` is one"),
            "remove the backend, or `privacy`",
        );
    }
    let backend = Backend::compile(name, settings, site)?;
    if let Some(listener) = listeners.iter().find(|listener| listener.address.serves(&backend.endpoint)) {
        return site.key("url").fail(
            format!("this is Doorward's own `{}` listener", listener.role.name()),
            "point it at the policy service",
        );
    }
    Some(Arc::new(backend))
}

struct Joined<'a> {
    documents: &'a [&'a Document<PolicyFile>],
    load: &'a Load<'a>,
}

impl<'a> Joined<'a> {
    fn each(&self) -> impl Iterator<Item = (&'a PolicyFile, Site<'a>)> {
        self.documents
            .iter()
            .map(|document| (&document.value, self.load.site_in(&document.path, &document.tree)))
    }

    /// A key that only one of the files may have.
    fn one<T>(&self, key: &str, pick: fn(&PolicyFile) -> &Option<T>) -> Option<(&'a T, Site<'a>)> {
        let mut given = self.each().filter_map(|(file, site)| Some((pick(file).as_ref()?, site.key(key))));
        let first = given.next();
        given.for_each(|(_, site)| {
            site.mistake(format!("`{key}` is set in an earlier file too"), "keep it in one file")
        });
        first
    }

    /// Things that any file may define by name. One with mistakes is still known, as `None`.
    fn named<S, T>(
        &self,
        key: &str,
        pick: fn(&PolicyFile) -> &IndexMap<String, S>,
        compile: impl Fn(&str, &S, &Site) -> Option<T>,
    ) -> IndexMap<String, Option<T>> {
        let dropped = self.documents.iter().flat_map(|document| document.dropped_under(key));
        let mut all: IndexMap<String, Option<T>> = dropped.map(|name| (name, None)).collect();
        for (file, site) in self.each() {
            for (name, settings) in pick(file) {
                let site = site.key(key).key(name);
                if all.insert(name.clone(), compile(name, settings, &site)).is_some() {
                    site.mistake(format!("`{name}` is defined in another file too"), "rename one");
                }
            }
        }
        all
    }
}
