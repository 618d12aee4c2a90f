//! The one place where a denial becomes a response.

use serde_json::{Value, json};

use super::Verdict;
use super::applicable::Levels;
use super::pipeline::Check;
use super::report::DecisionRecord;
use crate::decision::{Code, Denial, Reply};
use crate::identity::Chain;
use crate::json::{Document, MAX_TRUSTED_DEPTH};
use crate::mcp::{error_body, readable_id};
use crate::policy::{Denials, Mcp};
use crate::request::{Body, Request};

/// For a refusal that belongs to no route.
pub fn plain(denial: Denial, request: &Request, record: &mut DecisionRecord) -> Verdict {
    record.refused(&denial);
    Verdict::Deny(denial.code, render(denial, request))
}

pub fn at_approvals(mut denial: Denial, chain: &Chain, request: &Request) -> Reply {
    if let Some(redirect) = sign_in(&mut denial, chain, request, || None) {
        return redirect;
    }
    challenge(&mut denial, chain, "approvals", &[]);
    render(denial, request)
}

impl Check<'_> {
    pub(super) async fn refuse(&mut self, mut denial: Denial) -> Verdict {
        self.record_denial(&denial).await;
        // A return address must not carry a token to the sign-in page.
        self.state.route.chain.drop_query_credentials(self.state.request);
        let state = &self.state;
        let (request, route) = (&*state.request, state.route);
        let login = || {
            let listed = self.env.snapshot.hosts.serving(&state.target.host);
            let is_listed =
                listed.is_some_and(|(host, by_domain)| by_domain && std::sync::Arc::ptr_eq(host, state.host));
            state.host.login.as_ref().map(|login| login.redirect(request, is_listed))
        };
        let redirect = sign_in(&mut denial, &route.chain, request, login);
        self.record.refused(&denial);
        if let Some(redirect) = redirect {
            return Verdict::Deny(denial.code, redirect);
        }
        let scopes: indexmap::IndexSet<&str> = state
            .applicable
            .policy_sets(Levels::All)
            .flat_map(|policy| &policy.scopes)
            .map(String::as_str)
            .collect();
        let scopes = Vec::from_iter(scopes).join(" ");
        let metadata =
            route.mcp.as_ref().and_then(|mcp| mcp.metadata.as_ref()).map_or("", |metadata| &metadata.url);
        challenge(
            &mut denial,
            &route.chain,
            &state.host.name,
            &[("scope", &scopes), ("resource_metadata", metadata)],
        );
        // A renewed session must reach the browser even now: its old refresh token is spent.
        denial
            .headers
            .extend(state.identity.iter().flat_map(|identity| identity.client_headers.iter().cloned()));
        let code = denial.code;
        Verdict::Deny(
            code,
            match route.mcp.as_deref().filter(|_| request.method == "POST" && !is_about_credentials(code)) {
                Some(mcp) => self.render_rpc(denial, mcp),
                None => render(denial, request),
            },
        )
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
    if denial.status != 401
        || !is_about_credentials(denial.code)
        || denial.is_final
        || !request.is_navigation()
    {
        return None;
    }
    match chain.members().find_map(|member| member.sign_in(request)) {
        Some(redirect) => redirect.map_err(|failure| *denial = failure).ok(),
        None => login(),
    }
}

/// Adds the RFC 6750 challenges. They give the kind of fault, and leave its details to the log.
fn challenge(denial: &mut Denial, chain: &Chain, realm: &str, bearer: &[(&str, &str)]) {
    let error = match denial.code {
        Code::MissingCredentials => "",
        Code::InvalidCredentials => "invalid_token",
        Code::InsufficientScope => "insufficient_scope",
        _ => return,
    };
    let parameters: Vec<_> =
        [("error", error)].iter().chain(bearer).copied().filter(|(_, value)| !value.is_empty()).collect();
    let challenges = chain.challenges(realm, &parameters).into_iter();
    let challenges = challenges
        .filter(|challenge| denial.code != Code::InsufficientScope || challenge.starts_with("Bearer"));
    let lines: Vec<_> = challenges
        .map(|challenge| ("www-authenticate".into(), crate::request::header_value(&challenge)))
        .collect();
    denial.headers.extend(lines);
}

fn render(mut denial: Denial, request: &Request) -> Reply {
    let mut reply = match denial.relayed_body.take() {
        Some(relayed) => Reply::new(denial.status, "text/plain; charset=utf-8", relayed),
        None if request.is_navigation() => {
            Reply::new(denial.status, "text/html; charset=utf-8", page(&denial, request))
                .header("content-security-policy", "default-src 'none'; style-src 'unsafe-inline'")
        }
        None => Reply::json(denial.status, &body(&denial, request)),
    };
    reply.headers.retain(|(name, _)| !denial.headers.iter().any(|(theirs, _)| theirs == name));
    reply.headers.append(&mut denial.headers);
    reply
}

fn body(denial: &Denial, request: &Request) -> Value {
    let mut body =
        json!({"error": denial.code.name(), "message": denial.message, "request_id": &*request.id});
    denial.extra.iter().for_each(|(name, value)| body[name] = value.clone());
    body
}

fn page(denial: &Denial, request: &Request) -> String {
    let escape = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let title = http::StatusCode::from_u16(denial.status)
        .ok()
        .and_then(|status| status.canonical_reason())
        .unwrap_or("Refused");
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n\
         <body style=\"font: 1rem/1.5 system-ui; color-scheme: light dark; max-width: 36rem; margin: 15vh auto; padding: 0 1rem\">\n\
         <h1>{title}</h1>\n<p>{}</p>\n<p><small>Code <code>{}</code>, request <code>{}</code></small></p>\n",
        escape(&denial.message),
        denial.code.name(),
        escape(&request.id),
    )
}
