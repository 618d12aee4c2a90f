//! Loads the policy again when any file that it was made of changes, or when asked.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::resources::Resources;
use super::state::State;
use crate::config::{Listener, LoadError, Loaded, Sources};
use crate::load::{Contents, FileStamp, Files, LoadEnv};
use crate::telemetry::metrics::ResultLabel;

/// Polling sees a swapped link and a network file system, both of which change notices can miss.
const POLL_PERIOD: Duration = Duration::from_millis(200);
/// A file must be still for this long, so that one being written is not taken for whole.
const SETTLE_TIME: Duration = Duration::from_millis(100);

/// Takes a reloaded policy's listeners. False if it cannot apply them all.
pub type UpdateListeners = Box<dyn Fn(Vec<Listener>) -> bool + Send + Sync>;

/// The files of the policy in force.
pub struct Reloader {
    sources: Sources,
    pub(super) env: Arc<LoadEnv>,
    /// The policy's own files as they were last loaded well, with folders listed.
    good_sources: Sources,
    good: Contents,
    stamps: BTreeMap<PathBuf, FileStamp>,
}

impl Reloader {
    pub fn load(sources: Sources) -> Result<(Self, Loaded), LoadError> {
        let mut reloader = Self {
            good_sources: sources.listed(),
            sources,
            env: Arc::new(LoadEnv { is_serving: true, ..LoadEnv::default() }),
            good: Contents::new(),
            stamps: BTreeMap::new(),
        };
        let loaded = reloader.attempt(&reloader.sources.clone(), Contents::new())?;
        Ok((reloader, loaded))
    }

    pub fn follow(
        mut self,
        state: Arc<State>,
        resources: Arc<Resources>,
        update_listeners: UpdateListeners,
    ) -> impl Future<Output = ()> {
        let metrics = state.engine.metrics.clone();
        // Made now, so that the first scrape has both series.
        let [succeeded, failed] =
            ["ok", "error"].map(|result| metrics.reloads.get_or_create_owned(&ResultLabel { result }));
        let installer = Arc::new(Installer { state, resources, update_listeners });
        async move {
            loop {
                let is_forced =
                    tokio::time::timeout(POLL_PERIOD, installer.state.reload_wanted.notified()).await.is_ok();
                let installer = installer.clone();
                let work = tokio::task::spawn_blocking(move || {
                    let result = (is_forced || self.has_changed()).then(|| self.reload(&installer));
                    (self, result)
                });
                let Ok((reloader, result)) = work.await else {
                    metrics.reload_failing.set(1);
                    return tracing::error!(
                        event = "reload_failed",
                        error = "reloading has stopped; restart Doorward"
                    );
                };
                self = reloader;
                if let Some(is_good) = result {
                    if is_good { &succeeded } else { &failed }.inc();
                    metrics.reload_failing.set((!is_good).into());
                }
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

    fn reload(&mut self, installer: &Installer) -> bool {
        let (before, listed) = (std::mem::take(&mut self.stamps), self.sources.listed());
        let error = match self.attempt(&self.sources.clone(), Contents::new()) {
            Ok(loaded) => {
                self.good_sources = listed;
                installer.install(loaded);
                None
            }
            Err(report) => {
                for path in before.into_keys() {
                    self.stamps.entry(path).or_insert_with_key(|path| FileStamp::of(path));
                }
                if let Some(loaded) = self.salvage() {
                    installer.install(loaded);
                }
                Some(report.to_string())
            }
        };
        self.env.cache.forget_unused();
        let is_good = error.is_none();
        installer.state.reload_error.lock().clone_from(&error);
        match error {
            None => {
                tracing::info!(event = "reloaded", policy = installer.state.engine.snapshot().version.short())
            }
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
        let loaded = sources.load(&files, &self.env);
        let (contents, stamps) = files.finish();
        self.stamps.extend(stamps);
        loaded.inspect(|_| self.good = contents)
    }
}

struct Installer {
    state: Arc<State>,
    resources: Arc<Resources>,
    update_listeners: UpdateListeners,
}

impl Installer {
    fn install(&self, Loaded { snapshot, listeners, limits, shutdown, warnings, platform }: Loaded) {
        warnings.log();
        self.resources.install(snapshot, platform);
        *self.state.shutdown.lock() = shutdown;
        if !(self.update_listeners)(listeners) || limits != self.state.limits {
            tracing::warn!(
                event = "restart_needed",
                why = "addresses in `listen`, and `limits`, change only at a restart"
            );
        }
    }
}
