//! ToolHive's v0.1.0 webhook envelope, with a `request` member added.

use async_trait::async_trait;
use chrono::SecondsFormat;
use serde_json::{Value, json};

use super::{object, read_reply, text, without_nulls};
use crate::backend::client::Exchange;
use crate::backend::response::{headers_from_json, metadata_from_json};
use crate::backend::{BackendRequest, BackendResponse, Dialect, Patch, PolicyBackend, Purpose};
use crate::json::Draft;
use crate::outbound::{Call, CallError, ErrorKind, follow_redirects};

pub const VERSION: &str = "v0.1.0";

pub struct Webhook(pub Dialect);

#[async_trait]
impl PolicyBackend for Webhook {
    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let (uid, purpose) = (&exchange.context.uid, exchange.context.purpose);
        let call = Call::post(exchange.url(), "application/json", self.envelope(request, uid));
        let response = match self.0 {
            Dialect::Doorward => exchange.send(call).await?,
            Dialect::ToolHive => follow_redirects(call, |call| exchange.send(call)).await?,
        };
        if response.status == 422 {
            let reply = serde_json::from_slice(&response.body).unwrap_or_default();
            let status = (purpose == Purpose::Mutate).then_some(422);
            return Ok(BackendResponse { status, ..explained(BackendResponse::verdict(false), &reply) });
        }
        if self.0 == Dialect::ToolHive {
            // ToolHive makes no exception for the statuses that a client could provoke.
            if response.status.is_client_error() {
                return Err(CallError::new(
                    ErrorKind::BadStatus,
                    format_args!("HTTP {}", response.status.as_u16()),
                ));
            }
            let mut reply = response.json()?;
            // ToolHive takes a missing verdict for a denial, and answers every denial with 403.
            if reply.is_object() && reply["allowed"].is_null() {
                reply["allowed"] = false.into();
            }
            return Ok(BackendResponse { status: None, ..BackendResponse::from_webhook_reply(&reply)? });
        }
        let reply = read_reply(&response, &["allowed"])?;
        check_uid(reply.get("uid").filter(|echo| !echo.is_null()).map(Value::as_str), uid)?;
        BackendResponse::from_webhook_reply(&reply)
    }
}

impl BackendResponse {
    pub fn from_webhook_reply(reply: &Value) -> Result<Self, CallError> {
        let operations = reply.get("patch").filter(|patch| !patch.is_null());
        let answer = Self {
            status: reply.get("code").and_then(Value::as_u64).and_then(denial_status),
            patch: operations
                .cloned()
                .map(|operations| Patch { kind: text(reply.get("patch_type")), operations }),
            metadata: metadata_from_json(reply.get("metadata")),
            ..Self::from_json(reply.get("allowed"), "allowed")?
        };
        Ok(explained(answer, reply).with_headers(headers_from_json(reply.get("headers"))))
    }
}

impl Webhook {
    fn envelope(&self, request: &BackendRequest, uid: &str) -> String {
        let principal = request.caller.as_ref().map(|caller| {
            let claims = caller.claims();
            let (name, email) = (text(claims.get("name")), text(claims.get("email")));
            let is_names =
                |groups: &&Value| groups.as_array().is_some_and(|list| list.iter().all(Value::is_string));
            without_nulls(json!({
                "sub": caller.subject.as_deref(),
                "name": name,
                "email": email,
                "groups": claims.get("groups").filter(is_names),
                "claims": claims,
            }))
        });
        let server = request.mcp.as_ref().map(|mcp| &mcp.server);
        let mut envelope = json!({
            "version": VERSION,
            "uid": uid,
            "timestamp": chrono::Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true),
            "principal": principal,
            "context": without_nulls(json!({
                "server_name": &*request.host_name,
                "backend_server": server.and_then(|server| server.backend_server.as_deref()),
                "namespace": server.and_then(|server| server.namespace.as_deref()),
                "source_ip": request.source_ip(),
                "transport": transport(request),
            })),
        });
        // A hook written for ToolHive may refuse members that it does not know.
        if self.0 == Dialect::Doorward {
            envelope["request"] = without_nulls(json!({
                "method": &*request.method,
                "scheme": &*request.scheme,
                "host": &*request.host,
                "path": &*request.path,
                "route": &*request.route_name,
                "query": request.query.as_deref(),
                "has_query": request.has_query,
                "sni": request.sni.as_deref(),
                "headers": (!request.headers.is_empty()).then(|| object(&request.headers)),
            }));
        }
        Draft::from(envelope)
            .with(&[], "mcp_request", request.mcp_json())
            .with(&["request"], "body", request.body_json())
            .compact()
    }
}

pub fn transport(request: &BackendRequest) -> &'static str {
    match (&request.mcp, request.is_connection()) {
        (Some(_), _) => "streamable-http",
        (None, true) => "tcp",
        (None, false) => "http",
    }
}

pub fn denial_status(code: u64) -> Option<u16> {
    (400..500).contains(&code).then_some(code as u16)
}

/// An answer need not repeat the uid. One that names another is about some other request.
pub fn check_uid(echo: Option<Option<&str>>, uid: &str) -> Result<(), CallError> {
    match echo {
        None | Some(Some("")) => Ok(()),
        Some(echo) if echo == Some(uid) => Ok(()),
        Some(_) => Err(CallError::new(ErrorKind::NoVerdict, "the reply has another request's uid")),
    }
}

fn explained(answer: BackendResponse, reply: &Value) -> BackendResponse {
    let details = reply.get("details").filter(|details| !details.is_null()).cloned();
    BackendResponse {
        message: text(reply.get("message")),
        reason: text(reply.get("reason")),
        details,
        ..answer
    }
}
