//! Lists and watches: the two kinds across the cluster, and Secrets in each namespace that is given domains.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client};
use serde::de::DeserializeOwned;

use super::object::Object;
use super::outage::Outage;
use super::store::{Table, put_secret};
use super::writer::Said;
use super::{Namespaces, Watcher};
use crate::config::resources::{Key, Kind};
use crate::load::{READABLE_LABEL, Secrets};

/// An object may take over a megabyte, and a page is held whole.
const PAGE_SIZE: u32 = 20;
/// A connection that died silently is noticed after about this long.
const WATCH_SECONDS: u32 = 60;
const LIST_POLL: Duration = Duration::from_millis(20);

/// What a watch tells its owner.
enum News<K> {
    Event(Event<K>),
    Forbidden,
}

impl Watcher {
    pub(super) async fn watch(&self, namespaces: &Namespaces, said: &mut HashMap<Key, Said>) {
        let mut outage = Outage::new(&self.metrics, "client", "");
        let client = loop {
            match self.cluster.client().await {
                Ok(client) => break client,
                Err(failure) => outage.wait(&failure.detail).await,
            }
        };
        outage.end();
        let secrets = async {
            // An API server that has just started may forbid all, which would pass for a missing Role.
            while !self.store.lock().has_resources() {
                tokio::time::sleep(LIST_POLL).await;
            }
            join_all(namespaces.iter().map(|namespace| self.watch_secrets(client, namespace))).await
        };
        let resources = join_all(Kind::ALL.map(|kind| self.watch_resources(client, kind, namespaces)));
        tokio::join!(resources, secrets, self.write_statuses(client, said));
    }

    async fn watch_resources(&self, client: &Client, kind: Kind, namespaces: &Namespaces) {
        let mut listed = Table::default();
        let take = |news: News<Object>| {
            let News::Event(event) = news else { return };
            let mut store = self.store.lock();
            let differs = match (event, store.tables.get_mut(&kind)) {
                (Event::Init, _) => {
                    listed = Table::default();
                    return;
                }
                (Event::InitApply(object), _) => {
                    listed.put(object.key(kind), object, namespaces);
                    return;
                }
                (Event::InitDone, _) => {
                    store.tables.insert(kind, std::mem::take(&mut listed));
                    true
                }
                (Event::Apply(object), Some(table)) => table.put(object.key(kind), object, namespaces),
                (Event::Delete(object), Some(table)) => table.remove(&object.key(kind)).is_some(),
                (_, None) => false,
            };
            if differs { &self.inventory_changed } else { &self.statuses_changed }.notify_one();
        };
        let api = Api::all_with(client.clone(), &kind);
        follow(api, watcher::Config::default(), Outage::new(&self.metrics, kind.name(), ""), take).await;
    }

    async fn watch_secrets(&self, client: &Client, namespace: &Arc<str>) {
        let mut listed = Secrets::new();
        let take = |news: News<Secret>| {
            let mut store = self.store.lock();
            match news {
                News::Event(Event::Init) => return listed.clear(),
                News::Event(Event::InitApply(secret)) => return put_secret(&mut listed, secret),
                News::Event(Event::InitDone) => {
                    store.secrets.insert(namespace.clone(), Arc::new(std::mem::take(&mut listed)));
                }
                News::Event(Event::Apply(secret)) => {
                    put_secret(Arc::make_mut(store.secrets.entry(namespace.clone()).or_default()), secret);
                }
                News::Event(Event::Delete(secret)) => {
                    let secrets = Arc::make_mut(store.secrets.entry(namespace.clone()).or_default());
                    secrets.remove(&secret.metadata.name.unwrap_or_default());
                }
                News::Forbidden if store.secrets.contains_key(namespace) => return,
                // A namespace that deletes its RoleBinding must not keep every new replica from being ready.
                News::Forbidden => {
                    store.secrets.insert(namespace.clone(), Arc::default());
                }
            }
            self.inventory_changed.notify_one();
        };
        let readable = watcher::Config::default().labels(&format!("{READABLE_LABEL}=true"));
        let api = Api::namespaced(client.clone(), namespace);
        follow(api, readable, Outage::new(&self.metrics, "Secret", namespace), take).await;
    }
}

/// After any failure it lists again, so no change is lost whatever became of the server's history.
async fn follow<K>(
    api: Api<K>,
    config: watcher::Config,
    mut outage: Outage<'_>,
    mut take: impl FnMut(News<K>),
) where
    K: kube::Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let config = config.page_size(PAGE_SIZE).timeout(WATCH_SECONDS);
    loop {
        let mut events = watcher::watcher(api.clone(), config.clone()).boxed();
        let error = loop {
            match events.next().await {
                Some(Ok(event)) => {
                    if matches!(event, Event::InitDone) {
                        outage.end();
                    }
                    take(News::Event(event));
                }
                Some(Err(error)) => break describe(&error, &mut take),
                None => break "the watch ended".into(),
            }
        };
        drop(events);
        outage.wait(&error).await;
    }
}

/// The crate's own messages can quote a whole object, which may be a Secret.
fn describe<K>(error: &watcher::Error, take: &mut impl FnMut(News<K>)) -> String {
    use watcher::Error::{InitialListFailed, WatchError, WatchFailed, WatchStartFailed};
    match error {
        InitialListFailed(kube::Error::Api(status))
        | WatchStartFailed(kube::Error::Api(status))
        | WatchFailed(kube::Error::Api(status))
        | WatchError(status) => {
            if status.is_forbidden() {
                take(News::Forbidden);
            }
            let hint = if status.code == 404 { "; are the CRDs installed?" } else { "" };
            format!("HTTP {}: {}{hint}", status.code, status.message.trim())
        }
        InitialListFailed(kube::Error::SerdeError(_)) | WatchFailed(kube::Error::SerdeError(_)) => {
            "the reply cannot be read".into()
        }
        other => crate::outbound::root_cause(other),
    }
}
