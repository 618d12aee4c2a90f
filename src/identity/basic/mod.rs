//! HTTP Basic authentication against an htpasswd file.

mod hash;
mod weak;

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::cache::CredentialCache;
use super::lines::read_secret_lines;
use super::source::{Source, scheme};
use super::{Authenticator, Challenge, CredentialLocation, CredentialSet, Identity, Rejection};
use crate::digest::Digester;
use crate::load::{ConfigContext, Fingerprint};
use crate::request::{Principal, Request};
use hash::{Hash, HashPool};

const CACHE_TTL: Duration = Duration::from_secs(300);
const MAX_CREDENTIAL_BYTES: usize = 1024;

/// Keeps the cache's keys from being a fast hash of each password.
static PEPPER: LazyLock<[u8; 32]> = LazyLock::new(rand::random);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BasicSettings {
    /// `user:hash` lines, with bcrypt or Argon2 hashes.
    htpasswd_file: PathBuf,
    /// Take `{SHA}` and `$apr1$` hashes too, which are quick to crack.
    #[serde(default)]
    allow_weak_hashes: bool,
    /// Claims by user name, for rules and headers.
    #[serde(default)]
    claims: IndexMap<String, Map<String, Value>>,
}

pub struct Basic {
    source: Source,
    users: HashMap<String, (Hash, Arc<Principal>)>,
    /// Checked for an unknown user, so that timing does not tell who exists.
    decoy: Option<Hash>,
    verified: Arc<CredentialCache<()>>,
    pool: Arc<HashPool>,
}

impl Basic {
    pub fn compile(name: &str, settings: &BasicSettings, cx: &ConfigContext) -> Option<Self> {
        let (mut users, mut decoy) = (HashMap::<String, (Hash, Arc<Principal>)>::new(), None);
        read_secret_lines(
            &settings.htpasswd_file,
            &cx.key("htpasswd_file"),
            "write it with `htpasswd -B`",
            |line| {
                let mut fields = line.split(':').map(str::trim);
                let (user, hash) = fields.next().zip(fields.next()).ok_or("the line is not user:hash")?;
                let hash = hash.split_once('#').map_or(hash, |(hash, _)| hash.trim_end());
                let hash = Hash::parse(hash, settings.allow_weak_hashes)?;
                if cx.namespace().is_some() && !hash.is_modest() {
                    return Err(
                        "in a namespace, a hash may cost bcrypt 12, or Argon2 32 MiB and 4 passes".into()
                    );
                }
                let claims = settings.claims.get(user).cloned().unwrap_or_default();
                let entry = (hash, Arc::new(Principal::listed(name, user, claims, None)?));
                decoy.get_or_insert_with(|| entry.0.clone());
                users
                    .insert(user.to_owned(), entry)
                    .map_or(Ok(()), |_| Err("this user is listed twice".into()))
            },
        )?;
        let weak = users.values().filter(|(hash, _)| hash.is_weak()).count();
        if weak > 0 {
            let why = "whoever reads the file can crack these passwords; hash them again with `htpasswd -B`";
            tracing::warn!(
                event = "weak_password_hashes",
                security = true,
                authenticator = name,
                users = weak,
                why
            );
        }
        let verified = CredentialCache::compile(name, Fingerprint::of(&"basic"), None, CACHE_TTL, cx);
        let pool = cx.reuse(Fingerprint::of(&()), || HashPool::new(cx.namespace().is_some()));
        Some(Self { source: Source::of_scheme("Basic", cx), users, decoy, verified, pool })
    }
}

#[async_trait]
impl Authenticator for Basic {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let encoded = request
            .headers
            .get("authorization")
            .and_then(|value| scheme(value, "basic"))
            .ok_or(Rejection::Absent)?;
        let decoded =
            BASE64_STANDARD.decode(encoded).ok().filter(|decoded| decoded.len() <= MAX_CREDENTIAL_BYTES);
        let decoded = decoded.unwrap_or_default();
        let mut parts = decoded.splitn(2, |byte| *byte == b':');
        let (user, password) = parts
            .next()
            .zip(parts.next())
            .ok_or_else(|| Rejection::invalid("the Basic credentials are malformed"))?;
        // The name is not logged either: people type passwords into that field.
        let wrong = || Rejection::invalid("the user name or password is wrong");
        let known = str::from_utf8(user).ok().and_then(|user| self.users.get(user));
        let hash = known.map(|(hash, _)| hash).or(self.decoy.as_ref()).ok_or_else(wrong)?;

        // With the hash in the key, a changed password stops working at once.
        let key = Digester::new().field(*PEPPER).field(user).field(password).field(hash.as_bytes()).finish();
        let is_cached = self.verified.get(&key, |()| true).is_some();
        let matches = is_cached || hash.verify(password, &self.pool, &self.verified, key, request).await?;
        let (_, principal) = known.filter(|_| matches).ok_or_else(wrong)?;
        Ok(Identity::new(principal.clone(), vec![CredentialLocation::Header("authorization".into())]))
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        self.users.keys().map(|user| CredentialSet::Named(format!("basic {user}"))).collect()
    }

    fn source(&self) -> Option<&Source> {
        Some(&self.source)
    }

    fn challenge(&self) -> Option<Challenge> {
        Some(Challenge::Basic)
    }
}
