//! A verdict as a resource's status, as a log line and as a metric.

use std::collections::BTreeMap;
use std::fmt::Write;

use indexmap::IndexSet;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::config::resources::{Key, Kind, MAX_SPEC_BYTES, Reason, Verdict, Version};
use crate::digest::Digest;
use crate::load::{Diagnostic, Step};
use crate::telemetry::metrics::{Metrics, ResourceLabels};

const MAX_MESSAGE_BYTES: usize = 8 << 10;
const MAX_DOMAINS_BYTES: usize = 1 << 10;

/// A status that the API server holds, as far as it takes to compare it with ours.
#[derive(Default)]
pub struct Observed {
    pub digest: Digest,
    pub generation: Option<i64>,
    is_accepted: bool,
    since: Option<String>,
}

impl Observed {
    pub fn read(status: Option<&RawValue>) -> (Self, Option<Version>) {
        let status: Value = status.and_then(|text| serde_json::from_str(text.get()).ok()).unwrap_or_default();
        let (condition, earlier) = (&status["conditions"][0], &status["lastAccepted"]);
        let observed = Self {
            digest: digest(&status),
            generation: condition["observedGeneration"].as_i64(),
            is_accepted: condition["status"] == "True",
            since: condition["lastTransitionTime"].as_str().map(String::from),
        };
        let spec = earlier["spec"].as_str().filter(|spec| spec.len() <= MAX_SPEC_BYTES);
        let version = earlier["generation"].as_i64().zip(spec);
        (observed, version.map(|(generation, spec)| Version { generation, spec: spec.into() }))
    }
}

/// Of all but the time, which differs from replica to replica.
pub fn digest(status: &Value) -> Digest {
    let (condition, earlier) = (&status["conditions"][0], &status["lastAccepted"]);
    let members = ["type", "status", "reason", "message", "observedGeneration"].map(|key| &condition[key]);
    Digest::of(json!([members, status["domains"], earlier["generation"]]).to_string())
}

/// As a merge patch, in which null removes a member.
pub fn render(verdict: &Verdict, observed: &Observed) -> Value {
    let is_accepted = verdict.reason == Reason::Accepted;
    let since = observed.since.clone().filter(|_| observed.is_accepted == is_accepted);
    let now = || chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
    json!({
        "conditions": [{
            "type": "Accepted",
            "status": if is_accepted { "True" } else { "False" },
            "reason": format!("{:?}", verdict.reason),
            "message": message(verdict),
            "observedGeneration": verdict.generation,
            "lastTransitionTime": since.unwrap_or_else(now),
        }],
        "domains": (!verdict.domains.is_empty()).then(|| cut(verdict.domains.join(","), MAX_DOMAINS_BYTES)),
        "lastAccepted": verdict.last_accepted.as_ref().map(|it| json!({"generation": it.generation, "spec": it.spec})),
    })
}

/// In `validate`'s words, with a path where that has a line.
fn message(verdict: &Verdict) -> String {
    let label = if verdict.reason == Reason::Accepted { "warning: " } else { "" };
    let entry = |Diagnostic { path, cause, fix, .. }: &Diagnostic| {
        let mut place = String::from("spec");
        for step in path {
            let _ = match step {
                Step::Key(key) => write!(place, ".{key}"),
                Step::Index(index) => write!(place, "[{index}]"),
            };
        }
        format!("{place}: {label}{cause}\n  fix: {fix}")
    };
    let entries: IndexSet<String> = verdict.diagnostics.iter().map(entry).collect();
    cut(Vec::from_iter(entries).join("\n"), MAX_MESSAGE_BYTES)
}

fn cut(mut text: String, max_bytes: usize) -> String {
    if text.len() > max_bytes {
        text.truncate(text.floor_char_boundary(max_bytes));
        text.push('…');
    }
    text
}

pub fn log_changes(before: &BTreeMap<Key, Verdict>, now: &BTreeMap<Key, Verdict>) {
    for (key, verdict) in now.iter().filter(|(key, verdict)| before.get(key) != Some(verdict)) {
        let (kind, namespace, name) = (key.kind.name(), &*key.namespace, &*key.name);
        let generation = verdict.generation;
        if verdict.reason == Reason::Accepted {
            tracing::info!(event = "resource_accepted", kind, namespace, name, generation);
        } else {
            tracing::warn!(
                event = "resource_refused",
                kind,
                namespace,
                name,
                generation,
                error = message(verdict)
            );
        }
    }
    for Key { kind, namespace, name } in before.keys().filter(|key| !now.contains_key(key)) {
        tracing::info!(
            event = "resource_removed",
            kind = kind.name(),
            namespace = &**namespace,
            name = &**name
        );
    }
}

pub fn count(verdicts: &BTreeMap<Key, Verdict>, metrics: &Metrics) {
    for kind in Kind::ALL {
        for (accepted, is_accepted) in [("true", true), ("false", false)] {
            let is_counted = |(key, verdict): &(&Key, &Verdict)| {
                key.kind == kind && (verdict.reason == Reason::Accepted) == is_accepted
            };
            let labels = ResourceLabels { kind: kind.name(), accepted };
            metrics
                .kubernetes_resources
                .get_or_create(&labels)
                .set(verdicts.iter().filter(is_counted).count() as i64);
        }
    }
}
