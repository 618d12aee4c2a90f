//! Finds the host and the route of a request.

use std::sync::Arc;

use bytestring::ByteString;

use super::Snapshot;
use super::observer::Event;
use super::record::{AllowCounter, DecisionRecord};
use super::replaceable::require_replaceable;
use crate::decision::{Cause, Code, Denial, Reply};
use crate::policy::{Destination, Host, OwnEndpoint, Path, RouteMatch, preflight_method};
use crate::request::{Request, Target, host_of};

const HOST_EXTENSION: &str = "doorward.host";

pub async fn serve(endpoint: OwnEndpoint<'_>, request: &Request) -> Result<Reply, Denial> {
    match endpoint {
        OwnEndpoint::Document(_) if !request.capabilities.answer_success => Err(Denial::new(
            Code::PolicyDenied,
            "this document can be served only over gRPC: here a 200 would be an allow",
        )),
        OwnEndpoint::Document(_) if request.method == "OPTIONS" => {
            Ok(Reply::new(200, "text/plain", String::new())
                .header("access-control-allow-origin", "*")
                .header("access-control-allow-headers", "*"))
        }
        OwnEndpoint::Document(document) => {
            Ok(Reply::json(200, document).header("access-control-allow-origin", "*"))
        }
        OwnEndpoint::Authenticator(authenticator) => authenticator.serve(request).await,
    }
}

/// What every decision's log line has, even if no host is found.
pub fn note_request(snapshot: &Snapshot, request: &mut Request, record: &mut DecisionRecord) {
    if request.method.bytes().any(|byte| byte.is_ascii_lowercase()) {
        request.method = request.method.to_ascii_uppercase().into();
    }
    record.source_ip = snapshot.source_ip(request);
}

/// `host` and `domain` are from `find_host`.
pub fn route<'a>(
    snapshot: &Snapshot,
    host: &'a Arc<Host>,
    domain: ByteString,
    request: &mut Request,
    record: &mut DecisionRecord,
) -> Result<(Target, Destination<'a>), Denial> {
    note_request(snapshot, request, record);
    let namespace = host.namespace.as_ref().map(|namespace| namespace.name.clone());
    let mut target = Target { host: domain, namespace, source_ip: record.source_ip, ..Target::default() };
    record.labels.host = host.name.clone();
    record.observe(Event::HostFound(host));
    let destination = find_destination(host, request, &mut target);
    record.path = target.path.clone();
    // Before any step, so that a forged header costs no backend call and no share of a rate limit.
    require_replaceable(request, |name| host.managed.covers(name))?;
    let destination = destination?;
    match &destination {
        Destination::Route(route) => {
            request.settle_body(route.body.as_ref().map(|body| body.max_bytes));
            record.labels.route = route.name.clone();
            record.allows = Some(AllowCounter::Route(Arc::clone(route)));
        }
        Destination::Public => record.allows = Some(AllowCounter::Public(host.clone())),
        Destination::Served(_) => {}
    }
    record.observe(Event::Routed(&destination, &target));
    Ok((target, destination))
}

/// Where a request would go, outside its check. `None` if it would be refused on the way.
pub fn destination<'a>(snapshot: &'a Snapshot, request: &mut Request) -> Option<Destination<'a>> {
    let (host, domain) = find_host(snapshot, request).ok()?;
    let (_, destination) = route(snapshot, host, domain, request, &mut DecisionRecord::default()).ok()?;
    Some(destination)
}

pub fn body_limit(snapshot: &Snapshot, request: &mut Request) -> Option<usize> {
    match destination(snapshot, request)? {
        Destination::Route(route) => route.body.as_ref().map(|body| body.max_bytes),
        Destination::Served(OwnEndpoint::Authenticator(owner)) => owner.body_limit(request.raw_path()),
        _ => None,
    }
}

/// The policy's host, and the domain that the request names.
pub fn find_host<'a>(
    snapshot: &'a Snapshot,
    request: &Request,
) -> Result<(&'a Arc<Host>, ByteString), Denial> {
    let domain = host_of(&request.authority).ok_or_else(|| Denial::bad_request("the host is not valid"))?;
    let unknown = |why: String| Denial::new(Code::UnknownHost, why);
    let host = match request.context.iter().find(|(name, _)| name == HOST_EXTENSION) {
        Some((_, name)) => snapshot.hosts.named(name).ok_or_else(|| {
            unknown(format!("`{HOST_EXTENSION}` names {name:?}, and no host has that name"))
        })?,
        None => {
            snapshot.hosts.serving(&domain).ok_or_else(|| unknown(snapshot.hosts.why_unserved(&domain)))?.0
        }
    };
    Ok((host, domain))
}

fn find_destination<'a>(
    host: &'a Host,
    request: &Request,
    target: &mut Target,
) -> Result<Destination<'a>, Denial> {
    let no_route = || {
        Denial::new(Code::PolicyDenied, "no route matches, and the host has `unmatched: deny`")
            .because(Cause::NoRoute)
    };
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
        return Ok(Destination::Served(OwnEndpoint::Authenticator(authenticator)));
    }
    if let Some(document) = host.document(&target.path)
        && (request.method == "GET" || preflight_method(request) == Some("GET"))
    {
        return Ok(Destination::Served(OwnEndpoint::Document(document)));
    }
    let find = |method: &str| host.find(method, &path).map_err(Denial::bad_request);
    if let Some(method) = host.allow_preflight.then(|| preflight_method(request)).flatten()
        && find(&method.to_ascii_uppercase())?.0 != RouteMatch::Nothing
    {
        return Ok(Destination::Public);
    }
    let (found, others) = find(&request.method)?;
    target.has_other_routes = !others.is_empty();
    for method in request.method_overrides().filter(|method| !method.eq_ignore_ascii_case(&request.method)) {
        let (theirs, their_others) = find(&method.to_ascii_uppercase())?;
        if method.contains(',') || theirs != found || !their_others.is_empty() || !others.is_empty() {
            return Err(Denial::bad_request("a method override would lead to another route"));
        }
    }
    match found {
        RouteMatch::Public => Ok(Destination::Public),
        RouteMatch::Nothing => Err(no_route()),
        RouteMatch::Route(route) => {
            target.params = route.params(&path);
            Ok(Destination::Route(route))
        }
    }
}
