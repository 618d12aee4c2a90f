//! A lookup's settings.

use std::num::NonZeroU32;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::backend::BackendSettings;
use crate::load::{Period, Size};
use crate::outbound::{BreakerSettings, TlsSettings};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LookupSettings {
    /// As a backend's. Each `{name}` in its path takes a value from `params`.
    pub(super) url: String,
    /// CEL expressions, for the URL's path.
    #[serde(default)]
    pub(super) params: IndexMap<String, String>,
    /// CEL expressions, for the URL's query. A list repeats the name.
    #[serde(default)]
    pub(super) query: IndexMap<String, String>,
    /// CEL expressions.
    #[serde(default)]
    pub(super) headers: IndexMap<String, String>,
    /// Makes the call a POST of JSON: a CEL expression, or a map or list of them.
    pub(super) body: Option<Value>,
    pub(super) cache: Option<LookupCacheSettings>,
    /// For the whole call. Default 1s, at most 30s.
    timeout: Option<Period>,
    /// For making a connection. By default only `timeout` bounds it.
    connect_timeout: Option<Period>,
    /// Of a reply's body. Default 1MiB, at most 16MiB.
    max_reply_bytes: Option<Size>,
    /// Of a reply's headers. Default 16KiB, at most 128KiB.
    max_reply_header_bytes: Option<Size>,
    breaker: Option<BreakerSettings>,
    /// Calls at once; further ones fail without waiting. Default 256.
    max_in_flight: Option<NonZeroU32>,
    /// The HMAC key that signs each call's body: the file's exact bytes.
    pub(super) signing_secret_file: Option<PathBuf>,
    pub(super) bearer_token_file: Option<PathBuf>,
    #[serde(default)]
    tls: TlsSettings,
    /// Allow `http://` beyond loopback.
    #[serde(default)]
    insecure_http: bool,
    /// Speak HTTP/2 without negotiating it.
    #[serde(default)]
    http2: bool,
    /// An HTTP proxy's URL. Lookups do not use `HTTPS_PROXY`.
    proxy: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LookupCacheSettings {
    /// How long a reply is reused, at most 1h.
    pub ttl: Period,
    /// How long past its time a reply is reused while the service is failing, at most 1h.
    pub stale_if_error: Option<Period>,
    /// Default 16MiB.
    pub max_bytes: Option<Size>,
}

impl LookupSettings {
    /// The keys that a backend has too. `url` is the lookup's, without its path.
    pub(super) fn for_client(&self, url: String) -> BackendSettings {
        BackendSettings {
            url: Some(url),
            timeout: self.timeout,
            connect_timeout: self.connect_timeout,
            max_reply_bytes: self.max_reply_bytes,
            max_reply_header_bytes: self.max_reply_header_bytes,
            breaker: self.breaker.clone(),
            max_in_flight: self.max_in_flight,
            signing_secret_file: self.signing_secret_file.clone(),
            bearer_token_file: self.bearer_token_file.clone(),
            tls: self.tls.clone(),
            insecure_http: self.insecure_http,
            http2: self.http2,
            proxy: self.proxy.clone(),
            ..BackendSettings::default()
        }
    }
}
