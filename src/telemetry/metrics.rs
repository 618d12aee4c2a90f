//! One engine's Prometheus metrics. Label values come from the policy or from fixed lists, never from a request.
//!
//! The registry never changes once it is made, so a scrape locks only the family that it is reading, and only
//! against a new series.

use std::fmt::{self, Write};
use std::hash::Hash;

use bytestring::ByteString;
use prometheus_client::encoding::{EncodeLabelSet, EncodeLabelValue, LabelValueEncoder};
pub use prometheus_client::metrics::counter::Counter;
pub use prometheus_client::metrics::gauge::Gauge;
pub use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::family::Family;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

const SECONDS: [f64; 16] = [
    0.00001, 0.00005, 0.0001, 0.0005, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, 180.0,
    900.0,
];

/// A series without labels, which appears only once its feature is used.
pub type Unlabelled<M> = Family<[(&'static str, &'static str); 0], M>;

/// Each line is a metric's help, name and type. A counter's name gets `_total`.
macro_rules! metrics {
    ($($help:literal $name:ident: $kind:ty $(= $new:expr)?,)*) => {
        pub struct Metrics {
            registry: Registry,
            $(#[doc = $help] pub $name: $kind,)*
        }

        impl Default for Metrics {
            fn default() -> Self {
                let mut registry = Registry::with_prefix("doorward");
                $(
                    let $name: $kind = metrics!(@new $($new)?);
                    registry.register(stringify!($name), $help, $name.clone());
                )*
                let dropped = super::log::dropped_lines();
                registry.register("log_lines_dropped", "Log lines lost because the output was not read", dropped);
                Self { registry, $($name),* }
            }
        }
    };
    (@new) => { Default::default() };
    (@new $new:expr) => { $new };
}

metrics! {
    "Checks by their result" decisions: Family<DecisionLabels, Counter>,
    "Time from a check's arrival to its decision" check_duration_seconds: Histogram = Histogram::new(SECONDS),
    "Checks under way, held ones included" checks_in_flight: Gauge,
    "Checks refused because of a bug in Doorward" check_panics: Counter,
    "Bytes counted toward limits.body_bytes" body_bytes_in_flight: Gauge,
    "Tool lists that could not be filtered" replies_withheld: Family<CodeLabel, Counter>,
    "Allowed requests that were given a header of over 8 KiB" large_headers: Family<RouteLabels, Counter>,
    "Refusals that shadow mode let through" shadow_denials: Family<ShadowLabels, Counter>,
    "Lookups in an authenticator's cache of verified credentials"
        token_cache_lookups: Family<AuthenticatorResultLabels, Counter>,
    "Fetches of an issuer's keys" key_refreshes: Family<AuthenticatorResultLabels, Counter>,
    "1 while an authenticator has keys" keys_usable: Family<AuthenticatorLabel, Gauge>,
    "Lookups in a backend's decision cache" decision_cache_lookups: Family<BackendResultLabels, Counter>,
    "Calls to policy backends" backend_calls: Family<BackendCallLabels, Counter>,
    "Time that backend calls took" backend_duration_seconds: Family<BackendLabel, Histogram> = seconds(),
    "1 while a backend's circuit breaker is open" breaker_open: Family<BackendLabel, Gauge>,
    "Requests let through because a backend failed" failed_open: Family<BackendLabel, Counter>,
    "Requests that the rate limit store could not count" rate_limit_store_errors: Unlabelled<Counter>,
    "Requests put to a person" approvals_created: Unlabelled<Counter>,
    "Records that await a decision" approvals_pending: Unlabelled<Gauge>,
    "Approval records by outcome" approvals_settled: Family<SettlementLabels, Counter>,
    "Time that people took to decide" approval_decision_seconds: Unlabelled<Histogram> = seconds(),
    "Notifications by how they ended" approval_notifications: Family<ResultLabel, Counter>,
    "Attempts to load the policy again" reloads: Family<ResultLabel, Counter>,
    "1 while the files on disk are not the policy in force" reload_failing: Gauge,
    "Resources in the cluster, by whether their latest spec is in force"
        kubernetes_resources: Family<ResourceLabels, Gauge>,
    "Watches of the API server that are failing" kubernetes_watches_failing: Family<KindLabel, Gauge>,
}

macro_rules! label_sets {
    ($($name:ident { $($label:ident: $kind:ty),* })*) => {$(
        #[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
        pub struct $name {
            $(pub $label: $kind,)*
        }
    )*};
}

label_sets! {
    DecisionLabels { host: Name, route: Name, outcome: &'static str, code: &'static str }
    ShadowLabels { host: Name, route: Name, code: &'static str }
    RouteLabels { host: Name, route: Name }
    CodeLabel { code: &'static str }
    KindLabel { kind: &'static str }
    ResourceLabels { kind: &'static str, accepted: &'static str }
    ResultLabel { result: &'static str }
    AuthenticatorLabel { authenticator: Name }
    AuthenticatorResultLabels { authenticator: Name, result: &'static str }
    BackendLabel { backend: Name }
    BackendResultLabels { backend: Name, result: &'static str }
    BackendCallLabels { backend: Name, outcome: &'static str, error_class: &'static str }
    SettlementLabels { status: &'static str, via: Name }
}

/// A name from the policy, as a label's value.
#[derive(Clone, Debug, Hash, PartialEq, Eq)]
pub struct Name(ByteString);

impl From<&ByteString> for Name {
    /// The encoder writes values as they are, so what would end one is replaced.
    fn from(name: &ByteString) -> Self {
        let is_unsafe = |character: char| character == '"' || character == '\\' || character.is_control();
        Self(if name.contains(is_unsafe) { name.replace(is_unsafe, "_").into() } else { name.clone() })
    }
}

impl From<&str> for Name {
    fn from(name: &str) -> Self {
        Self::from(&ByteString::from(name))
    }
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl EncodeLabelValue for Name {
    fn encode(&self, encoder: &mut LabelValueEncoder) -> fmt::Result {
        encoder.write_str(&self.0)
    }
}

/// The value of a `result` label.
pub fn ok_or_error(succeeded: bool) -> &'static str {
    if succeeded { "ok" } else { "error" }
}

fn seconds<L: Clone + Hash + Eq>() -> Family<L, Histogram> {
    Family::new_with_constructor(|| Histogram::new(SECONDS))
}

impl Metrics {
    /// Keeps the series whose host, authenticator or backend `keep` wants. A host comes with any route.
    pub fn retain(&self, keep: impl Fn(&Name, Option<&Name>) -> bool) {
        self.decisions.retain(|labels| keep(&labels.host, Some(&labels.route)));
        self.large_headers.retain(|labels| keep(&labels.host, Some(&labels.route)));
        self.shadow_denials.retain(|labels| keep(&labels.host, Some(&labels.route)));
        for family in [&self.token_cache_lookups, &self.key_refreshes] {
            family.retain(|labels| keep(&labels.authenticator, None));
        }
        self.decision_cache_lookups.retain(|labels| keep(&labels.backend, None));
        self.backend_calls.retain(|labels| keep(&labels.backend, None));
        self.backend_duration_seconds.retain(|labels| keep(&labels.backend, None));
        self.breaker_open.retain(|labels| keep(&labels.backend, None));
        self.failed_open.retain(|labels| keep(&labels.backend, None));
    }

    /// Prometheus' text format, which every scraper reads. The encoder writes OpenMetrics, which differs
    /// here only in describing a counter without its `_total`.
    pub fn render(&self) -> String {
        let mut encoded = String::new();
        let _ = prometheus_client::encoding::text::encode_registry(&mut encoded, &self.registry);
        let mut text = String::with_capacity(encoded.len());
        for family in format!("\n{encoded}").split("\n# HELP ").skip(1) {
            let mut parts = family.splitn(3, '\n');
            let (name, help) = parts.next().and_then(|line| line.split_once(' ')).unwrap_or_default();
            let kind = parts.next().and_then(|line| line.rsplit(' ').next()).unwrap_or_default();
            let samples = parts.next().unwrap_or_default().trim_end();
            if samples.is_empty() {
                continue;
            }
            let total = if kind == "counter" { "_total" } else { "" };
            let _ = writeln!(text, "# HELP {name}{total} {help}\n# TYPE {name}{total} {kind}\n{samples}");
        }
        text
    }
}
