//! An OpenID AuthZEN 1.0 access evaluation.

use async_trait::async_trait;
use serde_json::json;

use super::{object, read_reply, text, without_nulls};
use crate::backend::client::Exchange;
use crate::backend::request::SentMcp;
use crate::backend::response::metadata_from_json;
use crate::backend::{BackendRequest, BackendResponse, PolicyBackend};
use crate::json::{Draft, Json, Shape};
use crate::outbound::{Call, CallError};

const EVALUATION_PATH: &str = "/access/v1/evaluation";

pub struct Authzen;

#[async_trait]
impl PolicyBackend for Authzen {
    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let mut url = exchange.url();
        if url.path() == "/" {
            url.set_path(EVALUATION_PATH);
        }
        let call = Call::post(url, "application/json", evaluation(request));
        let reply = read_reply(&exchange.send(call).await?, &["decision"])?;
        let answer = BackendResponse::from_json(reply.get("decision"), "decision")?;
        let obligations = reply.pointer("/context/obligations");
        if answer.allowed && obligations.is_some_and(|list| !list.is_null() && *list != json!([])) {
            return Ok(BackendResponse {
                reason: Some("unmet_obligations".into()),
                ..BackendResponse::verdict(false)
            });
        }
        let (reason, metadata) =
            (text(reply.pointer("/context/reason")), metadata_from_json(reply.get("context")));
        Ok(BackendResponse { reason, metadata, ..answer })
    }
}

fn evaluation(request: &BackendRequest) -> String {
    let caller = request.caller.as_ref();
    let claims = caller.map(|caller| caller.claims()).unwrap_or_default();
    let (action, kind, id) = match &request.mcp {
        Some(mcp) if mcp.name.is_empty() => (&*mcp.method, "mcp_server", &*request.host_name),
        Some(mcp) => (&*mcp.method, mcp_resource_type(mcp), &*mcp.name),
        None => (&*request.method, "route", &*request.route_template),
    };
    let evaluation = json!({
        "subject": {
            "type": if caller.is_some() { "identity" } else { "anonymous" },
            "id": caller.and_then(|caller| caller.subject.as_deref()).unwrap_or("anonymous"),
            "properties": claims,
        },
        "action": {"name": action},
        "resource": {"type": kind, "id": id, "properties": without_nulls(json!({
            "uri": request.uri(),
            "scheme": &*request.scheme,
            "hostname": &*request.host,
            "path": &*request.path,
            "params": object(&request.params),
            "ip": request.source_ip(),
            "has_query": request.has_query,
            "sni": request.sni.as_deref(),
        }))},
        "context": without_nulls(json!({
            "agent": request.mcp.as_ref().and_then(|_| claims.get("client_id")),
            "headers": (!request.headers.is_empty()).then(|| object(&request.headers)),
        })),
    });
    let arguments = request.mcp_json().and_then(|message| message.at(&["params", "arguments"]));
    let given = |json: &Json| json.shape() != Shape::Null;
    Draft::from(evaluation)
        .with(&["resource", "properties"], "body", request.body_json().filter(given))
        .with(&["resource", "properties"], "arguments", arguments.filter(given))
        .compact()
}

fn mcp_resource_type(mcp: &SentMcp) -> &'static str {
    let reference = mcp.message.json().at(&["params", "ref", "type"]).and_then(Json::as_str);
    let completes_prompt = reference.is_some_and(|kind| kind == "ref/prompt");
    match mcp.method.split('/').next() {
        Some("tools") => "tool",
        Some("prompts") => "prompt",
        Some("completion") if completes_prompt => "prompt",
        Some("tasks") => "task",
        _ => "resource",
    }
}
