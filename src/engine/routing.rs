//! Finds the host and the route of a request.

use std::sync::Arc;

use serde_json::Value;

use super::report::DecisionRecord;
use super::{Snapshot, Verdict, edits, refusal};
use crate::decision::{Code, Denial, Reply};
use crate::identity::Authenticator;
use crate::policy::{Host, Path, Route, RouteMatch, preflight_method};
use crate::request::{Request, Target, host_of};

const HOST_EXTENSION: &str = "doorward.host";

pub enum Destination<'a> {
    Route(&'a Arc<Route>),
    /// A public path or a preflight.
    Open,
    Served(Served<'a>),
}

/// A path that Doorward answers itself.
pub enum Served<'a> {
    Document(&'a Value),
    By(&'a Arc<dyn Authenticator>),
}

impl Served<'_> {
    pub async fn answer(self, request: &Request, record: &mut DecisionRecord) -> Verdict {
        let reply = match self {
            Self::Document(_) if !request.capabilities.answer_success => Err(Denial::new(
                Code::PolicyDenied,
                "this document can be served only over gRPC: here a 200 would be an allow",
            )),
            Self::Document(document) => {
                Ok(Reply::json(200, document).header("access-control-allow-origin", "*"))
            }
            Self::By(authenticator) => authenticator.serve(request).await,
        };
        reply.map_or_else(|denial| refusal::plain(denial, request, record), Verdict::Answer)
    }
}

pub fn route<'a>(
    snapshot: &'a Snapshot,
    request: &mut Request,
    record: &mut DecisionRecord,
) -> Result<(&'a Arc<Host>, Target, Destination<'a>), Denial> {
    if request.method.bytes().any(|byte| byte.is_ascii_lowercase()) {
        request.method = request.method.to_ascii_uppercase().into();
    }
    let source_ip = snapshot.source_ip(request);
    record.source_ip = source_ip;
    let (host, mut target) = find_host(snapshot, request)?;
    target.source_ip = source_ip;
    record.labels.host = host.name.clone();
    record.step("host", || host.name.to_string());
    let destination = find_destination(host, request, &mut target);
    record.path = target.path.clone();
    // Before any step, so that a forged header costs no backend call and no share of a rate limit.
    edits::require_replaceable(request, |name| host.managed.covers(name))?;
    let destination = destination?;
    match &destination {
        Destination::Route(route) => {
            request.settle_body(route.body.as_ref().map(|body| body.max_bytes));
            record.labels.route = route.name.clone();
            record.allows = Some(super::report::AllowCounter::Route(Arc::clone(route)));
        }
        Destination::Open => record.allows = Some(super::report::AllowCounter::Open(host.clone())),
        Destination::Served(_) => {}
    }
    record.step("route", || match &destination {
        Destination::Route(route) if route.policy.is_none() => {
            format!("none matches {}, so the host's own policy applies", target.path)
        }
        Destination::Route(route) if route.name.ends_with(&*route.template) => route.name.to_string(),
        Destination::Route(route) => format!("{} ({})", route.name, route.template),
        Destination::Open => "a public path or a preflight: no credential is needed".into(),
        Destination::Served(_) => "Doorward serves this path itself".into(),
    });
    Ok((host, target, destination))
}

pub fn wants_body(snapshot: &Snapshot, request: &mut Request) -> bool {
    let routed = route(snapshot, request, &mut DecisionRecord::default());
    matches!(routed, Ok((_, _, Destination::Route(route))) if route.body.is_some())
}

fn find_host<'a>(snapshot: &'a Snapshot, request: &Request) -> Result<(&'a Arc<Host>, Target), Denial> {
    let domain = host_of(&request.authority).ok_or_else(|| Denial::bad_request("the host is not valid"))?;
    let unknown = |why: String| Denial::new(Code::UnknownHost, why);
    let host = match request.context.iter().find(|(name, _)| name == HOST_EXTENSION) {
        Some((_, name)) => snapshot.hosts.named(name).ok_or_else(|| {
            unknown(format!("`{HOST_EXTENSION}` names {name:?}, and no host has that name"))
        })?,
        None => {
            snapshot
                .hosts
                .serving(&domain)
                .ok_or_else(|| unknown(format!("no host lists the domain {domain:?}")))?
                .0
        }
    };
    Ok((host, Target { host: domain, ..Target::default() }))
}

fn find_destination<'a>(
    host: &'a Host,
    request: &Request,
    target: &mut Target,
) -> Result<Destination<'a>, Denial> {
    let no_route = || Denial::new(Code::PolicyDenied, "no route matches, and the host has `unmatched: deny`");
    if request.is_connection() {
        return host.unmatched.as_ref().map(Destination::Route).ok_or_else(no_route);
    }
    if !request.method.bytes().all(|byte| byte.is_ascii_uppercase() || matches!(byte, b'-' | b'_')) {
        return Err(Denial::bad_request("the method is not valid"));
    }
    let path = Path::parse(request.raw_path(), host.path_rules).map_err(Denial::bad_request)?;
    (target.path, target.encoded_path) = path.forms(&request.uri);
    if request.raw_query().contains('#') {
        return Err(Denial::bad_request("the query has a bare `#`"));
    }
    target.query = request.uri.slice_ref(request.raw_query());
    if let Some(authenticator) = host.owner_of(request.raw_path()) {
        return Ok(Destination::Served(Served::By(authenticator)));
    }
    if let Some(document) = host.document(&target.path).filter(|_| request.method == "GET") {
        return Ok(Destination::Served(Served::Document(document)));
    }
    let find = |method: &str| host.find(method, &path).map_err(Denial::bad_request);
    if let Some(method) = host.allow_preflight.then(|| preflight_method(request)).flatten()
        && find(&method.to_ascii_uppercase())? != RouteMatch::Nothing
    {
        return Ok(Destination::Open);
    }
    let found = find(&request.method)?;
    for method in request.method_overrides() {
        if method.contains(',') || find(&method.to_ascii_uppercase())? != found {
            return Err(Denial::bad_request("a method override would lead to another route"));
        }
    }
    match found {
        RouteMatch::Public => Ok(Destination::Open),
        RouteMatch::Nothing => Err(no_route()),
        RouteMatch::Route(route) => {
            let param =
                |(index, name): (usize, &str)| Some((name.into(), path.segments.get(index)?.as_ref().into()));
            target.params = route.pattern.params().filter_map(param).collect();
            Ok(Destination::Route(route))
        }
    }
}
