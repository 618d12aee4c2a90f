//! State that outlives a reload: fetched keys, connection pools, breakers, counters.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Fingerprint;
use crate::digest::Digest;

type Held = Weak<dyn Any + Send + Sync>;

/// Holds nothing alive by itself: a value goes when the last policy that uses it does.
#[derive(Default)]
pub struct ReloadCache(Mutex<HashMap<(TypeId, Digest), Held>>);

impl ReloadCache {
    pub fn get_or_make<T: Send + Sync + 'static>(
        &self,
        key: Fingerprint,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let key = (TypeId::of::<T>(), key.finish());
        let running = self.0.lock().get(&key).and_then(Weak::upgrade);
        running.and_then(|value| value.downcast().ok()).unwrap_or_else(|| {
            let value = Arc::new(make());
            self.0.lock().insert(key, Arc::downgrade(&value) as Held);
            value
        })
    }

    pub fn forget_unused(&self) {
        self.0.lock().retain(|_, value| value.strong_count() > 0);
    }
}
