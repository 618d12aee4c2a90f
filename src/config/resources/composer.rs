//! Joins the platform's policy and the namespaces' resources into one snapshot, and compiles only what changed.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::claims::{Claims, domains_in, mistake};
use super::compile::{Compiled, Surroundings};
use super::platform::Grant;
use super::versions::{Inputs, Versions};
use super::{Inventory, Key, Kind, Platform, Resource, Spec, Version};
use crate::digest::Digest;
use crate::engine::Snapshot;
use crate::load::{Diagnostic, Fingerprint, LoadEnv};
use crate::policy::{HookCatalogue, Hosts};
use crate::telemetry::metrics::Metrics;

/// Of all the specs of one kind that a namespace has in force.
const MAX_NAMESPACE_BYTES: usize = 1 << 20;

/// Of what they read from Secrets. Those that are left out count too, since they are kept compiled.
const MAX_NAMESPACE_READ_BYTES: usize = 2 << 20;

/// The `reason` of the condition `Accepted`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    Accepted,
    Invalid,
    Conflicted,
    OverLimit,
    /// The platform's policy does not list its namespace.
    Unlisted,
}

/// What became of one resource.
#[derive(Clone, PartialEq)]
pub struct Verdict {
    pub uid: String,
    pub generation: i64,
    pub reason: Reason,
    /// Its mistakes or, if it is accepted, its warnings. Paths start inside its spec.
    pub diagnostics: Vec<Diagnostic>,
    /// Those that it serves now, by whichever version.
    pub domains: Vec<String>,
    /// Present while an earlier generation stands in for a wrong one.
    pub last_accepted: Option<Version>,
}

pub struct Composer {
    /// The platform's own policy.
    base: Snapshot,
    platform: Platform,
    versions: HashMap<Key, Versions>,
}

/// How much of one kind a namespace has in force.
#[derive(Default)]
struct Room {
    resources: usize,
    bytes: usize,
    bytes_read: usize,
}

impl Composer {
    /// `earlier` is the one that this replaces, whose last good versions it keeps.
    pub fn new(base: Snapshot, platform: Platform, earlier: Option<Self>) -> Self {
        let mut versions = earlier.map(|earlier| earlier.versions).unwrap_or_default();
        versions.values_mut().for_each(Versions::forget_attempts);
        Self { base, platform, versions }
    }

    /// A resource that cannot be judged yet has no verdict, and serves nothing.
    pub fn compose(&mut self, inventory: &Inventory, env: &LoadEnv) -> (Snapshot, BTreeMap<Key, Verdict>) {
        self.versions
            .retain(|key, versions| inventory.resources.get(key).is_some_and(|now| now.uid == versions.uid));
        let mut oldest_first: Vec<_> = inventory.resources.iter().collect();
        oldest_first.sort_by_key(|(key, resource)| (key.kind, resource.created));

        let (mut snapshot, mut claims, mut verdicts) =
            (self.base.clone(), Claims::default(), BTreeMap::new());
        let mut rooms = HashMap::<(Kind, &str), Room>::new();
        let mut all_hooks = HashMap::<&str, (HookCatalogue, Digest)>::new();
        for (key, resource) in oldest_first {
            let Some(grant) = self.platform.grants.get(&key.namespace) else {
                verdicts.insert(key.clone(), unlisted(key, resource));
                continue;
            };
            let Some(secrets) =
                inventory.secrets.get(&key.namespace).filter(|_| resource.spec != Spec::NotKept)
            else {
                continue;
            };
            let versions = self.versions.entry(key.clone()).or_insert_with(|| Versions::new(&resource.uid));
            let (hooks, digest) = all_hooks.entry(&key.namespace).or_default();
            let around = Surroundings { namespace: &grant.namespace, lent: &self.platform.lent, hooks, env };
            let room = rooms.entry((key.kind, &key.namespace)).or_default();
            let mut turn = Turn {
                key,
                grant,
                versions,
                inputs: Inputs { key, secrets, hooks: *digest, around },
                claims: &mut claims,
                room,
                hosts: &mut snapshot.hosts,
            };
            let (verdict, in_force) = turn.judge(resource);
            versions.forget_unused();
            room.bytes_read += versions.bytes_read();
            verdicts.insert(key.clone(), verdict);
            let Some(compiled) = in_force else { continue };
            snapshot.hosts.extend(&compiled.hosts);
            snapshot.of_namespaces.extend_from_slice(&compiled.authenticators);
            if key.kind == Kind::McpWebhookConfig {
                hooks.of_resource.insert(key.name.to_string(), compiled.hooks.clone());
                *digest = versions.add_to(Fingerprint::of(&key.name).and(digest.0)).finish();
            }
        }
        (snapshot, verdicts)
    }

    /// Otherwise a namespace that kept renaming things would grow the process without end.
    pub fn remove_old_series(&self, metrics: &Metrics) {
        let labels =
            self.versions.values().flat_map(Versions::compiled).flat_map(|compiled| &compiled.labels);
        let in_use: HashSet<_> = labels.map(|(name, route)| (name, route.as_ref())).collect();
        metrics.retain(|name, route| {
            let namespace = name.as_str().split_once('/').map(|(namespace, _)| namespace);
            !namespace.is_some_and(|namespace| self.platform.grants.contains_key(namespace))
                || in_use.contains(&(name, route))
        });
    }
}

/// One resource, after all that are older.
struct Turn<'a, 'k> {
    key: &'k Key,
    grant: &'a Grant,
    versions: &'a mut Versions,
    inputs: Inputs<'a>,
    claims: &'a mut Claims<'k>,
    room: &'a mut Room,
    hosts: &'a mut Hosts,
}

type Refusal = (Reason, Vec<Diagnostic>);

impl Turn<'_, '_> {
    fn judge(&mut self, resource: &Resource) -> (Verdict, Option<Arc<Compiled>>) {
        let (reason, diagnostics, in_force) = match self.latest(resource) {
            Ok(compiled) => (Reason::Accepted, compiled.warnings.clone(), Some(compiled)),
            Err((reason, mistakes)) => (reason, mistakes, self.last_good(resource)),
        };
        let claims = in_force.iter().flat_map(|compiled| &compiled.claims);
        let verdict = Verdict {
            uid: resource.uid.clone(),
            generation: resource.generation,
            reason,
            diagnostics,
            domains: claims.filter(|claim| claim.is_domain).map(|claim| claim.written.clone()).collect(),
            last_accepted: self.versions.good().filter(|good| good.generation < resource.generation).cloned(),
        };
        (verdict, in_force)
    }

    fn latest(&mut self, resource: &Resource) -> Result<Arc<Compiled>, Refusal> {
        let spec = match &resource.spec {
            Spec::Json(spec) => spec,
            Spec::TooLarge(domains) => {
                self.reserve(domains);
                return Err((
                    Reason::Invalid,
                    vec![mistake("the spec is over 128 KiB", "split it into several")],
                ));
            }
            Spec::NoRoom | Spec::NotKept => return Err(no_room()),
        };
        self.check_room(spec).inspect_err(|_| self.reserve(&domains_in(spec)))?;
        let outcome = self.versions.attempt(spec, self.inputs);
        self.reserve(&outcome.domains);
        let compiled = outcome.result.clone().map_err(|mistakes| (Reason::Invalid, mistakes))?;
        self.take(spec, &compiled)?;
        self.versions.accept(Version { generation: resource.generation, spec: spec.clone() }, &outcome);
        Ok(compiled)
    }

    fn last_good(&mut self, resource: &Resource) -> Option<Arc<Compiled>> {
        if let Some(version) =
            resource.last_accepted.as_ref().filter(|it| it.generation < resource.generation)
        {
            self.versions.adopt(version);
        }
        let spec = self.versions.good()?.spec.clone();
        self.reserve(&domains_in(&spec));
        self.check_room(&spec).ok()?;
        self.versions.last_good(self.inputs).filter(|compiled| self.take(&spec, compiled).is_ok())
    }

    /// The domains of a resource that is left out must not fall to a wider host, which may ask less.
    /// One that an older resource of another namespace serves was never its own.
    fn reserve(&mut self, domains: &[String]) {
        let namespace = &self.grant.namespace;
        for key in domains.iter().filter(|key| namespace.owners.owns(&namespace.name, key)) {
            if self.claims.rival(self.key, key, &namespace.owners).is_none() {
                self.hosts.reserve(key);
            }
        }
    }

    fn check_room(&self, spec: &str) -> Result<(), Refusal> {
        let most = self.grant.max_resources;
        if self.room.resources >= most {
            let cause = format!("the namespace may have {most} of this kind, and older ones take them");
            return Err((Reason::OverLimit, vec![mistake(cause, "have the platform raise `max_resources`")]));
        }
        if self.room.bytes_read >= MAX_NAMESPACE_READ_BYTES {
            let cause = "the namespace's older resources of this kind read 2 MiB from Secrets, which is all that it may";
            return Err((
                Reason::OverLimit,
                vec![mistake(cause, "shorten the Secrets, or name them less often")],
            ));
        }
        if self.room.bytes + spec.len() > MAX_NAMESPACE_BYTES { Err(no_room()) } else { Ok(()) }
    }

    fn take(&mut self, spec: &str, compiled: &Compiled) -> Result<(), Refusal> {
        let taken = self.claims.take(self.key, &compiled.claims, &self.grant.namespace.owners);
        taken.map_err(|conflicts| (Reason::Conflicted, conflicts))?;
        self.room.resources += 1;
        self.room.bytes += spec.len();
        Ok(())
    }
}

fn no_room() -> Refusal {
    let cause = "the namespace's specs of this kind are over 1 MiB in all";
    (Reason::OverLimit, vec![mistake(cause, "delete or shorten others, and apply it again")])
}

fn unlisted(key: &Key, resource: &Resource) -> Verdict {
    let cause = format!("the namespace {} is given no domains", key.namespace);
    Verdict {
        uid: resource.uid.clone(),
        generation: resource.generation,
        reason: Reason::Unlisted,
        diagnostics: vec![mistake(cause, "have the platform list it under `kubernetes.namespaces`")],
        domains: Vec::new(),
        last_accepted: None,
    }
}
