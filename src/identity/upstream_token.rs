//! Short-lived JWTs that tell an upstream who is calling, so that it need not trust plain headers.

use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::signing_key::{SigningKey, read_private_key};
use crate::digest::{Digest, Digester};
use crate::load::{ConfigContext, List, Period};
use crate::request::Principal;

const CACHE_BYTES: u64 = 16 << 20;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
// Other schemas may refer to it by this name.
#[schemars(rename = "MinterSettings")]
pub struct TokenSignerSettings {
    /// P-256 private keys in PEM. The first signs; all are published.
    key_files: List<PathBuf>,
    /// The `iss` claim. Default `doorward`.
    issuer: Option<String>,
    /// Default 5m; from 2s to 1h.
    ttl: Option<Period>,
}

pub struct TokenSigner {
    key: SigningKey,
    pub jwks: Value,
    issuer: String,
    ttl: Duration,
    /// Each token is reused for the first half of its life.
    minted: moka::sync::Cache<Digest, ByteString>,
}

impl TokenSigner {
    pub fn compile(settings: &TokenSignerSettings, cx: &ConfigContext) -> Option<Self> {
        let ttl =
            cx.period("ttl", settings.ttl, Duration::from_secs(3600)).unwrap_or(Duration::from_secs(300));
        if ttl < Duration::from_secs(2) {
            cx.key("ttl").error("`ttl` is too short for a time in whole seconds", "make it at least 2s");
        }
        let ttl = ttl.min(Duration::from_secs(3600));
        let cx = cx.key("key_files");
        let fix = "make one with `doorward key signing`";
        if settings.key_files.is_empty() {
            return cx.fail("`key_files` is empty", fix);
        }
        let keys = cx.each(&settings.key_files, |path, cx| {
            cx.check(SigningKey::from_pem(&read_private_key(path, cx)?), fix)
        });
        let minted = moka::sync::Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|_, token: &ByteString| 256 + token.len() as u32)
            .time_to_live(ttl / 2)
            .build();
        let issuer = settings.issuer.clone().unwrap_or_else(|| "doorward".into());
        Some(Self { jwks: SigningKey::jwks(&keys), key: keys.into_iter().next()?, issuer, ttl, minted })
    }

    /// The token never outlives the credential that it stands for.
    pub fn sign(
        &self,
        principal: &Principal,
        audience: &str,
        mut claims: Map<String, Value>,
    ) -> Result<ByteString, String> {
        let seconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        claims.entry("sub").or_insert_with(|| Value::from(&*principal.subject));
        claims.extend([("iss".into(), self.issuer.as_str().into()), ("aud".into(), audience.into())]);
        let latest = principal.expires.map_or(u64::MAX, seconds);
        let key = Digester::new()
            .field(serde_json::to_vec(&claims).unwrap_or_default())
            .field(latest.to_be_bytes())
            .finish();
        if let Some(token) = self.minted.get(&key) {
            return Ok(token);
        }
        let now = SystemTime::now();
        claims.extend([
            ("iat".into(), seconds(now).into()),
            ("exp".into(), seconds(now + self.ttl).min(latest).into()),
        ]);
        let token = ByteString::from(self.key.sign(&claims)?);
        self.minted.insert(key, token.clone());
        Ok(token)
    }
}
