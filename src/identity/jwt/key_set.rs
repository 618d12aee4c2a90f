//! The keys that an issuer had at one time.

use tokio::time::Instant;

use super::fetch::Provider;
use super::key::Key;

#[derive(Default)]
pub struct KeySet {
    pub keys: Vec<Key>,
    pub provider: Option<Provider>,
    /// When keys that could not be refreshed stop being trusted.
    pub until: Option<Instant>,
}

impl KeySet {
    pub fn usable(&self) -> &[Key] {
        if self.until.is_none_or(|until| Instant::now() < until) { &self.keys } else { &[] }
    }
}

pub fn log_skipped(name: &str, skipped: &[String]) {
    for why in skipped {
        tracing::info!(event = "key_skipped", authenticator = name, why);
    }
}
