//! Follows a cluster's resources and their Secrets, and writes what became of them.
//!
//! Every replica does this for itself, so there is no leader and no other process.

mod object;
mod outage;
mod status;
mod store;
mod watch;
mod writer;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::config::resources::{Inventory, Key, Verdict};
use crate::outbound::Cluster;
use crate::telemetry::metrics::Metrics;
use store::Store;

pub type Namespaces = BTreeSet<Arc<str>>;

pub struct Watcher {
    cluster: Cluster,
    /// `None` while the policy has no `kubernetes`. The API server is then never called.
    namespaces: tokio::sync::watch::Sender<Option<Namespaces>>,
    store: Mutex<Store>,
    verdicts: Mutex<BTreeMap<Key, Verdict>>,
    inventory_changed: Notify,
    statuses_changed: Notify,
    metrics: Arc<Metrics>,
}

impl Watcher {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            cluster: Cluster::default(),
            namespaces: tokio::sync::watch::Sender::default(),
            store: Mutex::default(),
            verdicts: Mutex::default(),
            inventory_changed: Notify::new(),
            statuses_changed: Notify::new(),
            metrics,
        }
    }

    pub fn follow(&self, namespaces: Option<Namespaces>) {
        self.namespaces.send_if_modified(|followed| {
            let differs = *followed != namespaces;
            if differs {
                self.store.lock().keep(namespaces.as_ref());
                *followed = namespaces;
            }
            differs
        });
    }

    /// Runs until it is dropped.
    pub async fn run(&self) {
        let (mut followed, mut said) = (self.namespaces.subscribe(), HashMap::new());
        loop {
            let namespaces = followed.borrow_and_update().clone();
            let work = async {
                match &namespaces {
                    Some(namespaces) => Box::pin(self.watch(namespaces, &mut said)).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                _ = followed.changed() => {}
                () = work => {}
            }
        }
    }

    pub async fn changed(&self) {
        self.inventory_changed.notified().await;
    }

    /// `None` before the first full list: with a part missing, a newer claim could win.
    pub fn inventory(&self) -> Option<Inventory> {
        self.store.lock().inventory()
    }

    /// Call it once the verdicts are in force, so that a status never runs ahead of its replica.
    pub fn report(&self, verdicts: BTreeMap<Key, Verdict>) {
        let mut known = self.verdicts.lock();
        status::log_changes(&known, &verdicts);
        status::count(&verdicts, &self.metrics);
        *known = verdicts;
        self.statuses_changed.notify_one();
    }
}
