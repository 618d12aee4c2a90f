//! The log line, metric and span that a check ends with.

use std::time::Instant;

use super::record::{AllowCounter, DecisionRecord};
use super::snapshot::{LogDecisions, Snapshot};
use super::verdict::Verdict;
use crate::decision::Labels;
use crate::request::Request;
use crate::telemetry::metrics::DecisionLabels;
use crate::telemetry::trace::Span;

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
        let labels = DecisionLabels { host: host.into(), route: route.into(), outcome, code };
        snapshot.metrics.decisions.get_or_create_owned(&labels)
    };
    let status = match (verdict, &record.allows) {
        (Verdict::Allow(_), Some(allows)) => {
            let cell = match allows {
                AllowCounter::Route(route) => &route.allows,
                AllowCounter::Public(host) => &host.public_allows,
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
