//! Secrets that are not on this machine, for commands that serve nothing.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::ConfigContext;

/// The files that a load went on without.
#[derive(Default)]
pub struct MissingSecrets(Mutex<BTreeSet<PathBuf>>);

impl MissingSecrets {
    pub fn into_paths(self) -> BTreeSet<PathBuf> {
        self.0.into_inner()
    }
}

impl ConfigContext<'_> {
    /// Whether the load goes on without this secret's file. The caller then uses a stand-in.
    pub fn skips_secret(&self, path: &Path) -> bool {
        let Some(missing) = &self.env().missing_secrets else { return false };
        if let Some(namespace) = self.namespace() {
            let is_missing = self.lacks_secret(path);
            missing.0.lock().extend(is_missing.then(|| Path::new(&*namespace.name).join(path)));
            return is_missing;
        }
        let path = self.resolve(path);
        let is_missing = std::fs::File::open(&path)
            .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied));
        if is_missing {
            missing.0.lock().insert(path);
        }
        is_missing
    }

    /// Text in place of a secret that is skipped. It is random, so it verifies nothing, and also passes for a URL.
    pub fn stand_in(&self, path: &Path) -> Option<String> {
        let text = || format!("https://missing.invalid/{}", hex::encode(rand::random::<[u8; 32]>()));
        self.skips_secret(path).then(text)
    }
}
