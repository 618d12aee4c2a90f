//! Compares a case with what happened, and catches a case that would pass for the wrong reason.

use serde_json::Value;

use super::explanation::Explanation;
use super::printable;
use crate::config::cases::{Approval, Case};
use crate::decision::{Code, Edits};
use crate::engine::Verdict;
use crate::request::{Pair, Request};

/// One line for each thing that is not as the case says.
pub fn differences(case: &Case, request: &Request, explanation: &Explanation) -> Vec<String> {
    let verdict = &explanation.decision.verdict;
    let mut found = idle_parts(case, explanation);
    let (status, edits) = match verdict {
        Verdict::Allow(permit) => (200, Some(permit.edits())),
        Verdict::Deny(_, reply) | Verdict::Answer(reply) => (reply.status, None),
    };
    found.extend(outcome(case, verdict));
    found.extend(case.status.and_then(|expected| differ("status", Some(expected), Some(status))));
    let route = Some(&*explanation.decision.labels.route).filter(|route| !route.is_empty());
    found.extend(case.route.as_deref().and_then(|expected| differ("route", Some(expected), route)));
    if let Some(edits) = edits {
        let headers = case.upstream_headers.iter();
        found
            .extend(headers.filter_map(|(name, expected)| header(name, expected.as_deref(), request, edits)));
        found.extend(body(case, edits));
        for (key, expected) in &case.metadata {
            found.extend(differ(
                &format!("metadata {key}"),
                expected.as_deref(),
                value_of(&edits.metadata, key),
            ));
        }
    }
    if let Verdict::Deny(_, reply) | Verdict::Answer(reply) = verdict {
        for (name, expected) in &case.response_headers {
            found.extend(differ(
                name,
                Some(&**expected),
                value_of(&reply.headers, &name.to_ascii_lowercase()),
            ));
        }
    }
    found.iter().map(|line| printable(line)).collect()
}

fn outcome(case: &Case, verdict: &Verdict) -> Option<String> {
    match verdict {
        Verdict::Deny(code, _) if case.expect == "deny" => is_accident(*code, case).then(|| {
            let code = code.name();
            format!(
                "outcome: {code} comes before the policy's rules; if that is meant, write `expect: {code}`"
            )
        }),
        Verdict::Deny(code, _) => differ("outcome", Some(&*case.expect), Some(code.name())),
        _ => differ("outcome", Some(&*case.expect), Some(verdict.outcome())),
    }
}

/// The refusals that a slip in the case itself would bring about.
fn is_accident(code: Code, case: &Case) -> bool {
    matches!(code, Code::UnknownHost | Code::BadRequest | Code::KeysUnavailable)
        || (code == Code::BackendUnavailable && !case.lookups.is_empty() && !has_outage(case))
        || (code == Code::MissingCredentials && case.claims.is_some())
}

fn has_outage(case: &Case) -> bool {
    case.backends.values().chain(case.lookups.values()).any(|answer| answer == "error")
}

/// Answers that the decision needed and the case lacks, or that the case leans on and nobody asked for.
fn idle_parts(case: &Case, explanation: &Explanation) -> Vec<String> {
    let (asked, is_allowed) = (&explanation.asked, matches!(explanation.decision.verdict, Verdict::Allow(_)));
    let lacking = asked.backends.iter().filter(|name| !case.backends.contains_key(*name));
    let mut found: Vec<_> =
        lacking.map(|name| format!("give the answer of `{name}` under `backends`")).collect();
    for (name, answer) in &case.backends {
        let allows = answer == "allow" || answer["allowed"] == true;
        if !is_allowed && !allows && !asked.backends.contains(name) {
            found.push(format!("`{name}` was not asked, so its answer is not what refused the request"));
        }
    }
    let lacking = asked.lookups.iter().filter(|name| !case.lookups.contains_key(*name));
    found.extend(lacking.map(|name| format!("give the reply of `{name}` under `lookups`")));
    for name in case.lookups.keys().filter(|name| !asked.lookups.contains(name)) {
        found.push(format!("the lookup `{name}` was not made, so its reply decided nothing"));
    }
    if is_allowed && case.approval == Some(Approval::Approve) && !asked.a_person {
        found.push("nobody was asked to approve it; remove `approval` if that is meant".into());
    }
    found
}

fn header(name: &str, expected: Option<&str>, request: &Request, edits: &Edits) -> Option<String> {
    let name = &*name.to_ascii_lowercase();
    let set = edits.set.iter().find(|(known, _)| known == name).map(|(_, value)| value);
    let (sent, is_removed) = (request.headers.get(name), edits.remove.iter().any(|removed| removed == name));
    if expected.is_none() && set.is_none() && sent.is_none() && !is_removed {
        return Some(format!(
            "{name}: neither the case nor the policy has this header; send it under `headers`"
        ));
    }
    differ(name, expected, set.or(sent.filter(|_| !is_removed)).map(|value| &**value))
}

fn value_of<'a>(pairs: &'a [Pair], name: &str) -> Option<&'a str> {
    pairs.iter().find(|(known, _)| known == name).map(|(_, value)| &**value)
}

fn body(case: &Case, edits: &Edits) -> Option<String> {
    // Text that is JSON equals the same JSON written as YAML.
    let read =
        |body: &Value| body.as_str().and_then(|text| text.parse().ok()).unwrap_or_else(|| body.clone());
    let changed = edits.body.as_ref().map(|body| Value::from(String::from_utf8_lossy(body)));
    differ(
        "body",
        Some(read(case.upstream_body.as_ref()?)),
        changed.as_ref().or(case.body.as_ref()).map(read),
    )
}

fn differ<T: PartialEq + ToString>(what: &str, expected: Option<T>, actual: Option<T>) -> Option<String> {
    let shown = |value: Option<T>| value.map_or_else(|| "nothing".into(), |value| value.to_string());
    (expected != actual).then(|| format!("{what}: expected {}, got {}", shown(expected), shown(actual)))
}
