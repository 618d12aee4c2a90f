//! Password hashes, checked off the request threads and only a few at a time.

use std::sync::Arc;
use std::time::Duration;

use argon2::{Argon2, PasswordHash, PasswordVerifier};
use tokio::sync::Semaphore;

use super::weak::WeakHash;
use crate::decision::{Code, Denial};
use crate::digest::Digest;
use crate::identity::Rejection;
use crate::identity::cache::CredentialCache;
use crate::request::Request;

const MAX_WAIT: Duration = Duration::from_secs(5);
/// A dearer hash would hold its turn for longer than anyone waits.
const BCRYPT_COSTS: std::ops::RangeInclusive<u32> = 4..=16;
const MAX_ARGON2_KIB: u32 = 256 << 10;
const MAX_ARGON2_PASSES: u32 = 16;
const MAX_QUEUED: usize = 64;

/// Hashing may take half the cores, for all authenticators together, so that other checks go on.
pub struct HashPool {
    turns: Arc<Semaphore>,
    queue: Semaphore,
}

impl HashPool {
    /// A namespace has a pool of its own, with one turn.
    pub fn new(is_namespace: bool) -> Self {
        let cores = std::thread::available_parallelism().ok().filter(|_| !is_namespace);
        let turns = cores.map_or(1, |cores| (cores.get() / 2).max(1));
        Self { turns: Arc::new(Semaphore::new(turns)), queue: Semaphore::new(MAX_QUEUED) }
    }
}

#[derive(Clone)]
pub struct Hash(Arc<str>);

impl Hash {
    pub fn parse(text: &str, allow_weak: bool) -> Result<Self, &'static str> {
        const UNSUPPORTED: &str = "the hash is not bcrypt or Argon2";
        if WeakHash::parse(text).is_some() {
            if !allow_weak {
                return Err("the hash is not bcrypt or Argon2, and `allow_weak_hashes` is not set");
            }
        } else if text.starts_with("$argon2") {
            let hash = PasswordHash::new(text).ok().filter(|hash| {
                hash.hash.is_some() && hash.algorithm.as_str().parse::<argon2::Algorithm>().is_ok()
            });
            let costs = hash.and_then(|hash| argon2::Params::try_from(&hash).ok()).ok_or(UNSUPPORTED)?;
            if costs.m_cost() > MAX_ARGON2_KIB || costs.t_cost() > MAX_ARGON2_PASSES {
                return Err("an Argon2 hash may take at most 256 MiB and 16 passes");
            }
        } else if !BCRYPT_COSTS
            .contains(&text.parse::<bcrypt::HashParts>().map_err(|_| UNSUPPORTED)?.get_cost())
        {
            return Err("a bcrypt cost must be from 4 to 16");
        }
        Ok(Self(text.into()))
    }

    /// Whether it costs no more than a namespace may make the shared process spend.
    pub fn is_modest(&self) -> bool {
        let argon2 = PasswordHash::new(&self.0).ok().and_then(|hash| argon2::Params::try_from(&hash).ok());
        argon2.is_none_or(|costs| costs.m_cost() <= 32 << 10 && costs.t_cost() <= 4)
            && self.0.parse::<bcrypt::HashParts>().ok().is_none_or(|parts| parts.get_cost() <= 12)
    }

    pub fn is_weak(&self) -> bool {
        WeakHash::parse(&self.0).is_some()
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// A match is noted in `verified` under `key`, even if it comes too late for this request.
    pub async fn verify(
        &self,
        password: &[u8],
        pool: &HashPool,
        verified: &Arc<CredentialCache<()>>,
        key: Digest,
        request: &Request,
    ) -> Result<bool, Rejection> {
        let busy = || {
            Rejection::Refused(
                Denial::new(Code::Overloaded, "passwords cannot be checked in time")
                    .header("retry-after", "1"),
            )
        };
        let _place = pool.queue.try_acquire().map_err(|_| busy())?;
        let (hash, password, verified) = (self.clone(), password.to_vec(), verified.clone());
        let work = async {
            let turn = pool.turns.clone().acquire_owned().await.ok()?;
            // A page's requests arrive together, and one that was ahead may have done the work.
            if verified.contains(&key) {
                return Some(true);
            }
            // The turn goes with the work, which runs to its end even if the client hangs up.
            let hashing = tokio::task::spawn_blocking(move || {
                let _turn = turn;
                let matches = hash.matches(&password);
                if matches {
                    verified.insert(key, (), 0);
                }
                matches
            });
            hashing.await.ok()
        };
        tokio::time::timeout_at(request.wait_until(MAX_WAIT), work).await.ok().flatten().ok_or_else(busy)
    }

    fn matches(&self, password: &[u8]) -> bool {
        if let Some(weak) = WeakHash::parse(&self.0) {
            weak.matches(password)
        } else if self.0.starts_with("$argon2") {
            PasswordHash::new(&self.0)
                .is_ok_and(|hash| Argon2::default().verify_password(password, &hash).is_ok())
        } else {
            bcrypt::verify(password, &self.0).unwrap_or(false)
        }
    }
}
