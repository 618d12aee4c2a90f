//! The file of cases that `doorward test` runs.

use std::path::Path;
use std::time::SystemTime;

use chrono::DateTime;
use indexmap::IndexMap;
use serde::de::{Error, Unexpected};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use super::LoadError;
use super::yaml::{Document, Nulls};
use crate::load::{ConfigContext, Files, LoadEnv, LoadSession};

pub const TIME_FORMAT: &str = "a time with its offset, such as 2026-01-31T12:00:00Z";
use crate::request::AssumedCertificate;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CaseFile {
    cases: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Case {
    pub name: String,
    /// A URL, after a method unless that is GET.
    pub request: String,
    #[serde(default)]
    pub headers: IndexMap<String, String>,
    /// Text is sent as it is, and anything else as JSON.
    #[serde(default, deserialize_with = "given")]
    pub body: Option<Value>,
    #[serde(default, deserialize_with = "given")]
    pub claims: Option<Map<String, Value>>,
    #[serde(default, deserialize_with = "given")]
    pub authenticator: Option<String>,
    #[serde(default, deserialize_with = "given")]
    pub source_ip: Option<std::net::IpAddr>,
    #[serde(default, deserialize_with = "given")]
    pub source_principal: Option<String>,
    #[serde(default, deserialize_with = "given")]
    pub destination: Option<std::net::SocketAddr>,
    #[serde(default, deserialize_with = "given")]
    pub destination_principal: Option<String>,
    #[serde(default, deserialize_with = "given")]
    pub sni: Option<String>,
    #[serde(default, deserialize_with = "given")]
    pub certificate: Option<AssumedCertificate>,
    /// What rules read as `request.metadata`.
    #[serde(default, deserialize_with = "given")]
    pub filter_metadata: Option<Map<String, Value>>,
    #[serde(default)]
    pub context: IndexMap<String, String>,
    /// What rules read as `now`.
    #[serde(default, deserialize_with = "time")]
    pub now: Option<SystemTime>,
    /// `allow`, `deny`, `error`, or a reply in the webhook's format.
    #[serde(default)]
    pub backends: IndexMap<String, Value>,
    /// Each one's reply. `null` stands for a 404, and `error` for a failure.
    #[serde(default)]
    pub lookups: IndexMap<String, Value>,
    #[serde(default, deserialize_with = "given")]
    pub approval: Option<Approval>,
    /// `allow`, `deny`, `answer`, or a reason code.
    pub expect: String,
    #[serde(default, deserialize_with = "given")]
    pub status: Option<u16>,
    #[serde(default, deserialize_with = "given")]
    pub route: Option<String>,
    /// Headers that the upstream gets. `null` means that it must not get one.
    #[serde(default)]
    pub upstream_headers: IndexMap<String, Option<String>>,
    #[serde(default, deserialize_with = "given")]
    pub upstream_body: Option<Value>,
    /// The dynamic metadata of an allow. `null` means that it must not be set.
    #[serde(default)]
    pub metadata: IndexMap<String, Option<String>>,
    /// Headers of a refusal, or of a route's `respond`.
    #[serde(default)]
    pub response_headers: IndexMap<String, String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Approval {
    Approve,
    Reject,
}

pub fn read(path: &Path) -> Result<Vec<Case>, LoadError> {
    let (files, env) = (Files::default(), LoadEnv::default());
    let load = LoadSession::new(&files, &env);
    let document = Document::<CaseFile>::read(path, Nulls::Keep, &load);
    if let Some(document) = document.as_ref().filter(|document| document.is_whole()) {
        let (cases, cx) = (&document.value.cases, load.context(path).key("cases"));
        if cases.is_empty() {
            cx.error("the file has no cases", "add one under `cases`");
        }
        for (index, case) in cases.iter().enumerate() {
            case.check(&cx.index(index));
        }
    }
    let diagnostics = load.diagnostics.take();
    document
        .filter(|_| diagnostics.is_empty())
        .map(|document| document.value.cases)
        .ok_or_else(|| LoadError::new(diagnostics, &files))
}

impl Case {
    /// Reports the keys that could have no effect.
    fn check(&self, cx: &ConfigContext) {
        if self.expect != "allow" && (!self.upstream_headers.is_empty() || self.upstream_body.is_some()) {
            cx.key("expect").error(
                "only an allowed request reaches the upstream",
                "expect `allow`, or remove `upstream_headers` and `upstream_body`",
            );
        }
        if self.expect != "allow" && !self.metadata.is_empty() {
            cx.key("metadata").error("only an allowed request has the policy's metadata", "expect `allow`");
        }
        if self.expect == "allow" && !self.response_headers.is_empty() {
            cx.key("response_headers")
                .error("the upstream answers an allowed request", "expect `deny` or `answer`");
        }
        if self.authenticator.is_some() && self.claims.is_none() {
            cx.key("authenticator").error("there are no claims for it to vouch for", "add `claims`");
        }
    }
}

/// A key left without its value must not read as a key left out.
fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SystemTime>, D::Error> {
    let time = Value::deserialize(deserializer)?.as_str().and_then(parse_time);
    time.map(Some).ok_or_else(|| Error::invalid_value(Unexpected::Other("this"), &TIME_FORMAT))
}

/// The offset is required, so that a case means the same on every machine.
pub fn parse_time(text: &str) -> Option<SystemTime> {
    DateTime::parse_from_rfc3339(text).ok().map(Into::into)
}
