//! The proofs that this process has accepted. When it is full it refuses: to forget one would let it pass again.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::BuildHasher;
use std::time::Duration;

use tokio::time::Instant;

use super::{MAX_AGE, MAX_LEAD};
use crate::decision::{Code, Denial};
use crate::digest::Digest;

/// As long as a proof can count, and a little more for replicas whose clocks differ.
pub const RETENTION: Duration = Duration::from_secs(MAX_AGE.as_secs() + MAX_LEAD.as_secs() + 10);
const MAX_PROOFS: usize = 400_000;
/// So that one caller cannot shut out the rest.
const MAX_PROOFS_OF_SUBJECT: usize = 100_000;
/// The first request after a pause must not clear the whole memory by itself.
const MAX_FORGOTTEN_AT_ONCE: usize = 64;

type ProofId = [u8; 16];

#[derive(Default)]
pub struct Memory {
    known: HashSet<ProofId>,
    /// Oldest first, each with its end and the hash of its subject.
    queue: VecDeque<(Instant, ProofId, u64)>,
    counts: HashMap<u64, usize>,
}

impl Memory {
    /// False if the proof is known already.
    pub fn insert(&mut self, proof: Digest, subject: &str) -> Result<bool, Denial> {
        let now = Instant::now();
        self.forget_ended(now);
        let (id, subject) =
            (std::array::from_fn(|index| proof.0[index]), self.counts.hasher().hash_one(subject));
        if self.known.contains(&id) {
            return Ok(false);
        }
        if self.queue.len() >= MAX_PROOFS || self.counts.get(&subject) >= Some(&MAX_PROOFS_OF_SUBJECT) {
            let why = "the memory of DPoP proofs is full, or this caller's share of it; set `dpop_store`";
            return Err(Denial::new(Code::Overloaded, why).header("retry-after", "1"));
        }
        self.known.insert(id);
        self.queue.push_back((now + RETENTION, id, subject));
        *self.counts.entry(subject).or_default() += 1;
        Ok(true)
    }

    fn forget_ended(&mut self, now: Instant) {
        for _ in 0..MAX_FORGOTTEN_AT_ONCE {
            let Some((_, id, subject)) = self.queue.pop_front_if(|(end, ..)| *end <= now) else { return };
            self.known.remove(&id);
            if let Entry::Occupied(mut count) = self.counts.entry(subject) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proof(number: usize) -> Digest {
        let mut digest = Digest::default();
        digest.0[..8].copy_from_slice(&(number as u64).to_be_bytes());
        digest
    }

    #[tokio::test(start_paused = true)]
    async fn a_proof_is_known_for_as_long_as_it_could_count() {
        let mut memory = Memory::default();
        assert!(memory.insert(proof(0), "alice").unwrap());
        tokio::time::advance(MAX_AGE + MAX_LEAD).await;
        assert!(!memory.insert(proof(0), "bob").unwrap());
        tokio::time::advance(RETENTION).await;
        assert!(memory.insert(proof(1), "bob").unwrap());
        assert_eq!((memory.known.len(), memory.counts.len()), (1, 1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_memory_refuses_and_forgets_nothing() {
        let mut memory = Memory::default();
        let is_refused =
            |result: Result<bool, Denial>| result.is_err_and(|denial| denial.code == Code::Overloaded);
        for (turn, subject) in ["a", "b", "c", "d"].into_iter().enumerate() {
            let first = turn * MAX_PROOFS_OF_SUBJECT;
            assert!(
                (first..first + MAX_PROOFS_OF_SUBJECT).all(|n| memory.insert(proof(n), subject).unwrap())
            );
            assert!(is_refused(memory.insert(proof(MAX_PROOFS), subject)));
        }
        assert!(is_refused(memory.insert(proof(MAX_PROOFS), "e")));
        assert!(!memory.insert(proof(0), "a").unwrap());
        tokio::time::advance(RETENTION).await;
        assert!(memory.insert(proof(MAX_PROOFS), "e").unwrap());
    }
}
