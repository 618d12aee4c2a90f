//! The one place where a denial becomes a response.

use std::sync::Arc;

use indexmap::IndexSet;
use serde_json::{Value, json};

use super::applicable::Levels;
use super::check::Check;
use super::record::DecisionRecord;
use super::{page, preflight};
use crate::decision::{Cause, Code, Denial, Reply};
use crate::identity::{Chain, Challenge};
use crate::json::{Document, MAX_TRUSTED_DEPTH};
use crate::mcp::{error_body, is_http_sse, readable_id};
use crate::policy::{DenialResponses, Denials, Host, Mcp};
use crate::request::{Body, Request, Target, header_value, host_of};
use crate::rule::Attributes;

pub struct Refusal {
    pub code: Code,
    pub reply: Reply,
}

/// For a refusal that belongs to no route.
pub fn plain(denial: Denial, request: &Request, record: &mut DecisionRecord) -> Refusal {
    record.refused(&denial);
    Refusal { code: denial.code, reply: render(denial, request) }
}

/// For a refusal that comes after its host is found, and before a route is.
pub fn at_host(mut denial: Denial, host: &Host, request: &Request, record: &mut DecisionRecord) -> Refusal {
    preflight::annotate(&mut denial, host, request);
    record.refused(&denial);
    let target = Target {
        host: host_of(&request.authority).unwrap_or_default(),
        path: record.path.clone(),
        source_ip: record.source_ip,
        ..Target::default()
    };
    Refusal {
        code: denial.code,
        reply: render_with(host.denials.as_deref(), denial, &Attributes::of_request(request, &target, None)),
    }
}

pub fn at_approvals(mut denial: Denial, chain: &Chain, request: &Request) -> Reply {
    if let Some(redirect) = sign_in(&mut denial, chain, request, || None) {
        return redirect;
    }
    challenge(&mut denial, chain, "approvals", &[]);
    render(denial, request)
}

impl Check<'_> {
    pub(super) async fn refuse(&mut self, mut denial: Denial) -> Refusal {
        self.record_denial(&denial).await;
        preflight::annotate(&mut denial, self.state.host, self.state.request);
        // A return address must not carry a token to the sign-in page.
        self.state.route.chain.drop_query_credentials(self.state.request);
        let state = &self.state;
        let (request, route) = (&*state.request, state.route);
        let login = || {
            let listed = self.env.snapshot.hosts.serving(&state.target.host);
            let is_listed =
                listed.is_some_and(|(host, by_domain)| by_domain && Arc::ptr_eq(host, state.host));
            let login = route.login.as_ref().filter(|login| !login.is_page(request));
            login.map(|login| login.redirect(request, is_listed))
        };
        // A backend's 401. A caller who has signed in with us would only be sent straight back.
        let redirect = if denial.code == Code::PolicyDenied
            && denial.status == 401
            && state.identity.is_none()
        {
            login().filter(|_| request.is_navigation()).map(|mut reply| {
                reply.headers.extend(denial.headers.iter().filter(|(name, _)| name == "set-cookie").cloned());
                reply
            })
        } else {
            sign_in(&mut denial, &route.chain, request, login)
        };
        self.record.refused(&denial);
        let code = denial.code;
        if let Some(reply) = redirect {
            return Refusal { code, reply };
        }
        let scopes = state.applicable.policy_sets(Levels::All).flat_map(|policy| &policy.scopes);
        let scopes: IndexSet<&str> = scopes.map(String::as_str).collect();
        let scopes = match route.mcp.as_ref().and_then(|mcp| mcp.scopes_supported.as_ref()) {
            Some(supported) => supported.to_ask_for(&scopes),
            None => Vec::from_iter(scopes).join(" "),
        };
        let metadata =
            route.mcp.as_ref().and_then(|mcp| mcp.metadata.as_ref()).map_or("", |metadata| &metadata.url);
        challenge(
            &mut denial,
            &route.chain,
            &state.host.name,
            &[("scope", &scopes), ("resource_metadata", metadata)],
        );
        // A renewed session must reach the browser even now: its old refresh token is spent.
        if let Some(identity) = &state.identity {
            denial.headers.extend_from_slice(&identity.client_headers);
        }
        let reply = match &route.mcp {
            Some(mcp) if request.method == "POST" && !is_about_credentials(code) => {
                self.render_rpc(denial, mcp)
            }
            // An MCP client finds its way to a token by the usual refusal.
            Some(_) if !request.is_navigation() => render(denial, request),
            _ => render_with(route.denials.as_deref(), denial, &state.attributes()),
        };
        Refusal { code, reply }
    }

    fn render_rpc(&self, mut denial: Denial, mcp: &Mcp) -> Reply {
        let (request, limit) =
            (&*self.state.request, self.state.route.body.as_ref().map_or(0, |body| body.max_bytes));
        // Read from the client's own bytes: a patch may have changed the id, or the refusal come before the body.
        let sent = match &request.body {
            Body::Whole(bytes) if bytes.len() <= limit => {
                Document::read(bytes.clone(), MAX_TRUSTED_DEPTH).ok()
            }
            _ => None,
        };
        let id = sent.as_ref().and_then(|sent| readable_id(sent.json()));
        let is_malformed = matches!(denial.code, Code::BadRequest | Code::BodyTooLarge);
        let in_band = id.is_some()
            && !is_malformed
            && !denial.keeps_status
            && mcp.denials == Denials::InBand
            && !is_http_sse(request)
            && request.capabilities.answer_success;
        let body = error_body(&denial, id, body(&denial, request));
        let mut reply = Reply::new(if in_band { 200 } else { denial.status }, "application/json", body);
        denial.headers.retain(|(name, _)| name != "content-type");
        reply.headers.append(&mut denial.headers);
        reply
    }
}

/// These keep their HTTP form everywhere, because clients act on the status and the challenge.
fn is_about_credentials(code: Code) -> bool {
    matches!(
        code,
        Code::MissingCredentials | Code::InvalidCredentials | Code::InsufficientScope | Code::KeysUnavailable
    )
}

/// The redirect that takes the place of a browser's 401. If it cannot be made, `denial` becomes the reason.
fn sign_in(
    denial: &mut Denial,
    chain: &Chain,
    request: &Request,
    login: impl FnOnce() -> Option<Reply>,
) -> Option<Reply> {
    if request.is_navigation() && denial.link.is_none() {
        denial.link = chain.members().find_map(|member| member.next_step(denial, request));
    }
    if denial.status != 401
        || !is_about_credentials(denial.code)
        || denial.is_final
        || !request.is_navigation()
    {
        return None;
    }
    match chain.members().find_map(|member| member.sign_in(request)) {
        Some(Ok(redirect)) => Some(redirect),
        Some(Err(failure)) => {
            *denial = failure;
            None
        }
        None => login(),
    }
}

/// Adds the RFC 6750 challenges. They give the kind of fault, and leave its details to the log.
fn challenge(denial: &mut Denial, chain: &Chain, realm: &str, bearer: &[(&str, &str)]) {
    let error = match denial.code {
        Code::MissingCredentials => "",
        Code::InvalidCredentials if denial.cause == Some(Cause::BadProof) => "invalid_dpop_proof",
        Code::InvalidCredentials => "invalid_token",
        Code::InsufficientScope => "insufficient_scope",
        _ => return,
    };
    let parameters: Vec<_> =
        [("error", error)].iter().chain(bearer).copied().filter(|(_, value)| !value.is_empty()).collect();
    for (scheme, line) in chain.challenges(realm, &parameters) {
        if matches!(scheme, Challenge::Bearer | Challenge::Dpop) || denial.code != Code::InsufficientScope {
            denial.headers.push(("www-authenticate".into(), header_value(&line)));
        }
    }
}

/// A backend's own body or redirect comes before the policy's `denials`.
fn render_with(denials: Option<&DenialResponses>, denial: Denial, attributes: &Attributes) -> Reply {
    let is_relayed = denial.relayed_body.is_some() || denial.status < 400;
    match denials.and_then(|denials| denials.find(denial.code)).filter(|_| !is_relayed) {
        Some(response) => response.reply(denial, attributes, |denial| usual(denial, attributes.request)),
        None => render(denial, attributes.request),
    }
}

fn render(mut denial: Denial, request: &Request) -> Reply {
    let mut reply = match denial.relayed_body.take() {
        Some(relayed) => Reply::new(denial.status, "text/plain; charset=utf-8", relayed),
        None => usual(&denial, request),
    };
    reply.replace_headers(std::mem::take(&mut denial.headers));
    reply
}

fn usual(denial: &Denial, request: &Request) -> Reply {
    if request.is_navigation() {
        page::reply(denial, request)
    } else {
        Reply::json(denial.status, &body(denial, request))
    }
}

fn body(denial: &Denial, request: &Request) -> Value {
    let mut body =
        json!({"error": denial.code.name(), "message": denial.message, "request_id": &*request.id});
    for (name, value) in &denial.extra {
        body[name] = value.clone();
    }
    if let Some(id) = &denial.approval_id {
        body["approval_id"] = id.as_str().into();
    }
    body
}
