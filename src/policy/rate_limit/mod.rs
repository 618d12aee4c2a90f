//! Rate limits: a burst of `limit`, refilled evenly over `per`.

mod local;
mod shared;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::Quota;
use schemars::JsonSchema;
use serde::Deserialize;

pub use shared::{SharedLimits, SharedLimitsSettings};

use super::Definitions;
use crate::decision::{Code, Denial};
use crate::digest::{Digest, Digester};
use crate::load::{ConfigContext, Fingerprint, Period};
use crate::rule::{Attributes, AvailableVariables, Rule};
use local::Counters;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateLimitSettings {
    limit: NonZeroU32,
    /// At most 24h.
    per: Period,
    /// CEL. By default the caller's subject, or the address of an anonymous one.
    key: Option<String>,
}

pub struct RateLimit {
    pub key: Option<Rule>,
    /// Tells this limit's counters from every other's.
    pub id: Digest,
    quota: Quota,
    description: String,
    local: Arc<Counters>,
    shared: Option<Arc<SharedLimits>>,
}

impl RateLimit {
    pub fn compile(
        settings: &RateLimitSettings,
        name: &str,
        available: AvailableVariables,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Option<Self> {
        const DAY: Duration = Duration::from_secs(86_400);
        let key = cx.optional("key", &settings.key, |source, cx| Rule::compile(source, available, cx));
        let per = cx.period("per", Some(settings.per), DAY)?.min(DAY);
        let quota = Quota::with_period((per / settings.limit.get()).max(Duration::from_micros(1)))?
            .allow_burst(settings.limit);
        let description = format!("{} per {}", settings.limit, humantime::format_duration(per));
        let id = Digester::new().field(name).field(&description).optional(settings.key.as_ref()).finish();
        let local =
            cx.reuse(Fingerprint::of(&id), || Counters::new(quota, per, cx.share_of(local::MAX_KEYS)));
        Some(Self { key: key?, id, quota, description, local, shared: definitions.shared_limits.cloned() })
    }

    pub async fn admit(&self, attributes: &Attributes<'_>) -> Result<(), Denial> {
        let key = self.key(attributes)?;
        let wait = match &self.shared {
            Some(shared) => {
                Box::pin(shared.take(&key, self.quota, attributes.request, || self.local.take(key))).await?
            }
            None => self.local.take(key),
        };
        let Some(wait) = wait else { return Ok(()) };
        let seconds = wait.as_millis().div_ceil(1000).max(1);
        Err(Denial::new(Code::RateLimited, format_args!("over the limit of {}", self.description))
            .header("retry-after", &seconds.to_string()))
    }

    /// Names the counter that a request would spend.
    pub fn key(&self, attributes: &Attributes) -> Result<Digest, Denial> {
        let mut key = Digester::new();
        key.field(self.id.0);
        match (&self.key, attributes.principal) {
            (Some(rule), _) => key.field(rule.text(attributes).map_err(|error| {
                let why = format_args!("the rate limit's key `{}` failed: {error}", rule.source());
                Denial::new(Code::PolicyDenied, why).because(error.cause())
            })?),
            (None, Some(principal)) => key.field(&principal.authenticator).field(&principal.subject),
            (None, None) => key.optional(attributes.target.source_ip.map(|ip| match ip {
                std::net::IpAddr::V4(_) => ip.to_string(),
                // One IPv6 client commands a whole /64.
                std::net::IpAddr::V6(ip) => (ip.to_bits() >> 64).to_string(),
            })),
        };
        Ok(key.finish())
    }
}
