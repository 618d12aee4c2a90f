//! Which version of one resource is in force: the latest, or else the last good one.

use std::sync::Arc;

use super::compile::{Compiled, Outcome, Surroundings, compile};
use super::{Key, Version};
use crate::digest::Digest;
use crate::load::{Fingerprint, Secrets};

/// What is remembered of one resource from change to change.
#[derive(Default)]
pub struct Versions {
    pub uid: String,
    /// With the Secrets that it last worked with.
    good: Option<(Version, Secrets)>,
    /// At most three: the latest, and the two of `last_good`.
    attempts: Vec<Attempt>,
}

struct Attempt {
    spec: Arc<str>,
    hooks: Digest,
    outcome: Arc<Outcome>,
    is_used: bool,
}

#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub key: &'a Key,
    pub secrets: &'a Secrets,
    /// Changes when any hook of the namespace does.
    pub hooks: Digest,
    pub around: Surroundings<'a>,
}

impl Attempt {
    fn is_current(&self, spec: &Arc<str>, inputs: Inputs) -> bool {
        let Outcome { result, secrets, .. } = &*self.outcome;
        let takes_hooks = || result.as_ref().is_ok_and(|good| good.hosts.iter().any(|host| host.has_mcp()));
        self.spec == *spec
            && (self.hooks == inputs.hooks || !takes_hooks())
            && secrets.iter().all(|(name, then)| {
                then.as_ref().map(|then| then.digest()) == inputs.secrets.get(name).map(|now| now.digest())
            })
    }
}

impl Versions {
    pub fn new(uid: &str) -> Self {
        Self { uid: uid.to_owned(), ..Self::default() }
    }

    /// Compiles `spec`, unless nothing that it depends on has changed since the last time.
    pub fn attempt(&mut self, spec: &Arc<str>, inputs: Inputs) -> Arc<Outcome> {
        if let Some(attempt) = self.attempts.iter_mut().find(|attempt| attempt.is_current(spec, inputs)) {
            attempt.is_used = true;
            return attempt.outcome.clone();
        }
        let outcome = Arc::new(compile(inputs.key, spec, inputs.secrets, inputs.around));
        self.attempts.push(Attempt {
            spec: spec.clone(),
            hooks: inputs.hooks,
            outcome: outcome.clone(),
            is_used: true,
        });
        outcome
    }

    pub fn accept(&mut self, version: Version, outcome: &Outcome) {
        let found = outcome.secrets.iter().filter_map(|(name, secret)| Some((name.clone(), secret.clone()?)));
        self.good = Some((version, found.collect()));
    }

    /// Takes the version that a status names, if it is later than the one that this replica saw.
    pub fn adopt(&mut self, version: &Version) {
        if self.good().is_none_or(|good| good.generation < version.generation) {
            self.good = Some((version.clone(), Secrets::new()));
        }
    }

    pub fn good(&self) -> Option<&Version> {
        self.good.as_ref().map(|(version, _)| version)
    }

    /// The last good version with today's Secrets or, if they break it, with those that it last worked with.
    /// A Secret or key that is gone is never replaced so: removing it is how a team revokes it.
    pub fn last_good(&mut self, inputs: Inputs) -> Option<Arc<Compiled>> {
        let (version, earlier) = self.good.clone()?;
        let outcome = self.attempt(&version.spec, inputs);
        if let Ok(compiled) = &outcome.result {
            self.accept(version, &outcome);
            return Some(compiled.clone());
        }
        let remain = earlier
            .iter()
            .all(|(name, then)| inputs.secrets.get(name).is_some_and(|now| now.has_keys_of(then)));
        if earlier.is_empty() || !remain {
            self.good = Some((version, Secrets::new()));
            return None;
        }
        self.attempt(&version.spec, Inputs { secrets: &earlier, ..inputs }).result.clone().ok()
    }

    /// Adds what changes whenever the version in force may have.
    pub fn add_to(&self, fingerprint: Fingerprint) -> Fingerprint {
        self.attempts.iter().fold(fingerprint, |fingerprint, attempt| {
            let secrets = attempt.outcome.secrets.values().flatten();
            secrets.fold(fingerprint.and(&*attempt.spec), |fingerprint, secret| {
                fingerprint.and(secret.digest().0)
            })
        })
    }

    /// All that is compiled, in force or not.
    pub fn compiled(&self) -> impl Iterator<Item = &Arc<Compiled>> {
        self.attempts.iter().filter_map(|attempt| attempt.outcome.result.as_ref().ok())
    }

    /// From Secrets, by all the attempts that are kept.
    pub fn bytes_read(&self) -> usize {
        self.attempts.iter().map(|attempt| attempt.outcome.bytes_read).sum()
    }

    pub fn forget_unused(&mut self) {
        self.attempts.retain_mut(|attempt| std::mem::take(&mut attempt.is_used));
    }

    /// For when the platform's policy has changed, which every attempt was made with.
    pub fn forget_attempts(&mut self) {
        self.attempts.clear();
    }
}
