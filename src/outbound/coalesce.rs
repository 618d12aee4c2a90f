//! Lets identical calls in flight share one.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;

use crate::digest::Digest;

type Flights<T> = Arc<Mutex<HashMap<Digest, WeakShared<BoxFuture<'static, T>>>>>;

/// A call belongs to all who wait for it: it goes on while any of them does, and ends with the last.
pub struct Coalescer<T>(Flights<T>);

impl<T> Default for Coalescer<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Clone + Send + Sync + 'static> Coalescer<T> {
    /// Joins the call under `key`, or starts it. The flag is true for the caller that started it.
    pub fn join<F>(&self, key: Digest, start: impl FnOnce() -> F) -> (Shared<BoxFuture<'static, T>>, bool)
    where
        F: Future<Output = T> + Send + 'static,
    {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&key).and_then(WeakShared::upgrade) {
            return (flight, false);
        }
        let (call, landing) = (start(), FlightGuard { flights: self.0.clone(), key });
        let flight = async move {
            let _landing = landing;
            call.await
        };
        let flight = flight.boxed().shared();
        flights.extend(flight.downgrade().map(|weak| (key, weak)));
        (flight, true)
    }
}

/// Takes a call off the list when it ends or is abandoned.
struct FlightGuard<T> {
    flights: Flights<T>,
    key: Digest,
}

impl<T> Drop for FlightGuard<T> {
    fn drop(&mut self) {
        self.flights.lock().remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_call_outlives_the_caller_that_started_it() {
        let coalescer = Coalescer::default();
        let (answer, answered) = tokio::sync::oneshot::channel();
        let (mut first, _) = coalescer.join(Digest::of("k"), || async { answered.await.unwrap() });
        let (second, started) = coalescer.join(Digest::of("k"), || async { 0 });
        assert!((&mut first).now_or_never().is_none() && !started);
        drop(first);
        answer.send(7).unwrap();
        assert_eq!(second.await, 7);
        assert!(coalescer.0.lock().is_empty());
    }

    #[test]
    fn an_abandoned_call_leaves_nothing() {
        let coalescer = Coalescer::default();
        drop(coalescer.join(Digest::of("k"), std::future::pending::<u8>));
        assert!(coalescer.0.lock().is_empty());
    }
}
