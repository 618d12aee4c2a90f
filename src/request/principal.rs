//! The facts that an authenticator established about a caller.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use bytestring::ByteString;
use parking_lot::Mutex;
use serde_json::{Map, Value};

pub const SCOPE_CLAIMS: [&str; 2] = ["scope", "scp"];
const MEMO_ENTRIES: usize = 8;
const PASSED_SLOTS: usize = 8;

pub struct Principal {
    pub subject: ByteString,
    /// The name of the authenticator in the policy.
    pub authenticator: ByteString,
    pub scopes: Vec<String>,
    pub claims: Map<String, Value>,
    /// When the credential stops counting. Nothing derived from it may be used later.
    pub expires: Option<SystemTime>,
    /// The Kubernetes cluster that vouched for its subject and its own claims.
    pub cluster: Option<Arc<str>>,
    /// The names that `map_claims` took over, each with the value that the authenticator gave it.
    replaced: Vec<(String, Option<Value>)>,
    memo: Mutex<Vec<(MemoKey, Arc<dyn Any + Send + Sync>)>>,
    /// Keys of conditions that hold for this caller. A new one takes the slot of an older.
    passed: [AtomicU64; PASSED_SLOTS],
}

impl Principal {
    /// Reads the scopes from the `scope` and `scp` claims, each a list or a space-separated string.
    pub fn new(
        authenticator: ByteString,
        subject: ByteString,
        claims: Map<String, Value>,
        expires: Option<SystemTime>,
    ) -> Self {
        let mut scopes = Vec::new();
        for claim in SCOPE_CLAIMS.iter().filter_map(|name| claims.get(*name)) {
            match claim {
                Value::String(text) => {
                    scopes.extend(text.split(' ').filter(|s| !s.is_empty()).map(String::from))
                }
                Value::Array(items) => {
                    scopes.extend(items.iter().filter_map(Value::as_str).map(String::from))
                }
                _ => {}
            }
        }
        Self {
            subject,
            authenticator,
            scopes,
            claims,
            expires,
            cluster: None,
            replaced: Vec::new(),
            memo: Mutex::default(),
            passed: Default::default(),
        }
    }

    /// A caller that the policy lists by name, with the claims that it gives.
    pub fn listed(
        authenticator: &str,
        subject: &str,
        mut claims: Map<String, Value>,
        expires: Option<SystemTime>,
    ) -> Result<Self, &'static str> {
        if subject.is_empty() {
            return Err("the subject is empty");
        }
        claims.insert("sub".into(), subject.into());
        Ok(Self::new(authenticator.into(), subject.into(), claims, expires))
    }

    pub fn vouched_for_by(self, cluster: Arc<str>) -> Self {
        Self { cluster: Some(cluster), ..self }
    }

    /// The same caller, with `mapped` in place of its claims of those names.
    pub fn mapped(&self, names: &[String], mapped: Map<String, Value>) -> Self {
        let mut claims = self.claims.clone();
        claims.retain(|name, _| !names.contains(name));
        claims.extend(mapped);
        Self {
            cluster: self.cluster.clone(),
            replaced: names.iter().map(|name| (name.clone(), self.claims.get(name).cloned())).collect(),
            ..Self::new(self.authenticator.clone(), self.subject.clone(), claims, self.expires)
        }
    }

    /// A claim as the authenticator vouched for it, whatever `map_claims` made of it.
    pub fn own_claim(&self, name: &str) -> Option<&Value> {
        match self.replaced.iter().find(|(replaced, _)| replaced == name) {
            Some((_, own)) => own.as_ref(),
            None => self.claims.get(name),
        }
    }

    /// How long the credential still counts; `None` if it does not expire.
    pub fn time_left(&self) -> Option<Duration> {
        self.expires.map(|expires| expires.duration_since(SystemTime::now()).unwrap_or_default())
    }

    /// Whether a condition on this principal alone is known to hold.
    pub fn has_passed(&self, key: MemoKey) -> bool {
        self.passed[key.0 as usize % PASSED_SLOTS].load(Ordering::Relaxed) == key.0
    }

    pub fn note_passed(&self, key: MemoKey) {
        self.passed[key.0 as usize % PASSED_SLOTS].store(key.0, Ordering::Relaxed);
    }

    /// Computes something that depends on this principal alone once, rather than for each request.
    pub fn memo<T: Send + Sync + 'static>(&self, key: MemoKey, compute: impl FnOnce() -> T) -> Arc<T> {
        let known = self.memo.lock().iter().find(|(known, _)| *known == key).map(|(_, value)| value.clone());
        known.and_then(|value| value.downcast().ok()).unwrap_or_else(|| {
            let value = Arc::new(compute());
            let mut memo = self.memo.lock();
            if memo.len() == MEMO_ENTRIES {
                memo.remove(0);
            }
            memo.push((key, value.clone()));
            value
        })
    }

    /// The same for a large value, which takes the place of all that earlier policies left here.
    pub fn only_memo<T: Send + Sync + 'static>(&self, key: MemoKey, compute: impl FnOnce() -> T) -> Arc<T> {
        self.memo(key, || {
            self.memo.lock().clear();
            compute()
        })
    }
}

/// Names one computation of one loaded policy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MemoKey(u64);

impl MemoKey {
    pub fn unique() -> Self {
        // Zero is an empty slot.
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}
