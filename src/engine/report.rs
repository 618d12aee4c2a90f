//! What a check notes on its way, and the log line, metric and span that it ends with.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;

use super::simulation::{Mark, Step};
use super::{Snapshot, Verdict};
use crate::backend::CacheState;
use crate::decision::{Denial, Labels};
use crate::policy::{Host, Route};
use crate::request::Request;
use crate::telemetry::metrics;
use crate::telemetry::trace::Span;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogDecisions {
    #[default]
    All,
    Denials,
    None,
}

#[derive(Default)]
pub struct DecisionRecord {
    pub labels: Labels,
    pub path: ByteString,
    pub source_ip: Option<IpAddr>,
    pub cache: CacheState,
    pub why: String,
    pub mcp_method: String,
    pub mcp_name: String,
    pub approval_id: String,
    pub reached_gate: bool,
    pub allows: Option<AllowCounter>,
    /// Kept only in a rehearsal.
    pub trail: Option<Vec<Step>>,
}

/// Holds the counter of allows, which spares the common case a lookup by labels.
pub enum AllowCounter {
    Route(Arc<Route>),
    Open(Arc<Host>),
}

impl DecisionRecord {
    pub fn step(&mut self, name: &'static str, detail: impl FnOnce() -> String) {
        self.add(Mark::Passed, name, detail);
    }

    pub fn show(&mut self, name: &'static str, detail: impl FnOnce() -> String) {
        self.add(Mark::Noted, name, detail);
    }

    pub fn refused(&mut self, denial: &Denial) {
        self.why.clone_from(&denial.why);
        self.approval_id =
            denial.extra.get("approval_id").and_then(|id| id.as_str()).unwrap_or_default().into();
        self.add(Mark::Refused, denial.code.name(), || denial.why.clone());
    }

    fn add(&mut self, mark: Mark, name: &'static str, detail: impl FnOnce() -> String) {
        if let Some(trail) = &mut self.trail {
            trail.extend(Some(detail()).filter(|detail| !detail.is_empty()).map(|detail| Step {
                mark,
                name,
                detail,
            }));
        }
    }
}

pub fn report(
    snapshot: &Snapshot,
    request: &Request,
    verdict: &Verdict,
    record: &DecisionRecord,
    span: &Span,
    started: Instant,
) {
    let (Labels { host, route, subject }, outcome, code) =
        (&record.labels, verdict.outcome(), verdict.code());
    let counter = || {
        metrics::counter(
            "decisions",
            "Checks by their result",
            &[("host", host), ("route", route), ("outcome", outcome), ("code", code)],
        )
    };
    let status = match (verdict, &record.allows) {
        (Verdict::Allow(_), Some(allows)) => {
            let cell = match allows {
                AllowCounter::Route(route) => &route.allows,
                AllowCounter::Open(host) => &host.public_allows,
            };
            cell.get_or_init(counter).inc();
            None
        }
        (Verdict::Allow(_), None) => None,
        (Verdict::Deny(_, reply) | Verdict::Answer(reply), _) => {
            counter().inc();
            Some(reply.status)
        }
    };
    let attributes = [
        ("doorward.host", &**host),
        ("doorward.route", route),
        ("doorward.outcome", outcome),
        ("doorward.code", code),
    ];
    span.describe(&attributes, status.is_some_and(|status| status >= 500));

    let is_logged = match snapshot.log_decisions {
        LogDecisions::All => true,
        LogDecisions::Denials => matches!(verdict, Verdict::Deny(..)),
        LogDecisions::None => false,
    };
    if is_logged {
        tracing::info!(
            event = "decision",
            outcome,
            code,
            status,
            host = &**host,
            route = &**route,
            subject = &**subject,
            method = &*request.method,
            path = &*record.path,
            mcp_method = given(&record.mcp_method),
            mcp_name = given(&record.mcp_name),
            source_ip = record.source_ip.filter(|_| !snapshot.privacy).map(tracing::field::display),
            cache = record.cache.name(),
            latency_us = started.elapsed().as_micros() as u64,
            request_id = &*request.id,
            approval_id = given(&record.approval_id),
            why = given(&record.why),
        );
    }
}

fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
