//! The wire protocols, one file each.

mod authzen;
mod envoy;
mod ext_authz;
mod grpc;
mod opa;
mod opa_input;
mod status;
mod subject_access_review;
mod unary;
mod webhook;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

pub use status::RelaySettings;
pub use subject_access_review::ResourceSettings;

use super::send::ProtocolFields;
use super::{BackendSettings, Dialect, PolicyBackend};
use crate::load::ConfigContext;
use crate::outbound::{CallError, ErrorKind, Response};
use crate::request::Pair;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    #[default]
    Webhook,
    Status,
    Opa,
    Authzen,
    Grpc,
    ExtAuthz,
    SubjectAccessReview,
}

impl Protocol {
    pub fn is_grpc(self) -> bool {
        matches!(self, Self::Grpc | Self::ExtAuthz)
    }

    pub(super) fn compile(
        settings: &BackendSettings,
        cx: &ConfigContext,
    ) -> (Box<dyn PolicyBackend>, ProtocolFields) {
        if settings.relay.is_some() && settings.protocol != Self::Status {
            cx.key("relay").error("`relay` is for the `status` protocol", "remove it");
        }
        if !settings.deny_on.is_empty() && settings.protocol != Self::Status {
            cx.key("deny_on").error("`deny_on` is for the `status` protocol", "remove it");
        }
        let given = [
            ("resource", settings.resource.is_some()),
            ("user", settings.user.is_some()),
            ("groups", settings.groups.is_some()),
        ];
        for (key, _) in
            given.iter().filter(|(_, is_given)| *is_given && settings.protocol != Self::SubjectAccessReview)
        {
            cx.key(key).error(format!("`{key}` is for the `subject_access_review` protocol"), "remove it");
        }
        let plain = ProtocolFields { mcp: true, ..ProtocolFields::default() };
        let like_envoy = ProtocolFields { identity_headers: true, gateway_attributes: true, ..plain };
        match settings.protocol {
            Self::Webhook => (
                Box::new(webhook::Webhook(settings.dialect)),
                ProtocolFields { source_port: settings.dialect == Dialect::ToolHive, ..plain },
            ),
            Self::Status => (
                Box::new(status::Status::compile(settings, cx)),
                ProtocolFields { identity_headers: true, return_address: true, ..ProtocolFields::default() },
            ),
            Self::Opa => (Box::new(opa::Opa), like_envoy),
            Self::Authzen => (Box::new(authzen::Authzen), plain),
            Self::Grpc => (Box::new(grpc::Grpc), plain),
            Self::ExtAuthz => (Box::new(ext_authz::ExtAuthz), like_envoy),
            Self::SubjectAccessReview => (
                Box::new(subject_access_review::SubjectAccessReview::compile(settings, cx)),
                ProtocolFields::default(),
            ),
        }
    }
}

/// A reply as JSON. A faulty one that has a member of `verdicts` set to false is no failure to fail open on.
fn read_reply(response: &Response, verdicts: &[&str]) -> Result<Value, CallError> {
    response.json().map_err(|failure| {
        if failure.kind.is_outage() || !says_no(&response.body, verdicts) {
            return failure;
        }
        let cause = format_args!("a denial must be JSON sent with HTTP 200 ({})", failure.detail);
        CallError::new(ErrorKind::NoVerdict, cause)
    })
}

/// Searches the text, because a denial that quotes the client carelessly may not parse.
fn says_no(body: &[u8], verdicts: &[&str]) -> bool {
    let text = String::from_utf8_lossy(body).replace(|letter: char| letter.is_ascii_whitespace(), "");
    verdicts.iter().any(|name| text.contains(&format!("\"{name}\":false")))
}

fn object<'a>(pairs: impl IntoIterator<Item = &'a Pair>) -> Value {
    pairs.into_iter().map(|(name, value)| (name.to_string(), Value::from(&**value))).collect()
}

fn text(value: Option<&Value>) -> Option<String> {
    value.and_then(Value::as_str).filter(|text| !text.is_empty()).map(String::from)
}

/// Removes the members that are null, so that what is not sent is not mentioned.
fn without_nulls(mut object: Value) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|_, member| !member.is_null());
    }
    object
}
