//! Loads the policy again when any file that it was made of changes, or on SIGHUP.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;

use super::Server;
use super::listener::BoundListener;
use crate::config::{LoadError, Loaded, Sources};
use crate::load::{Contents, FileStamp, Files, ReloadCache};
use crate::telemetry::metrics;

/// Polling sees a swapped link and a network file system, both of which change notices can miss.
const POLL_PERIOD: Duration = Duration::from_millis(200);
/// A file must be still for this long, so that one being written is not taken for whole.
const SETTLE_TIME: Duration = Duration::from_millis(100);

/// The files of the policy in force.
pub struct Reloader {
    sources: Sources,
    cache: ReloadCache,
    /// The policy's own files as they were last loaded well, with folders listed.
    good_sources: Sources,
    good: Contents,
    stamps: BTreeMap<PathBuf, FileStamp>,
}

impl Reloader {
    pub fn load(sources: Sources) -> Result<(Self, Loaded), LoadError> {
        let mut policy = Self {
            good_sources: sources.listed(),
            sources,
            cache: ReloadCache::default(),
            good: Contents::new(),
            stamps: BTreeMap::new(),
        };
        let loaded = policy.attempt(&policy.sources.clone(), Contents::new())?;
        Ok((policy, loaded))
    }

    pub(super) async fn follow(
        mut self,
        server: Arc<Server>,
        listeners: Vec<Arc<BoundListener>>,
        mut hang_up: Signal,
    ) {
        let reloads =
            |result| metrics::counter("reloads", "Attempts to load the policy again", &[("result", result)]);
        let (succeeded, failed) = (reloads("ok"), reloads("error"));
        let is_stale =
            metrics::gauge("reload_failing", "1 while the files on disk are not the policy in force", &[]);
        loop {
            let is_forced = tokio::time::timeout(POLL_PERIOD, hang_up.recv()).await.is_ok();
            let (server, listeners) = (server.clone(), listeners.clone());
            let work = tokio::task::spawn_blocking(move || {
                let result = (is_forced || self.has_changed()).then(|| self.reload(&server, &listeners));
                (self, result)
            });
            let Ok((policy, result)) = work.await else {
                is_stale.set(1);
                return tracing::error!(
                    event = "reload_failed",
                    error = "reloading has stopped; restart Doorward"
                );
            };
            self = policy;
            if let Some(is_good) = result {
                if is_good { &succeeded } else { &failed }.inc();
                is_stale.set((!is_good).into());
            }
        }
    }

    fn has_changed(&self) -> bool {
        let stamps = || self.stamps.keys().map(|path| FileStamp::of(path)).collect::<Vec<_>>();
        let seen = stamps();
        if seen.iter().eq(self.stamps.values()) {
            return false;
        }
        std::thread::sleep(SETTLE_TIME);
        stamps() == seen
    }

    fn reload(&mut self, server: &Server, listeners: &[Arc<BoundListener>]) -> bool {
        let (before, listed) = (std::mem::take(&mut self.stamps), self.sources.listed());
        let error = match self.attempt(&self.sources.clone(), Contents::new()) {
            Ok(loaded) => {
                self.good_sources = listed;
                install(loaded, server, listeners);
                None
            }
            Err(report) => {
                for path in before.into_keys() {
                    self.stamps.entry(path).or_insert_with_key(|path| FileStamp::of(path));
                }
                self.salvage().into_iter().for_each(|loaded| install(loaded, server, listeners));
                Some(report.to_string())
            }
        };
        self.cache.forget_unused();
        let is_good = error.is_none();
        server.status.reload_error.lock().clone_from(&error);
        match error {
            None => tracing::info!(event = "reloaded", policy = server.engine.snapshot().version.short()),
            Some(error) => tracing::error!(event = "reload_failed", error),
        }
        is_good
    }

    /// One broken file must not hold back a revocation or a new certificate. So the last good policy is
    /// loaded with the other files that changed: all of them, or else as many as load one by one.
    fn salvage(&mut self) -> Option<Loaded> {
        let sources = self.good_sources.clone();
        let is_policy =
            |path: &PathBuf| sources.config.contains(path) || sources.webhook_config.contains(path);
        let differs = |(path, good): (&PathBuf, &bytes::Bytes)| {
            !is_policy(path) && Files::default().read(path).is_ok_and(|now| now != good)
        };
        let changed: Vec<PathBuf> =
            self.good.iter().filter(|entry| differs(*entry)).map(|(path, _)| path.clone()).collect();
        let mut with_fresh = |fresh: &[PathBuf]| {
            let (mut pinned, stamps) = (self.good.clone(), self.stamps.clone());
            pinned.retain(|path, _| !fresh.contains(path));
            let loaded = self.attempt(&sources, pinned).ok();
            // A pinned file was not read, so a change to it since must still be noticed.
            self.stamps = stamps;
            loaded
        };
        match changed.len() {
            0 => None,
            1 => with_fresh(&changed),
            _ => with_fresh(&changed).or_else(|| changed.chunks(1).filter_map(with_fresh).last()),
        }
    }

    fn attempt(&mut self, sources: &Sources, pinned: Contents) -> Result<Loaded, LoadError> {
        let files = Files::pinned(pinned);
        let loaded = sources.load(&files, &self.cache);
        let (contents, stamps) = files.finish();
        self.stamps.extend(stamps);
        loaded.inspect(|_| self.good = contents)
    }
}

fn install(loaded: Loaded, server: &Server, listeners: &[Arc<BoundListener>]) {
    let Loaded { snapshot, listeners: wanted, limits, shutdown } = loaded;
    snapshot.start();
    server.engine.swap(snapshot);
    *server.status.shutdown.lock() = shutdown;
    let mut is_whole = limits == server.limits && wanted.len() == listeners.len();
    for listener in wanted {
        match listeners
            .iter()
            .find(|bound| bound.role == listener.role && bound.settings.load().address == listener.address)
        {
            Some(bound) => bound.settings.store(Arc::new(listener)),
            None => is_whole = false,
        }
    }
    if !is_whole {
        tracing::warn!(
            event = "restart_needed",
            why = "addresses in `listen`, and `limits`, change only at a restart"
        );
    }
}
