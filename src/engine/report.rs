//! The log line, metric and span that a check ends with.

use std::time::Instant;

use super::record::{AllowCounter, DecisionRecord};
use super::snapshot::{LogDecisions, Snapshot};
use super::verdict::Verdict;
use crate::decision::Labels;
use crate::request::{Pair, Request};
use crate::telemetry::metrics::{DecisionLabels, RouteLabels};
use crate::telemetry::trace::Span;

/// Many servers refuse a longer header by default: nginx, Apache and Tomcat among them.
const LARGE_HEADER_BYTES: usize = 8192;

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
    if let Verdict::Allow(permit) = verdict
        && let Some(header) = permit.edits().set.iter().find(|header| is_large(header))
    {
        report_large_header(snapshot, request, &record.labels, header);
    }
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
            removed_headers = given(&record.removed_headers),
            why = given(&record.why),
        );
    }
}

/// The cookies that go on are the client's own, less ours.
fn is_large((name, value): &Pair) -> bool {
    value.len() > LARGE_HEADER_BYTES && name != "cookie"
}

#[cold]
fn report_large_header(snapshot: &Snapshot, request: &Request, labels: &Labels, (name, value): &Pair) {
    let series = RouteLabels { host: (&labels.host).into(), route: (&labels.route).into() };
    let count = snapshot.metrics.large_headers.get_or_create(&series).inc() + 1;
    // Every request of such a caller has one, so the lines thin out.
    if count.is_power_of_two() {
        tracing::warn!(
            event = "large_header",
            header = &**name,
            bytes = value.len(),
            count,
            host = &*labels.host,
            route = &*labels.route,
            subject = &*labels.subject,
            request_id = &*request.id,
        );
    }
}

fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
