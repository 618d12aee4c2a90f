//! The headers that a policy sets for the upstream.

use std::sync::Arc;

use bytestring::ByteString;
use indexmap::IndexMap;
use serde_json::Value;

use crate::load::{ConfigContext, Fingerprint};
use crate::request::{MemoKey, Pair, is_reserved_header, is_same_header, list_item};
use crate::rule::{Attributes, AvailableVariables, Rule};

/// A header without a value is to be removed.
type Mapped = (ByteString, Option<ByteString>);

pub struct HeaderMapping {
    /// These depend on the caller alone, so they are computed once for each credential.
    per_caller: Vec<(ByteString, Rule)>,
    per_request: Vec<(ByteString, Rule)>,
    memo: MemoKey,
}

impl HeaderMapping {
    pub fn compile(
        settings: &IndexMap<String, String>,
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Arc<Self> {
        let mut entries: Vec<(ByteString, Rule)> = Vec::new();
        for (written, source) in settings {
            let cx = cx.key(written);
            let (name, rule) = (settable(written, &cx), Rule::compile(source, available, &cx));
            match name.zip(rule) {
                Some((name, _)) if entries.iter().any(|(known, _)| is_same_header(known, &name)) => {
                    cx.error(
                        format!("`{name}` is set twice"),
                        "header names ignore case, and `_` counts as `-`",
                    );
                }
                entry => entries.extend(entry),
            }
        }
        // Hosts that map alike share one, so a token that visits many of them is mapped once.
        cx.reuse(Fingerprint::of(&entries), || {
            let (per_caller, per_request) =
                entries.into_iter().partition(|(_, rule)| rule.reads().only_caller());
            Self { per_caller, per_request, memo: MemoKey::unique() }
        })
    }

    pub fn entries(&self) -> impl Iterator<Item = &(ByteString, Rule)> {
        self.per_caller.iter().chain(&self.per_request)
    }

    /// Sets the values in `headers`, over those of the policy sets before.
    pub fn apply(&self, attributes: &Attributes, headers: &mut Vec<Pair>) {
        let evaluate = |entries: &[(ByteString, Rule)]| -> Vec<Mapped> {
            entries
                .iter()
                .map(|(name, rule)| (name.clone(), rule.value(attributes).ok().and_then(render)))
                .collect()
        };
        let mut put = |mapped: &[Mapped]| {
            for (name, value) in mapped {
                headers.retain(|(known, _)| known != name);
                headers.extend(value.clone().map(|value| (name.clone(), value)));
            }
        };
        match attributes.principal {
            _ if self.per_caller.is_empty() => {}
            Some(principal) => put(&principal.memo(self.memo, || evaluate(&self.per_caller))),
            None => put(&evaluate(&self.per_caller)),
        }
        put(&evaluate(&self.per_request));
    }
}

pub fn render(value: Value) -> Option<ByteString> {
    let text = |value: &Value, in_list| {
        value.as_str().map_or_else(|| list_item(&value.to_string(), in_list), |text| list_item(text, in_list))
    };
    let rendered = match &value {
        Value::Null => return None,
        Value::Array(items) => items.iter().map(|item| text(item, true)).collect::<Vec<_>>().join(","),
        other => text(other, false),
    };
    (!rendered.is_empty()).then(|| rendered.into())
}

pub fn settable(name: &str, cx: &ConfigContext) -> Option<ByteString> {
    match cx.header_to_set(name)? {
        name if is_reserved_header(&name) => {
            cx.fail(format!("a policy may not set `{name}`"), "choose another name")
        }
        name => Some(name),
    }
}
