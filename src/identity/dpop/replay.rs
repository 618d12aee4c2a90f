//! Where spent proofs are remembered: in this process, or in Redis for all replicas.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::memory::{Memory, RETENTION};
use crate::decision::{Code, Denial};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::{RedisStore, StoreUrl};
use crate::request::{Request, random_id};

const STORE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub enum SpentProofs {
    Local(Arc<Mutex<Memory>>),
    Shared(Arc<RedisStore>),
}

impl SpentProofs {
    pub fn compile(store: &Option<StoreUrl>, cx: &ConfigContext) -> Option<Self> {
        Some(match store {
            // One for the whole engine, so that no change to the policy forgets a proof.
            None => Self::Local(cx.reuse(Fingerprint::of(&"DPoP proofs"), Mutex::default)),
            Some(url) => Self::Shared(RedisStore::shared("dpop_store", url, &cx.key("dpop_store"))?),
        })
    }

    /// False if the proof is known already.
    pub async fn insert(&self, proof: Digest, subject: &str, request: &Request) -> Result<bool, Denial> {
        let store = match self {
            Self::Local(memory) => return memory.lock().insert(proof, subject),
            Self::Shared(store) => store,
        };
        // A command may be sent twice, and must then know its own entry from a replay's.
        let (key, ours) = (format!("doorward:dpop:{}", proof.hex()), random_id());
        let mut commands = redis::pipe();
        commands.cmd("SET").arg(&key).arg(&ours).arg("NX").arg("EX").arg(RETENTION.as_secs()).ignore();
        commands.cmd("GET").arg(&key);
        let commands = &commands;
        let query = |mut connection| async move { commands.query_async(&mut connection).await };
        let (entry,): (Option<String>,) =
            store.run(request.wait_until(STORE_TIMEOUT), query).await.map_err(|failure| {
                Denial::new(Code::StoreUnavailable, format_args!("the DPoP store failed: {failure}"))
            })?;
        Ok(entry == Some(ours))
    }
}
