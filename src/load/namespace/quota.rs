//! What the checks of one namespace may take of an engine that all share.

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// An ordinary check never runs this long without waiting, so only costly rules and large bodies count.
const SLOW_WORK: Duration = Duration::from_millis(2);
/// Slow work may take one part in this many of one CPU.
const CPU_PARTS: u32 = 4;
/// How much slow work may be done at once, after a quiet time.
const BURST: Duration = Duration::from_secs(2);
const MAX_BODY_BYTES: usize = 16 << 20;

pub struct Quota {
    max_checks: usize,
    checks: AtomicUsize,
    body_bytes: AtomicUsize,
    made: Instant,
    /// When the slow work so far will be paid off, in microseconds since `made`.
    paid_at: AtomicU64,
}

/// One check's part of a quota, until it is dropped.
pub struct Share<'a> {
    quota: &'a Quota,
    body_bytes: usize,
}

impl Quota {
    pub fn new(max_checks: usize) -> Self {
        Self {
            max_checks,
            checks: AtomicUsize::new(0),
            body_bytes: AtomicUsize::new(0),
            made: Instant::now(),
            paid_at: AtomicU64::new(0),
        }
    }

    /// The error names what has run out.
    pub fn admit(&self, body_bytes: usize) -> Result<Share<'_>, &'static str> {
        let share = Share { quota: self, body_bytes };
        let checks = self.checks.fetch_add(1, Relaxed);
        let bytes = self.body_bytes.fetch_add(body_bytes, Relaxed) + body_bytes;
        if checks >= self.max_checks {
            return Err("checks in flight (`max_checks`)");
        }
        if body_bytes > 0 && bytes > MAX_BODY_BYTES {
            return Err("bodies in flight");
        }
        let paid_at = Duration::from_micros(self.paid_at.load(Relaxed));
        if paid_at.checked_sub(BURST * CPU_PARTS).is_some_and(|due| due > self.made.elapsed()) {
            return Err("time for slow rules");
        }
        Ok(share)
    }

    fn charge(&self, work: Duration) {
        let (now, cost) = (self.made.elapsed().as_micros() as u64, (work * CPU_PARTS).as_micros() as u64);
        self.paid_at.fetch_max(now, Relaxed);
        self.paid_at.fetch_add(cost, Relaxed);
    }
}

impl Share<'_> {
    /// Runs a check, and counts the time for which it keeps a thread from others.
    pub async fn run<F: Future>(self, mut check: Pin<&mut F>) -> F::Output {
        std::future::poll_fn(|context| {
            let started = Instant::now();
            let poll = check.as_mut().poll(context);
            let work = started.elapsed();
            if work >= SLOW_WORK {
                self.quota.charge(work);
            }
            poll
        })
        .await
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.quota.checks.fetch_sub(1, Relaxed);
        self.quota.body_bytes.fetch_sub(self.body_bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_given_back() {
        let quota = Quota::new(2);
        let first = quota.admit(MAX_BODY_BYTES).unwrap();
        assert_eq!(quota.admit(1).err(), Some("bodies in flight"));
        let _second = quota.admit(0).unwrap();
        assert!(quota.admit(0).is_err());
        drop(first);
        assert!(quota.admit(1).is_ok());
    }

    #[test]
    fn slow_work_past_the_burst_is_refused() {
        let quota = Quota::new(1);
        quota.charge(BURST / 2);
        assert!(quota.admit(0).is_ok());
        quota.charge(BURST * 100);
        assert_eq!(quota.admit(0).err(), Some("time for slow rules"));
    }
}
