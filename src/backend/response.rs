//! What a backend said, whatever its protocol, and how much of it is let through.

use std::sync::Arc;

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::decision::{Code, Denial, Labels};
use crate::load::{ConfigContext, List, Namespace};
use crate::outbound::{CallError, ErrorKind};
use crate::request::{Pair, header_value, is_reserved_header};

#[derive(Clone, Debug, Default)]
pub struct BackendResponse {
    pub allowed: bool,
    /// The status of a denial, if not 403.
    pub status: Option<u16>,
    pub message: Option<String>,
    pub reason: Option<String>,
    pub details: Option<Value>,
    pub upstream_headers: Vec<Pair>,
    pub client_headers: Vec<Pair>,
    pub remove_headers: Vec<ByteString>,
    pub remove_query: Vec<ByteString>,
    /// A denial's body, for the client as it is.
    pub body: Option<String>,
    pub patch: Option<Patch>,
    /// For Envoy's dynamic metadata.
    pub metadata: Vec<Pair>,
}

/// A JSON Patch as the backend wrote it, not yet checked.
#[derive(Clone, Debug)]
pub struct Patch {
    pub kind: Option<String>,
    pub operations: Value,
}

impl BackendResponse {
    pub fn verdict(allowed: bool) -> Self {
        Self { allowed, ..Self::default() }
    }

    /// Only a JSON boolean is a verdict.
    pub(super) fn from_json(verdict: Option<&Value>, name: &str) -> Result<Self, CallError> {
        let failure =
            || CallError::new(ErrorKind::NoVerdict, format_args!("`{name}` is missing or not true or false"));
        verdict.and_then(Value::as_bool).map(Self::verdict).ok_or_else(failure)
    }

    /// For protocols with one set of headers, which `accept` then sorts.
    pub(super) fn with_headers(mut self, headers: Vec<Pair>) -> Self {
        self.upstream_headers = headers.clone();
        self.client_headers = headers;
        self
    }

    pub(super) fn denial(&self, backend: &str) -> Denial {
        let mut denial = Denial::new(Code::PolicyDenied, format_args!("the backend `{backend}` denied it"));
        denial.status = self.status.unwrap_or(403);
        denial.headers = self.client_headers.clone();
        denial.relayed_body = self.body.clone();
        if let Some(message) = &self.message {
            denial.message = message.clone().into();
        }
        denial.extra.extend(self.reason.clone().map(|reason| ("reason".into(), reason.into())));
        denial.extra.extend(self.details.clone().map(|details| ("details".into(), details)));
        denial
    }

    pub(super) fn carries_credential(&self) -> bool {
        let mut headers = self.upstream_headers.iter().chain(&self.client_headers);
        headers.any(|(name, _)| {
            matches!(&**name, "set-cookie" | "cookie" | "authorization" | "proxy-authorization")
        })
    }

    /// Roughly the bytes that it holds.
    pub(super) fn weight(&self) -> usize {
        let texts = [&self.message, &self.reason, &self.body].into_iter().flatten().map(String::len);
        let headers = self
            .upstream_headers
            .iter()
            .chain(&self.client_headers)
            .chain(&self.metadata)
            .map(|(name, value)| 64 + name.len() + value.len());
        let removals = self.remove_headers.iter().chain(&self.remove_query).map(|name| 32 + name.len());
        let json = self.details.iter().chain(self.patch.iter().map(|patch| &patch.operations));
        let details = json.map(|details| 8 * details.to_string().len());
        size_of::<Self>() + texts.chain(headers).chain(removals).chain(details).sum::<usize>()
    }
}

/// Reads `{"name": "value" | ["value", …]}`, or a list of such objects.
pub(super) fn headers_from_json(headers: Option<&Value>) -> Vec<Pair> {
    let objects = headers.into_iter().flat_map(one_or_many).filter_map(Value::as_object);
    let lines = objects
        .flatten()
        .flat_map(|(name, values)| one_or_many(values).iter().map(move |value| (name, value)));
    let text = |value: &Value| match value {
        Value::String(text) => Some(text.as_str().into()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        _ => None,
    };
    lines.filter_map(|(name, value)| Some((name.as_str().into(), text(value)?))).collect()
}

/// Reads the members of an object.
pub(super) fn metadata_from_json(metadata: Option<&Value>) -> Vec<Pair> {
    let members = metadata.and_then(Value::as_object).into_iter().flatten();
    members.filter_map(|(name, value)| Some((name.as_str().into(), Labels::metadata_value(value)?))).collect()
}

fn one_or_many(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct AcceptSettings {
    /// Headers that the backend may set on an allowed request.
    upstream_headers: List<String>,
    /// Headers that the backend may add to the client's response.
    client_headers: List<String>,
    /// Keys of Envoy's dynamic metadata that the backend may set on an allowed request.
    metadata: List<String>,
}

pub struct Accept {
    namespace: Option<Arc<Namespace>>,
    pub upstream_headers: Vec<ByteString>,
    client_headers: Vec<ByteString>,
    metadata: Vec<ByteString>,
    relay_redirect: bool,
    max_header_bytes: usize,
}

impl Accept {
    pub fn compile(
        settings: &AcceptSettings,
        relay_redirect: bool,
        max_header_bytes: usize,
        cx: &ConfigContext,
    ) -> Self {
        let names = |key, names: &[String]| {
            // Open to a namespace too, since `filter` holds each cookie to its domains.
            let cookies = |name: &str| name.eq_ignore_ascii_case("set-cookie").then(|| "set-cookie".into());
            cx.key(key).each(names, |name, cx| match cookies(name).or_else(|| cx.header_to_set(name))? {
                name if is_reserved_header(&name) => {
                    cx.fail(format!("a backend may not set `{name}`"), "remove it")
                }
                name => Some(name),
            })
        };
        Self {
            upstream_headers: names("upstream_headers", &settings.upstream_headers),
            client_headers: names("client_headers", &settings.client_headers),
            metadata: cx
                .key("metadata")
                .each(&settings.metadata, |key, cx| cx.check(Labels::metadata_key(key), "remove it")),
            relay_redirect,
            namespace: cx.namespace().cloned(),
            max_header_bytes,
        }
    }

    /// Drops the headers that were not asked for, and makes the rest safe to send.
    pub fn filter(&self, mut answer: BackendResponse) -> Result<BackendResponse, CallError> {
        let (allowed, has_body) = (answer.allowed, answer.body.is_some());
        let redirects = self.relay_redirect && matches!(answer.status, Some(300..400));
        keep(&mut answer.upstream_headers, |name| allowed && self.upstream_headers.contains(name));
        keep(&mut answer.client_headers, |name| {
            self.client_headers.contains(name)
                || (has_body && name == "content-type")
                || (redirects && name == "location")
        });
        answer.metadata.retain(|(key, _)| allowed && self.metadata.contains(key));
        if let Some(namespace) = &self.namespace {
            answer
                .client_headers
                .retain(|(name, line)| name != "set-cookie" || namespace.may_set_cookie(line));
        }
        answer.remove_headers.retain(|name| http::HeaderName::try_from(&**name).is_ok());
        for name in &mut answer.remove_headers {
            *name = name.to_ascii_lowercase().into();
        }
        let may_remove = |name: &str| self.namespace.as_ref().is_none_or(|it| it.may_remove_header(name));
        answer.remove_headers.retain(|name| !is_reserved_header(name) && may_remove(name));

        let headers = answer.upstream_headers.iter().chain(&answer.client_headers);
        if headers.map(|(name, value)| name.len() + value.len()).sum::<usize>() > self.max_header_bytes {
            if allowed {
                return Err(CallError::too_large("the headers to set are", self.max_header_bytes));
            }
            answer.client_headers.clear();
        }
        Ok(answer)
    }
}

fn keep(headers: &mut Vec<Pair>, wanted: impl Fn(&ByteString) -> bool) {
    headers.retain_mut(|(name, value)| {
        (*name, *value) = (name.to_ascii_lowercase().into(), header_value(value));
        wanted(name)
    });
}
