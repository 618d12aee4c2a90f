//! What one address has got wrong.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::digest::Digest;

/// A page's many requests with one stale cookie are one mistake, so this many repeats count as one failure.
const REPEATS_PER_FAILURE: u32 = 10;
/// Known credentials pass while others are stopped, which would let a neighbour guess at them without
/// end. So they are stopped too, past this many times the limit.
const FLOOD_FACTOR: u32 = 10;
const RECENT_CREDENTIALS: usize = 8;

#[derive(Clone, Copy)]
pub struct Rate {
    pub limit: u32,
    pub per: Duration,
}

impl Rate {
    fn interval(self) -> Duration {
        self.per / self.limit
    }
}

pub struct Client {
    rate: Rate,
    turns: Arc<Semaphore>,
    counts: Mutex<Counts>,
}

struct Counts {
    wrong: Meter,
    stopped: Meter,
    /// The first bytes of the last digests that were counted.
    recent: [u64; RECENT_CREDENTIALS],
}

impl Client {
    pub fn new(rate: Rate) -> Self {
        let empty = Meter { empty_at: Instant::now() };
        Self {
            rate,
            turns: Arc::new(Semaphore::new(rate.limit as usize)),
            counts: Mutex::new(Counts { wrong: empty, stopped: empty, recent: Default::default() }),
        }
    }

    /// Leave to try one credential. No more than the limit are tried at once.
    pub async fn turn(&self) -> Option<OwnedSemaphorePermit> {
        self.turns.clone().acquire_owned().await.ok()
    }

    /// How long a new credential must wait.
    pub fn wait(&self) -> Option<Duration> {
        self.counts.lock().wrong.wait(self.rate.interval(), self.rate.per)
    }

    /// How long one that has passed before must wait.
    pub fn wait_for_known(&self) -> Option<Duration> {
        self.counts.lock().stopped.wait(self.rate.interval() / FLOOD_FACTOR, self.rate.per)
    }

    pub fn count_wrong(&self, credential: &Digest) {
        let mut counts = self.counts.lock();
        let share = if counts.is_repeat(credential) { REPEATS_PER_FAILURE } else { 1 };
        counts.wrong.add(self.rate.interval() / share);
    }

    pub fn count_stopped(&self, credential: &Digest) {
        let (mut counts, cost) = (self.counts.lock(), self.rate.interval() / FLOOD_FACTOR);
        // Never past full, so that it all drains within `per` of the flood's end.
        if counts.stopped.wait(cost, self.rate.per).is_none() && !counts.is_repeat(credential) {
            counts.stopped.add(cost);
        }
    }
}

impl Counts {
    /// Also remembers it.
    fn is_repeat(&mut self, credential: &Digest) -> bool {
        let mark = credential.0.first_chunk().map_or(0, |bytes| u64::from_ne_bytes(*bytes));
        let is_repeat = self.recent.contains(&mark);
        if !is_repeat {
            self.recent.rotate_right(1);
            self.recent[0] = mark;
        }
        is_repeat
    }
}

/// A leaky bucket that is asked before an attempt and filled after it, which a rate limiter's one step cannot do.
#[derive(Clone, Copy)]
struct Meter {
    empty_at: Instant,
}

impl Meter {
    fn add(&mut self, cost: Duration) {
        self.empty_at = self.empty_at.max(Instant::now()) + cost;
    }

    /// How long until `cost` more fits into `size`.
    fn wait(self, cost: Duration, size: Duration) -> Option<Duration> {
        let level = self.empty_at.saturating_duration_since(Instant::now());
        (level + cost).checked_sub(size).filter(|wait| !wait.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn client() -> Client {
        Client::new(Rate { limit: 3, per: 30 * SECOND })
    }

    fn guess(number: u8) -> Digest {
        Digest::of([number])
    }

    #[tokio::test(start_paused = true)]
    async fn a_spent_burst_comes_back_evenly_and_an_overshoot_is_paid_off() {
        let client = client();
        let waits = [0, 1, 2, 3].map(|number| {
            client.count_wrong(&guess(number));
            client.wait()
        });
        assert_eq!(waits, [None, None, Some(10 * SECOND), Some(20 * SECOND)]);
        tokio::time::advance(20 * SECOND).await;
        assert_eq!(client.wait(), None);
        client.count_wrong(&guess(4));
        assert_eq!(client.wait(), Some(10 * SECOND));
    }

    #[tokio::test(start_paused = true)]
    async fn ten_repeats_count_as_one_failure() {
        let client = client();
        (0..11).for_each(|_| client.count_wrong(&guess(0)));
        assert_eq!(client.wait(), None);
        client.count_wrong(&guess(0));
        assert_eq!(client.wait(), Some(SECOND));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_flood_of_different_credentials_stops_known_ones() {
        let client = client();
        (0..100).for_each(|_| client.count_stopped(&guess(0)));
        (1..29).for_each(|number| client.count_stopped(&guess(number)));
        assert_eq!(client.wait_for_known(), None);
        (29..200).for_each(|number| client.count_stopped(&guess(number)));
        assert_eq!(client.wait_for_known(), Some(SECOND));
    }
}
