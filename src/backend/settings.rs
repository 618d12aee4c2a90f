//! A backend's settings.

use std::num::NonZeroU32;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::cache::CacheSettings;
use super::protocol::{Protocol, RelaySettings, ResourceSettings};
use super::response::AcceptSettings;
use super::send::SendSettings;
use crate::load::{Period, Size};
use crate::outbound::{BreakerSettings, TlsSettings};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BackendSettings {
    /// `https://…`, `http://…` on loopback, or `unix:SOCKET[:/PATH]`.
    /// Only `subject_access_review` may leave it out, to ask Doorward's own cluster.
    pub url: Option<String>,
    #[serde(default)]
    pub protocol: Protocol,
    /// For the whole call. Default 1s, at most 30s.
    pub timeout: Option<Period>,
    /// For making a connection. By default only `timeout` bounds it.
    pub connect_timeout: Option<Period>,
    #[serde(default)]
    pub on_error: OnError,
    /// The status of a refusal when the backend fails. Default 503.
    pub error_status: Option<u16>,
    /// Log and count what the backend would refuse, and let it through.
    #[serde(default)]
    pub shadow: bool,
    #[serde(default)]
    pub send: SendSettings,
    #[serde(default)]
    pub accept: AcceptSettings,
    /// For the `status` protocol.
    pub relay: Option<RelaySettings>,
    /// For the `status` protocol: more statuses that deny, each with the status that the client gets.
    #[serde(default)]
    pub deny_on: IndexMap<String, u16>,
    /// For `subject_access_review`.
    pub resource: Option<ResourceSettings>,
    /// For `subject_access_review`: CEL that names the user. By default the caller's subject.
    pub user: Option<String>,
    /// For `subject_access_review`: CEL that lists the user's groups. By default the claim `groups`.
    pub groups: Option<String>,
    pub cache: Option<CacheSettings>,
    pub breaker: Option<BreakerSettings>,
    /// Calls at once; further ones fail without waiting. Default 256.
    pub max_in_flight: Option<NonZeroU32>,
    /// Of a reply's body. Default 1MiB, at most 16MiB.
    pub max_reply_bytes: Option<Size>,
    /// Of a reply's headers, and of those that it asks to set. Default 16KiB, at most 128KiB.
    pub max_reply_header_bytes: Option<Size>,
    /// The HMAC key that signs each call: the file's exact bytes.
    pub signing_secret_file: Option<PathBuf>,
    pub bearer_token_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: TlsSettings,
    /// Allow `http://` beyond loopback.
    #[serde(default)]
    pub insecure_http: bool,
    /// Speak HTTP/2 without negotiating it.
    #[serde(default)]
    pub http2: bool,
    /// An HTTP proxy's URL. Backends do not use `HTTPS_PROXY`.
    pub proxy: Option<String>,
    #[serde(skip)]
    pub dialect: Dialect,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnError {
    #[default]
    Deny,
    Allow,
}

/// Hooks from ToolHive's files are read as leniently as ToolHive reads them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Dialect {
    #[default]
    Doorward,
    ToolHive,
}
