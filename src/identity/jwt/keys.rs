//! An issuer's current keys, from a file or from the issuer.

use std::path::Path;
use std::sync::Arc;

use tokio::time::Instant;

use super::JwtSettings;
use super::fetch::Fetcher;
use super::key::{Key, read_set};
use super::key_set::{KeySet, log_skipped};
use super::remote::{Refetch, Remote};
use crate::digest::Digest;
use crate::identity::KeyState;
use crate::load::{ConfigContext, decode_text};
use crate::outbound::Transport;

pub enum Keys {
    Fixed(Arc<KeySet>),
    /// The state is kept across reloads; the fetcher is this policy's, with its current credentials.
    Remote(Arc<Remote>, Arc<Fetcher>),
}

impl Keys {
    pub fn compile(name: &str, settings: &JwtSettings, cx: &ConfigContext) -> Option<Self> {
        let given = [
            settings.discovery_url.is_some(),
            settings.jwks_url.is_some(),
            settings.jwks_file.is_some(),
            settings.secret_file.is_some(),
        ];
        if given.into_iter().filter(|given| *given).count() > 1 {
            return cx.fail(
                "keys have more than one source",
                "keep one of `discovery_url`, `jwks_url`, `jwks_file` and `secret_file`",
            );
        }
        let keys = match (&settings.secret_file, &settings.jwks_file) {
            (Some(path), _) => vec![read_secret(path, &cx.key("secret_file"))?],
            (None, Some(path)) => read_jwks(name, path, &cx.key("jwks_file"))?,
            (None, None) => {
                let (remote, fetcher) = (Remote::compile(name, settings, cx), Fetcher::compile(settings, cx));
                return Some(Self::Remote(remote?, Arc::new(fetcher?)));
            }
        };
        Some(Self::Fixed(Arc::new(KeySet { keys, ..KeySet::default() })))
    }

    pub fn start(&self) {
        if let Self::Remote(remote, fetcher) = self {
            remote.start(fetcher.clone());
        }
    }

    pub fn current(&self) -> Arc<KeySet> {
        match self {
            Self::Fixed(set) => set.clone(),
            Self::Remote(remote, _) => remote.set.load_full(),
        }
    }

    pub fn trusts(&self, digest: &Digest) -> bool {
        let holds = |set: &KeySet| set.usable().iter().any(|key| key.digest == *digest);
        match self {
            Self::Fixed(set) => holds(set),
            Self::Remote(remote, _) => holds(&remote.set.load()),
        }
    }

    pub fn transport(&self) -> Option<&Transport> {
        if let Self::Remote(_, fetcher) = self { Some(&fetcher.transport) } else { None }
    }

    pub fn state(&self) -> KeyState {
        match self {
            _ if !self.current().usable().is_empty() => KeyState::Ready,
            Self::Remote(remote, _) if !remote.has_tried() => KeyState::Fetching,
            _ => KeyState::Failing,
        }
    }

    /// The error is why the keys may be out of date.
    pub async fn refetch(&self, deadline: Instant) -> Result<Refetch, String> {
        match self {
            Self::Fixed(_) => Ok(Refetch::Done),
            Self::Remote(remote, _) => remote.refetch(deadline).await,
        }
    }
}

/// Text counts without the white space around it; any other bytes count as they are.
fn read_secret(path: &Path, cx: &ConfigContext) -> Option<Key> {
    let bytes = cx.stand_in(path).map(Into::into).or_else(|| cx.bytes(path))?;
    let key = decode_text(&bytes)
        .map_or_else(|_| Key::from_secret(&bytes), |text| Key::from_secret(text.trim().as_bytes()));
    cx.check(key, "make one with `openssl rand -hex 32`")
}

fn read_jwks(name: &str, path: &Path, cx: &ConfigContext) -> Option<Vec<Key>> {
    let jwks = serde_json::from_str(&cx.text(path)?).map_err(|error| format!("it is not JSON: {error}"));
    let set = jwks.and_then(|jwks| read_set(&jwks)).and_then(|(keys, skipped)| {
        if keys.is_empty() {
            Err(format!("it has no usable key: {}", skipped.join("; ")))
        } else {
            Ok((keys, skipped))
        }
    });
    let set = set.map_err(|cause| format!("{}: {cause}", path.display()));
    let (keys, skipped) = cx.check(set, "it must be {\"keys\": [...]}")?;
    log_skipped(name, &skipped);
    Some(keys)
}
