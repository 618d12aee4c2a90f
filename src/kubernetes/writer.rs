//! Writes statuses, without a leader and without fights.
//!
//! Replicas that have the same policy reach the same verdict, so the first to write it leaves the others
//! nothing to do. During a rollout they may differ. A replica therefore says each verdict once, and does
//! not answer when another writes over it.

use std::collections::HashMap;
use std::time::Duration;

use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::object::Object;
use super::{Watcher, status};
use crate::config::resources::{Key, Reason};
use crate::digest::Digest;

/// A status that has differed for this long is set right, in case the replica that wrote it is gone.
const PATIENCE: Duration = Duration::from_secs(300);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// Between passes, so that a burst of changes is seen at once.
const PAUSE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);

/// What this replica has done about one resource's status.
#[derive(Default)]
pub struct Said {
    /// The last verdict that it wrote, or found written.
    verdict: Digest,
    contradicted_at: Option<Instant>,
    /// Whether its namespace was listed when this replica last found its verdict written.
    was_listed: bool,
    /// The version that it last tried to write over. A second try must wait for a newer one.
    written_over: String,
}

struct Write {
    patch: Value,
    verdict: Digest,
    resource_version: String,
}

impl Watcher {
    pub(super) async fn write_statuses(&self, client: &Client, all_said: &mut HashMap<Key, Said>) {
        // As if it had, so that a pass which was cut short by new watches is made again.
        let (mut has_failed, mut logged) = (true, String::new());
        loop {
            let wait = if std::mem::take(&mut has_failed) { RETRY } else { PATIENCE / 5 };
            let _ = tokio::time::timeout(wait, self.statuses_changed.notified()).await;
            let keys: Vec<Key> = self.verdicts.lock().keys().cloned().collect();
            all_said.retain(|key, _| keys.binary_search(key).is_ok());
            for key in keys {
                tokio::task::coop::consume_budget().await;
                let said = all_said.entry(key.clone()).or_default();
                let Some(write) = self.due(&key, said) else { continue };
                let Err(error) = send(client, &key, write, said).await else { continue };
                has_failed = true;
                if error != logged {
                    tracing::warn!(
                        event = "status_not_written",
                        namespace = &*key.namespace,
                        name = &*key.name,
                        error
                    );
                    logged = error;
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    fn due(&self, key: &Key, said: &mut Said) -> Option<Write> {
        let verdict = self.verdicts.lock().get(key)?.clone();
        let store = self.store.lock();
        let entry = store.entry(key).filter(|entry| {
            (&entry.resource.uid, entry.resource.generation) == (&verdict.uid, verdict.generation)
        })?;
        let status = status::render(&verdict, &entry.status);
        let digest = status::digest(&status);
        if digest == entry.status.digest {
            (said.verdict, said.contradicted_at) = (digest, None);
            said.was_listed = verdict.reason != Reason::Unlisted;
            return None;
        }
        let is_judged = entry.status.generation == Some(verdict.generation);
        let is_contradicted = is_judged && said.verdict == digest;
        // Another installation in this cluster may serve the namespace.
        let is_anothers = is_judged && verdict.reason == Reason::Unlisted && !said.was_listed;
        if said.written_over == entry.resource_version
            || is_anothers
            || (is_contradicted && said.contradicted_at.get_or_insert_with(Instant::now).elapsed() < PATIENCE)
        {
            return None;
        }
        said.was_listed |= verdict.reason != Reason::Unlisted;
        // With the version, the server refuses a write over anything that this replica has not seen.
        let patch = json!({"metadata": {"resourceVersion": entry.resource_version}, "status": status});
        Some(Write { patch, verdict: digest, resource_version: entry.resource_version.clone() })
    }
}

async fn send(client: &Client, key: &Key, write: Write, said: &mut Said) -> Result<(), String> {
    let api = Api::<Object>::namespaced_with(client.clone(), &key.namespace, &key.kind);
    let params = PatchParams { field_manager: Some("doorward".into()), ..PatchParams::default() };
    let patch = Patch::Merge(write.patch);
    match tokio::time::timeout(WRITE_TIMEOUT, api.patch_status(&key.name, &params, &patch)).await {
        Ok(Ok(_)) => (said.verdict, said.contradicted_at) = (write.verdict, None),
        // The watch will bring what has changed.
        Ok(Err(kube::Error::Api(status))) if matches!(status.code, 404 | 409) => {}
        Ok(Err(kube::Error::Api(status))) => return Err(format!("HTTP {} {}", status.code, status.reason)),
        Ok(Err(error)) => return Err(crate::outbound::root_cause(&error)),
        Err(_) => return Err("no answer in time".into()),
    }
    said.written_over = write.resource_version;
    Ok(())
}
