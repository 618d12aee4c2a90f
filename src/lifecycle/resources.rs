//! Puts the platform's policy in force, joined with the cluster's resources where it watches any.

use std::sync::Arc;

use parking_lot::Mutex;

use super::state::{Phase, State};
use crate::config::resources::{Composer, Platform};
use crate::engine::Snapshot;
use crate::kubernetes::Watcher;
use crate::load::LoadEnv;

pub struct Resources {
    state: Arc<State>,
    env: Arc<LoadEnv>,
    watcher: Watcher,
    /// `None` while the policy has no `kubernetes`. The lock also keeps snapshots in their order.
    composer: Mutex<Option<Composer>>,
}

impl Resources {
    pub fn new(state: Arc<State>, env: Arc<LoadEnv>) -> Self {
        Self { watcher: Watcher::new(env.metrics.clone()), state, env, composer: Mutex::default() }
    }

    /// It blocks while every resource is compiled again, since they hold the platform's authenticators.
    pub fn install(&self, snapshot: Snapshot, platform: Option<Platform>) {
        let mut composer = self.composer.lock();
        self.watcher.follow(platform.as_ref().map(|platform| platform.namespaces().cloned().collect()));
        let earlier = composer.take();
        let was_watching = earlier.is_some();
        *composer = platform.map(|platform| Composer::new(snapshot.clone(), platform, earlier));
        if composer.as_mut().is_some_and(|composer| self.publish(composer)) {
            return;
        }
        self.swap(snapshot);
        if composer.is_none() {
            self.state.advance(Phase::AwaitingKeys);
            if was_watching {
                self.watcher.report(Default::default());
            }
        }
    }

    pub async fn follow(self: Arc<Self>) {
        let publish_changes = async {
            loop {
                self.watcher.changed().await;
                let this = self.clone();
                let publish = move || this.composer.lock().as_mut().map(|composer| this.publish(composer));
                if tokio::task::spawn_blocking(publish).await.is_err() {
                    tracing::error!(
                        event = "reload_failed",
                        error = "a change in the cluster was not applied"
                    );
                }
            }
        };
        tokio::join!(self.watcher.run(), publish_changes);
    }

    /// False before the first full list.
    fn publish(&self, composer: &mut Composer) -> bool {
        let Some(inventory) = self.watcher.inventory() else { return false };
        let (snapshot, verdicts) = composer.compose(&inventory, &self.env);
        self.swap(snapshot);
        self.watcher.report(verdicts);
        self.state.advance(Phase::AwaitingKeys);
        composer.remove_old_series(&self.env.metrics);
        self.env.cache.forget_unused();
        true
    }

    fn swap(&self, snapshot: Snapshot) {
        snapshot.start();
        self.state.engine.swap(snapshot);
    }
}
