//! API keys. Only their digests are stored, one JSON object a line.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::lines::read_secret_lines;
use super::source::{Presented, Source, SourceSettings};
use super::{Authenticator, Challenge, CredentialSet, Identity, Rejection};
use crate::digest::Digest;
use crate::load::ConfigContext;
use crate::request::{Principal, Request};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApiKeySettings {
    /// Lines made by `doorward key new` or `doorward key import`.
    keys_file: PathBuf,
    /// Where the key is sent. Default: the `x-api-key` header.
    from: Option<SourceSettings>,
}

pub fn generate_key() -> String {
    format!("dwk_{}", BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()))
}

/// One line of the file.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    digest: String,
    subject: String,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    claims: Map<String, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires: Option<DateTime<Utc>>,
}

impl Entry {
    /// The line that stands for a key.
    pub fn new(
        key: &str,
        subject: String,
        claims: Map<String, Value>,
        expires: Option<DateTime<Utc>>,
    ) -> Self {
        Self { digest: format!("sha256:{}", Digest::of(key).hex()), subject, claims, expires }
    }

    /// The number of the line of a keys file that has the same key.
    pub fn line_in(&self, file: &str) -> Option<usize> {
        let is_same = |line: &str| {
            let entry = Self::parse(line.trim_start_matches('\u{FEFF}'));
            entry.is_ok_and(|entry| entry.digest.eq_ignore_ascii_case(&self.digest))
        };
        file.lines().position(is_same).map(|index| index + 1)
    }

    /// The parser's own message is left out, because it may quote a key that was pasted by mistake.
    fn parse(line: &str) -> Result<Self, String> {
        let wrong =
            |column| format!("not a JSON object of digest, subject, claims and expires (column {column})");
        let mut objects = serde_json::Deserializer::from_str(line).into_iter();
        let entry = objects.next().ok_or_else(|| wrong(1))?.map_err(|error| wrong(error.column()))?;
        match line[objects.byte_offset()..].trim_start().chars().next() {
            None | Some('#') => Ok(entry),
            Some(_) => Err(wrong(objects.byte_offset() + 1)),
        }
    }
}

pub struct ApiKey {
    source: Source,
    /// A lookup compares digests, so its timing says nothing about any key.
    keys: HashMap<Digest, Arc<Principal>>,
}

impl ApiKey {
    pub fn compile(name: &str, settings: &ApiKeySettings, cx: &ConfigContext) -> Option<Self> {
        let source = Source::compile(settings.from.as_ref(), "x-api-key", cx);
        let mut keys = HashMap::new();
        read_secret_lines(
            &settings.keys_file,
            &cx.key("keys_file"),
            "make lines with `doorward key new`",
            |line| {
                let entry = Entry::parse(line)?;
                let mut digest = Digest::default();
                let hex = entry.digest.strip_prefix("sha256:").unwrap_or_default();
                hex::decode_to_slice(hex, &mut digest.0)
                    .map_err(|_| "the digest is not sha256: and 64 hex digits")?;
                let principal =
                    Principal::listed(name, &entry.subject, entry.claims, entry.expires.map(Into::into))?;
                keys.insert(digest, Arc::new(principal))
                    .map_or(Ok(()), |_| Err("this key is listed twice".into()))
            },
        )?;
        Some(Self { source, keys })
    }
}

#[async_trait]
impl Authenticator for ApiKey {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let Presented { token: key, places, .. } = self.source.find(request)?;
        let known = self.keys.get(&Digest::of(key.as_bytes())).filter(|_| !key.is_empty());
        let principal = known.ok_or_else(|| Rejection::foreign("the API key is not known"))?;
        if principal.time_left() == Some(Duration::ZERO) {
            return Err(Rejection::expired(format_args!(
                "the API key of {:?} has expired",
                principal.subject
            )));
        }
        Ok(Identity::new(principal.clone(), places))
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        self.keys.keys().map(|digest| CredentialSet::Named(digest.hex())).collect()
    }

    fn source(&self) -> Option<&Source> {
        Some(&self.source)
    }

    fn challenge(&self) -> Option<Challenge> {
        self.source.challenge().or(Some(Challenge::ApiKey))
    }
}
