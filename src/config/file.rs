//! The top level of a policy file.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::data::DataSettings;
use super::listen::ListenSettings;
use super::resources::KubernetesSettings;
use crate::approval::ApprovalSettings;
use crate::backend::{BackendSettings, LookupSettings};
use crate::engine::LogDecisions;
use crate::identity::{AuthenticatorSettings, TokenSignerSettings};
use crate::load::{ConfigContext, List, Period, Size};
use crate::policy::{HostSettings, SharedLimitsSettings};

/// A Doorward policy. Of several files, each may add data, authenticators, backends, lookups and hosts; the other keys stand in one.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Doorward policy")]
pub struct PolicyFile {
    /// The format's version: 1.
    #[schemars(range(min = 1, max = 1))]
    pub(super) version: u32,
    pub(super) listen: Option<ListenSettings>,
    pub(super) log: Option<LogSettings>,
    pub(super) limits: Option<LimitSettings>,
    pub(super) shutdown: Option<ShutdownSettings>,
    /// Forbids backends and lookups, and keeps clients' addresses out of the log.
    pub(super) privacy: Option<bool>,
    /// Networks whose `x-forwarded-for` entries are believed.
    pub(super) trusted_proxies: Option<List<String>>,
    /// Lines of `jti ID`, `sub NAME` or `sub NAME before TIME`.
    pub(super) revocation_file: Option<PathBuf>,
    /// The keys for hosts' `upstream_token`.
    pub(super) signing: Option<TokenSignerSettings>,
    /// Shares rate limits between replicas.
    pub(super) rate_limits: Option<SharedLimitsSettings>,
    pub(super) approvals: Option<ApprovalSettings>,
    pub(super) kubernetes: Option<KubernetesSettings>,
    /// Lists and tables from files, which rules read as `data.NAME`.
    #[serde(default)]
    pub(super) data: IndexMap<String, DataSettings>,
    #[serde(default)]
    pub(super) authenticators: IndexMap<String, AuthenticatorSettings>,
    #[serde(default)]
    pub(super) backends: IndexMap<String, BackendSettings>,
    /// Services whose replies rules read as `lookups.NAME`.
    #[serde(default)]
    pub(super) lookups: IndexMap<String, LookupSettings>,
    #[serde(default)]
    pub(super) hosts: List<HostSettings>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LogSettings {
    /// Which decisions get a log line.
    #[serde(default)]
    pub decisions: LogDecisions,
}

/// A change to these takes a restart.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitSettings {
    /// Of one check, with its body. Default 32MiB, or `body_bytes` if that is less.
    message_bytes: Option<Size>,
    /// Of all the bodies in flight. Default 64MiB, or `message_bytes` if that is more.
    body_bytes: Option<Size>,
    /// In flight at once, held ones included. Default 20000.
    checks: Option<NonZeroU32>,
    /// For each listener. Default 4096.
    connections: Option<NonZeroU32>,
    /// For each HTTP/2 connection. Default 10000.
    streams: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub message_bytes: usize,
    pub body_bytes: usize,
    pub checks: usize,
    pub connections: usize,
    pub streams: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_bytes: 32 << 20,
            body_bytes: 64 << 20,
            checks: 20_000,
            connections: 4096,
            streams: 10_000,
        }
    }
}

impl LimitSettings {
    pub(super) fn compile(&self, cx: &ConfigContext) -> Limits {
        let default = Limits::default();
        let body_bytes = cx.size("body_bytes", self.body_bytes, 64 << 30);
        // A message that could never fit the budget is too large, and no retry would help it.
        let message_bytes = cx
            .size("message_bytes", self.message_bytes, 256 << 20)
            .unwrap_or(default.message_bytes.min(body_bytes.unwrap_or(usize::MAX)));
        if body_bytes.is_some_and(|body_bytes| body_bytes < message_bytes) {
            cx.key("body_bytes").error(
                "`body_bytes` has no room for one message of `message_bytes`",
                "raise it, or lower `message_bytes`",
            );
        }
        Limits {
            message_bytes,
            body_bytes: body_bytes.unwrap_or(default.body_bytes.max(message_bytes)),
            checks: self.checks.map_or(default.checks, |checks| checks.get() as usize),
            connections: self
                .connections
                .map_or(default.connections, |connections| connections.get() as usize),
            streams: self.streams.map_or(default.streams, u32::from),
        }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ShutdownSettings {
    /// How long to go on serving after SIGTERM, while reporting NOT_SERVING. Default 3s.
    grace: Option<Period>,
    /// How long checks under way then have to end. Default 20s.
    drain: Option<Period>,
}

#[derive(Clone, Copy)]
pub struct Shutdown {
    pub grace: Duration,
    pub drain: Duration,
}

impl Default for Shutdown {
    fn default() -> Self {
        Self { grace: Duration::from_secs(3), drain: Duration::from_secs(20) }
    }
}

impl ShutdownSettings {
    pub(super) fn compile(&self, cx: &ConfigContext) -> Shutdown {
        const MOST: Duration = Duration::from_secs(600);
        let default = Shutdown::default();
        cx.period("grace", self.grace.filter(|grace| !grace.0.is_zero()), MOST);
        Shutdown {
            grace: self.grace.map_or(default.grace, |grace| grace.0),
            drain: cx.period("drain", self.drain, MOST).unwrap_or(default.drain),
        }
    }
}
